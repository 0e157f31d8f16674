"""Private API of querysets."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from django.db.models import QuerySet
from django.db.models.deletion import Collector
from django.db.models.query import ModelIterable
from django.db.models.sql import UpdateQuery
from django.db.models.sql.compiler import SQLCompiler


def chosen_database(queryset: Any) -> str | None:
    """The alias given to `using()`, if any."""
    alias: str | None = queryset._db
    return alias


def conjuncts(queryset: QuerySet[Any] | SQLCompiler) -> list[Any]:
    """The conditions that the queryset's WHERE clause joins with AND, so that every row meets each. May be empty."""
    where = queryset.query.where
    # A union keeps the conditions of its first part, which say nothing of the others.
    if queryset.query.combinator or where.connector != "AND" or where.negated:
        return []
    return list(where.children)


def filtered_columns(queryset: QuerySet[Any]) -> set[Any] | None:
    """The fields that the queryset's filters test, or None if it has no filter. Sends no query."""
    # Some add their filter only when they are compiled.
    where: Any = queryset.all().query.get_compiler(queryset.db).query.where
    return {getattr(getattr(leaf, "lhs", None), "target", None) for leaf in where.leaves()} if where else None


def can_be_filtered(queryset: QuerySet[Any]) -> bool:
    """Whether `filter()` may be called: not after a slice, `union()`, `intersection()` or `difference()`."""
    return not (queryset.query.is_sliced or queryset.query.combinator)


def is_annotation(queryset: QuerySet[Any], name: str) -> bool:
    """Whether the name was given to `annotate()` or `alias()`."""
    return name in queryset.query.annotations


def ordering_of(queryset: QuerySet[Any]) -> list[Any]:
    """The terms that the queryset is ordered by: its own, or else its model's."""
    query = queryset.query
    return list(query.order_by or (queryset.model._meta.ordering if query.default_ordering else None) or ())


def is_none(queryset: QuerySet[Any]) -> bool:
    """Whether `none()` has been called on it."""
    return queryset.query.is_empty()


def yields_rows(queryset: QuerySet[Any]) -> bool:
    """Whether the queryset gives model instances, which it does not after `values()`, `values_list()` or `dates()`."""
    return issubclass(queryset._iterable_class, ModelIterable)


def matching_keys(queryset: QuerySet[Any]) -> QuerySet[Any]:
    """The keys of the rows that a queryset's filters match, before any grouping, DISTINCT or locking."""
    keys = queryset.order_by().values("pk")
    keys.query.select_for_update = keys.query.distinct = False
    keys.query.distinct_fields = ()
    if keys.query.group_by is not None:
        keys.query.group_by = (keys.query.resolve_ref("pk"),)
        keys.query.where = keys.query.where.split_having_qualify()[0] or type(keys.query.where)()
    return keys


def delete_without_signals(queryset: Any) -> int:
    """Delete with one statement, without signals or cascades, and return the count. Nothing may point to the rows."""
    return int(queryset._raw_delete(queryset.db) or 0)


def is_evaluated(queryset: QuerySet[Any]) -> bool:
    """Whether the queryset has its results already, from a prefetch or an earlier use."""
    return queryset._result_cache is not None


def with_rows(queryset: Any, rows: list[Any]) -> Any:
    """A copy of the queryset that counts as evaluated, with `rows` as its results."""
    copy = queryset._chain()
    copy._result_cache, copy._prefetch_done = rows, True
    return copy


def with_converted_results(queryset: Any, convert: Callable[[list[Any]], list[Any]]) -> Any:
    """A copy of the queryset whose results, and those of any queryset made from it, go through `convert`."""
    plain: Any = type(queryset)

    def fetch_all(self: Any) -> None:
        fresh = self._result_cache is None
        plain._fetch_all(self)
        if fresh:
            self._result_cache = convert(self._result_cache)

    def iterator(self: Any, *args: Any, **kwargs: Any) -> Any:
        return iter(self.all())

    copy = with_rows(queryset, convert(list(queryset))) if is_evaluated(queryset) else queryset.all()
    copy.__class__ = type(plain.__name__, (plain,), {"_fetch_all": fetch_all, "iterator": iterator})
    return copy


def write_database(queryset: QuerySet[Any]) -> str:
    """The alias that a write through the queryset goes to."""
    copy: Any = queryset._chain()  # type: ignore[attr-defined]  # private
    copy._for_write = True
    return str(copy.db)


def can_be_deleted(queryset: Any) -> bool:
    """False where Django refuses `delete()`: after `values()`, or `distinct()` with fields."""
    return queryset._fields is None and not queryset.query.distinct_fields


def is_single_statement_delete(queryset: QuerySet[Any], using: str) -> bool:
    """Whether deleting the rows cascades to nothing and sends no signals."""
    return bool(Collector(using).can_fast_delete(queryset))


def without_filters(queryset: Any) -> Any:
    """A queryset of the same class and database, over the whole table."""
    copy = queryset._chain()
    # A queryset class may have a query class of its own.
    copy.query = type(queryset)(model=queryset.model).query
    return copy


def forget_results(queryset: Any) -> None:
    """Have the queryset run again when it is next used, as Django does after a write through it."""
    queryset._result_cache = None


def validate_update(queryset: QuerySet[Any], values: Mapping[str, Any]) -> None:
    """Raise what `update()` would raise for a wrong field or expression, without running anything."""
    update: Any = queryset.query.chain(UpdateQuery)
    update.add_update_values(values)
