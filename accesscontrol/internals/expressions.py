"""Private API for resolving and compiling expressions and lookups outside a queryset."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from django.core.exceptions import EmptyResultSet, FullResultSet
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models import F
from django.db.models.expressions import Col
from django.db.models.sql import Query


class Column(F):
    """A model's column, even where an annotation after `values()` has taken its name."""

    def resolve_expression(self, query: Any = None, *args: Any, **kwargs: Any) -> Any:
        annotations, query.annotations = query.annotations, {}
        try:
            return super().resolve_expression(query, *args, **kwargs)
        finally:
            query.annotations = annotations


class WrittenColumn(Col):
    """A column whose SQL is given. To a lookup or a transform, it is the column of `target`."""

    def __init__(self, sql: str, target: Any, output_field: Any) -> None:
        super().__init__("", target, output_field)
        self.sql = sql

    def as_sql(self, compiler: Any, connection: BaseDatabaseWrapper) -> Any:
        return self.sql, []

    def relabeled_clone(self, relabels: Any) -> Any:
        return self


class TableNeededError(Exception):
    """Something has asked a `LoneColumn` for its table."""


class LoneColumn(WrittenColumn):
    """Finds out whether a lookup needs the column's table."""

    def __getattribute__(self, name: str) -> Any:
        if name == "alias":
            raise TableNeededError
        return super().__getattribute__(name)


class _Detached(Query):
    """A query without a table, in which `F()` means whatever `column` answers."""

    column: Callable[[str], Any]

    def resolve_ref(self, name: str, *args: Any, **kwargs: Any) -> Any:
        return self.column(name)


def _detached(column: Callable[[str], Any]) -> Any:
    query = _Detached(None)
    query.column = column
    return query


def resolve_value(value: Any, column: Callable[[str], Any]) -> Any:
    """Resolve the expressions in a lookup's value, asking `column` for each `F()`."""
    return _detached(column).resolve_lookup_value(value, None, True)


def build_lookup(left: Any, suffix: Sequence[str], value: Any) -> Any:
    """Django's lookup for `left__suffix=value`, transforms included."""
    return _detached(str).build_lookup(list(suffix), left, value)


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
