"""Has the database evaluate conditions on in-memory values, for many rows and conditions in one statement."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from django.db import connections, models
from django.db.backends.base.base import BaseDatabaseWrapper

from accesscontrol.engine.plan.nodes import Node, own_columns
from accesscontrol.engine.sql import database_limits
from accesscontrol.engine.sql.writer import Table, Writer
from accesscontrol.policy.lookups.paths import Field, base_field

#: The most values in one SELECT of the union, which has the condition's own parameters too.
MAX_VALUES = 20_000

#: A condition, and the values of its own columns for each row.
Question = tuple[Node, Sequence[tuple[Any, ...]]]


def ask(alias: str, questions: Sequence[Question]) -> set[tuple[int, int]]:
    """The (index of the question, index of the row) pairs for which the condition holds."""
    connection = connections[alias]
    return {
        (number, position)
        for number, position in database_limits.fetch_union(connection, _selects(connection, questions))
    }


def _selects(connection: BaseDatabaseWrapper, questions: Sequence[Question]) -> Iterator[database_limits.Fragment]:
    for number, (node, rows) in enumerate(questions):
        columns, writer = own_columns(node), Writer(connection)
        names = {column: f"probe.c{position}" for position, column in enumerate(columns)}
        condition, params = writer.fitted(writer.write(node, names.__getitem__, True))
        for start in range(0, len(rows), step := MAX_VALUES // len(columns)):
            writer = Writer(connection)
            table = _values(writer, columns, list(enumerate(rows[start : start + step], start)))
            yield f"SELECT {number}, probe.n FROM ({table}) probe WHERE {condition}", [*writer.params, *params]


def _values(writer: Writer, columns: list[Field], rows: list[tuple[int, tuple[Any, ...]]]) -> str:
    """A table of the rows' values, whose columns have the types and collations of the real ones."""
    connection = writer.connection
    kinds = [base_field(column) for column in columns]
    for _, values in rows:
        writer.params += [kind.get_db_prep_save(value, connection) for kind, value in zip(kinds, values, strict=True)]
    if connection.vendor == "mysql":
        # A union takes each collation from the real column, which a SELECT without rows brings in.
        tables = [Table(writer, column.model) for column in columns]
        real = ", ".join(f"{tables[at].column(column)} AS c{at}" for at, column in enumerate(columns))
        marks = ", ".join(_typed(writer, kind, "%s") for kind in kinds)
        empty = f"SELECT 0 AS n, {real} FROM {', '.join(table.sql for table in tables)} WHERE 1 = 0"
        return " UNION ALL ".join([empty, *(f"SELECT {position}, {marks}" for position, _ in rows)])
    marks = ", ".join(["%s"] * len(columns))
    if connection.vendor == "postgresql":
        writer.params = database_limits.untyped(writer.params)
        kinds = [_wide_enough(connection, kind, writer.params[at :: len(kinds)]) for at, kind in enumerate(kinds)]
        # Each value is cast, since the driver may give the arrays or the ranges of one column different types.
        marks = ", ".join(f"CAST(%s AS {_postgres_type(connection, kind)})" for kind in kinds)
    typed = ", ".join(f"{_typed(writer, kind, f'column{at + 2}')} AS c{at}" for at, kind in enumerate(kinds))
    return f"SELECT column1 AS n, {typed} FROM (VALUES {', '.join(f'({position}, {marks})' for position, _ in rows)}) v"


def _wide_enough(connection: BaseDatabaseWrapper, kind: Field, values: list[Any]) -> Field:
    """The column's own type, by which PostgreSQL chooses operators and functions, unless a value would not fit."""
    if isinstance(kind, models.IntegerField) and kind.get_internal_type() in connection.ops.integer_field_ranges:
        low, high = connection.ops.integer_field_range(kind.get_internal_type())
        if any(isinstance(value, int) and not low <= value <= high for value in values):
            return models.BigIntegerField()
    return kind


def _postgres_type(connection: BaseDatabaseWrapper, kind: Field) -> str | None:
    cast = kind.cast_db_type(connection)
    # Without its length, or a value that is too long would be cut short.
    return "varchar" if cast and cast.startswith("varchar") and "[" not in cast else cast


def _typed(writer: Writer, kind: Field, sql: str) -> str:
    connection = writer.connection
    cast = kind.cast_db_type(connection)
    if connection.vendor == "mysql":
        sent_as_text = isinstance(kind, models.DecimalField | models.DateField | models.TimeField)
        return f"CAST({sql} AS {cast})" if sent_as_text else sql
    if connection.vendor != "postgresql" and isinstance(kind, models.DecimalField):
        sql = f"CAST({sql} AS {cast})"
    collation = getattr(kind, "db_collation", None)
    return f"{sql} COLLATE {writer.quote(collation)}" if collation else sql
