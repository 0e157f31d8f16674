"""Keeps the SQL of a plan within the limits of each database, however much is stored about a principal."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from django.db.backends.base.base import BaseDatabaseWrapper

# SQLite takes 32,766 parameters and 500 SELECTs in a union. PostgreSQL takes 65,535 parameters if it binds them itself.
MAX_PARAMETERS = 30_000
MAX_SELECTS = 200
#: For one condition, since a statement may hold several.
MAX_OWN_PARAMETERS = 2_000
MAX_TERMS = 16
MAX_JOINED = 8
#: The pairs of parentheses in a condition that PostgreSQL may still compile to machine code.
MAX_COMPILED = 100

#: SQL and its parameters.
Fragment = tuple[str, Sequence[Any]]


def joined(word: str, terms: list[str]) -> str:
    """Join SQL conditions with `word`, which is AND or OR, grouped so that the database copes with many."""
    if word == " AND " and len(terms) > MAX_JOINED and sum("SELECT " in term for term in terms) > MAX_JOINED:
        # Without IS TRUE, each subquery would become a join, and the database would take long to choose their order.
        return f"({_balanced(word, terms)} IS TRUE)"
    return _balanced(word, terms)


def _balanced(word: str, terms: list[str]) -> str:
    """SQLite reads a flat list as a tree that is as deep as the list is long, and refuses a depth of 1,000."""
    while len(terms) > MAX_TERMS:
        terms = [f"({word.join(terms[at : at + MAX_TERMS])})" for at in range(0, len(terms), MAX_TERMS)]
    return f"({word.join(terms)})"


def fitted(connection: Any, sql: str, params: Sequence[Any]) -> Fragment:
    """The same SQL, with its parameters written into it if they are too many for the database."""
    if sql.count("(") > MAX_COMPILED:
        before_many_conditions(connection)
    if len(params) <= MAX_OWN_PARAMETERS or connection.vendor == "mysql":
        return sql, untyped(params) if connection.vendor == "postgresql" else params
    if connection.vendor == "postgresql":
        return with_params_written(connection, sql, params)
    given, kept = iter(params), []

    def literal(mark: re.Match[str]) -> str:
        if mark[0] == "%%":
            return "%%"
        value = connection.Database.adapt(value := next(given), connection.Database.PrepareProtocol, value)
        if type(value) in (int, bool):
            return f"({value:d})"
        if type(value) is str and "\0" not in value:
            return "'" + value.replace("'", "''").replace("%", "%%") + "'"
        kept.append(value)
        return "%s"

    return re.sub("%[s%]", literal, sql), kept


def with_params_written(connection: Any, sql: str, params: Sequence[Any]) -> Fragment:
    """The same SQL for PostgreSQL, with its parameters quoted into it by the driver."""
    return connection.ops.compose_sql(sql, params).replace("%", "%%"), []


def before_many_conditions(connection: BaseDatabaseWrapper) -> None:
    """On PostgreSQL, turn off JIT for the transaction, or else the session.

    Compiling thousands of subqueries takes minutes, and cannot be interrupted.
    """
    if connection.vendor != "postgresql":
        return
    connection.ensure_connection()
    with connection.wrap_database_errors, connection.connection.cursor() as cursor:
        cursor.execute("SET jit = off" if connection.autocommit else "SET LOCAL jit = off")


def untyped(params: Sequence[Any]) -> list[Any]:
    """The parameters, with large integers as plain `int`.

    Django gives a number the type of its column, and psycopg refuses to bind one that is too large for that.
    """
    return [int(each) if isinstance(each, int) and abs(each) >= 2**15 else each for each in params]


def fetch_union(connection: BaseDatabaseWrapper, selects: Iterable[Fragment]) -> Iterator[Any]:
    """The rows of all these SELECTs, in as few statements as will hold them."""
    for batch in _batches(selects):
        with connection.cursor() as cursor:
            cursor.execute(" UNION ALL ".join(sql for sql, _ in batch), [each for _, own in batch for each in own])
            rows = cursor.fetchall()
        yield from rows


def _batches(selects: Iterable[Fragment]) -> Iterator[list[Fragment]]:
    batch: list[Fragment] = []
    size = 0
    for sql, params in selects:
        is_full = size + len(params) > MAX_PARAMETERS or len(batch) == MAX_SELECTS
        if batch and is_full:
            yield batch
            batch, size = [], 0
        batch.append((sql, params))
        size += len(params)
    if batch:
        yield batch
