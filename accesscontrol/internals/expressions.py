"""Private API for resolving and compiling expressions and lookups outside a queryset."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Self

from django.core.exceptions import EmptyResultSet, FullResultSet
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models import F, Field
from django.db.models.expressions import Col
from django.db.models.sql import Query
from django.db.models.sql.compiler import SQLCompiler


class Column(F):
    """An `F()` that always means the model's column, even if an annotation after `values()` has taken its name."""

    def resolve_expression(self, query: Any = None, *args: Any, **kwargs: Any) -> Any:
        annotations, query.annotations = query.annotations, {}
        try:
            return super().resolve_expression(query, *args, **kwargs)
        finally:
            query.annotations = annotations


class RawSQLColumn(Col):
    """A column expression that compiles to the given SQL. Lookups and transforms treat it as the field `target`."""

    def __init__(self, sql: str, target: Field[Any, Any], output_field: Field[Any, Any]) -> None:
        super().__init__("", target, output_field)
        self.sql = sql

    def as_sql(self, compiler: SQLCompiler, connection: BaseDatabaseWrapper) -> Any:
        return self.sql, []

    def relabeled_clone(self, relabels: object) -> Self:
        return self


class TableNeededError(Exception):
    """A lookup has read the table alias of a column that has no table."""


class TablelessColumn(RawSQLColumn):
    """A column that raises `TableNeededError` when its table alias is read, to find out if a lookup needs the table."""

    def __getattribute__(self, name: str) -> Any:
        if name == "alias":
            raise TableNeededError
        return super().__getattribute__(name)


class _TablelessQuery(Query):
    """A query without a table, in which `F()` means whatever `column` answers."""

    column: Callable[[str], Any]

    def resolve_ref(self, name: str, *args: Any, **kwargs: Any) -> Any:
        return self.column(name)


def _tableless_query(column: Callable[[str], Any]) -> Any:
    query = _TablelessQuery(None)
    query.column = column
    return query


def resolve_value(value: Any, column: Callable[[str], Any]) -> Any:
    """Resolve the expressions in a lookup's value, asking `column` for each `F()`."""
    return _tableless_query(column).resolve_lookup_value(value, None, True)


def build_lookup(left: Any, suffix: Sequence[str], value: Any) -> Any:
    """Django's lookup for `left__suffix=value`, transforms included."""
    return _tableless_query(str).build_lookup(list(suffix), left, value)


def compile_expression(expression: Any, connection: BaseDatabaseWrapper) -> tuple[str, Sequence[Any]]:
    """SQL for a resolved expression that names no table."""
    try:
        sql, params = Query(None).get_compiler(connection=connection).compile(expression)
    except EmptyResultSet:
        return "1 = 0", ()
    except FullResultSet:
        return "1 = 1", ()
    return sql, params


def evaluate_expression(expression: Any, using: str) -> Any:
    """The value of an expression that needs no row, such as a `db_default`."""
    query = Query(None)
    query.add_annotation(expression, "value")
    return next(iter(query.get_compiler(using=using).results_iter()))[0]
