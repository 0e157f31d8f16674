"""Every use of Django's and DRF's undocumented API. tests/test_internals.py fails when one of them changes."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

from django.apps import apps
from django.core.exceptions import EmptyResultSet, FullResultSet
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models import F, Model, QuerySet
from django.db.models.constants import OnConflict
from django.db.models.deletion import Collector
from django.db.models.expressions import Col
from django.db.models.query import ModelIterable
from django.db.models.sql import Query
from django.utils.functional import LazyObject


def unwrap(value: Any) -> Any:
    """The object behind a lazy one such as `request.user`."""
    while issubclass(type(value), LazyObject):
        value.__class__  # noqa: B018 - any attribute access evaluates it
        value = value._wrapped
    return value


def http_request(request: Any) -> Any:
    """Django's request behind DRF's."""
    return getattr(request, "_request", request)


def forbid_page_cache(request: Any) -> None:
    """Stop `cache_page` and the cache middleware from storing the response to this request, be it DRF's or Django's.

    Headers come too late for a `cache_page` on the handler itself. It notes on the request that it means to store
    the response, so the request gets a class on which that note always reads False.
    """
    for each in (request, http_request(request)):
        if not is_page_cache_forbidden(each):
            each.__class__ = _never_cached(each.__class__)


def is_page_cache_forbidden(request: Any) -> bool:
    return isinstance(getattr(type(request), "_cache_update_cache", None), property)


@cache
def _never_cached(kind: type) -> type:
    note = property(lambda request: False, lambda request, value: None)
    return type(kind.__name__, (kind,), {"_cache_update_cache": note, "__module__": kind.__module__})


def transaction_marks(connection: Any) -> tuple[object, object]:
    """Two objects whose identity changes: at any commit or rollback, and when the outermost block ends."""
    return connection.run_on_commit, next(iter(connection.atomic_blocks), None)


def innermost_block(connection: Any) -> object | None:
    """The `atomic` block that was entered last, if any."""
    return next(reversed(connection.atomic_blocks), None)


class _WrappedMethod:
    def __init__(self, name: str, own: Any, wrapper: Callable[..., Any]) -> None:
        self.name, self.own, self.wrapper = name, own, wrapper

    def __get__(self, cursor: Any, owner: type | None = None) -> Any:
        if cursor is None:
            return self.own or self
        method = self.own.__get__(cursor) if self.own else getattr(cursor.cursor, self.name)
        return partial(self.wrapper, self.name, method, cursor.db)


def wrap_cursor_methods(connection: Any, names: Sequence[str], wrapper: Callable[..., Any]) -> None:
    """Have `wrapper(name, method, connection, ...)` stand in for these methods of Django's cursors.

    Django has a hook for `execute` and `executemany` only. A method that the driver lacks stays missing.
    """
    for kind in (type(connection.make_cursor(None)), type(connection.make_debug_cursor(None))):
        for name in names:
            own = next((vars(base)[name] for base in kind.__mro__ if name in vars(base)), None)
            if not isinstance(own, _WrappedMethod):
                setattr(kind, name, _WrappedMethod(name, own, wrapper))


def chosen_database(queryset: Any) -> str | None:
    """The alias given to `using()`, if any."""
    alias: str | None = queryset._db
    return alias


def conjuncts(queryset: QuerySet[Any]) -> list[Any]:
    """Conditions that every row of the queryset meets."""
    where = queryset.query.where
    # A union keeps the conditions of its first part, which say nothing of the others.
    if queryset.query.combinator or where.connector != "AND" or where.negated:
        return []
    return list(where.children)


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


def can_be_filtered(queryset: QuerySet[Any]) -> bool:
    """False after a slice, or after `union()` and its kin."""
    return not (queryset.query.is_sliced or queryset.query.combinator)


def yields_rows(queryset: QuerySet[Any]) -> bool:
    """False after `values()` and its kin."""
    return issubclass(queryset._iterable_class, ModelIterable)


def adopt_saved_relations(row: Any) -> None:
    """Copy in the keys of related rows that were saved after they were assigned, as `save()` is about to."""
    row._prepare_related_fields_for_save(operation_name="save")


def forget_relations(row: Model) -> None:
    """Drop the related rows that are cached on `row`."""
    row._state.fields_cache = {}
    vars(row).pop("_prefetched_objects_cache", None)


def loaded_relations(row: Any) -> Mapping[str, Any]:
    """The rows that are cached on `row` for its to-one relations."""
    loaded: Mapping[str, Any] = row._state.fields_cache
    return loaded


def cascade(rows: Sequence[Model], using: str) -> list[Model]:
    """Every row that deleting `rows` would delete, the rows themselves included."""
    collector = Collector(using=using, origin=rows[0])
    collector.collect(list(rows))
    reached = [row for batch in collector.data.values() for row in batch]
    return reached + [row for batch in collector.fast_deletes for row in batch]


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


def allow_deep_recursion(connection: Any) -> None:
    """Lift MySQL's limit on recursive queries for this session. MariaDB would cut a deep tree short in silence."""
    if connection.vendor != "mysql":
        return
    connection.ensure_connection()
    if getattr(connection, "_accesscontrol_deep", None) is not connection.connection:
        name = "max_recursive_iterations" if connection.mysql_is_mariadb else "cte_max_recursion_depth"
        with connection.wrap_database_errors, connection.connection.cursor() as cursor:
            cursor.execute(f"SET SESSION {name} = 4294967295")
        connection._accesscontrol_deep = connection.connection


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
    """One DELETE statement, for rows that nothing points to."""
    return int(queryset._raw_delete(queryset.db) or 0)


def cached_content_types(using: str) -> Mapping[Any, Any]:
    """What Django has cached of a database's content types, by key and by (app label, model name)."""
    manager: Any = apps.get_model("contenttypes.ContentType").objects
    cached: Mapping[Any, Any] = manager._cache.get(using, {})
    return cached


def cache_content_type(using: str, pk: int, app_label: str, model: str) -> None:
    """Give Django's cache a content type that was read some other way."""
    kind: Any = apps.get_model("contenttypes.ContentType")
    kind.objects._add_to_cache(using, kind.from_db(using, ["id", "app_label", "model"], [pk, app_label, model]))


class _SplitCache(dict[Any, Any]):
    """Django's cache of content types, with `key(alias)` in place of each alias."""

    def __init__(self, key: Callable[[str], Hashable]) -> None:
        self.key = key

    def __getitem__(self, alias: str) -> Any:
        return super().__getitem__(self.key(alias))

    def get(self, alias: str, default: Any = None) -> Any:
        return super().get(self.key(alias), default)

    def setdefault(self, alias: str, default: Any = None) -> Any:
        if len(self) > 1000:
            self.clear()
        return super().setdefault(self.key(alias), default)


def split_content_types(key: Callable[[str], Hashable]) -> None:
    """Have Django cache content types by `key(alias)`, since one alias may lead to several tables of them."""
    meta, split = apps.get_model("contenttypes.ContentType")._meta, _SplitCache(key)
    managers: list[Any] = [*meta.local_managers, *meta.managers]
    for manager in managers:
        manager._cache = split


def is_evaluated(queryset: QuerySet[Any]) -> bool:
    """It has its rows already, from a prefetch or an earlier use."""
    return queryset._result_cache is not None


def forget_prefetched(row: Model, attribute: str | None = None) -> None:
    """Drop the prefetched members of one to-many relation, or of all."""
    if attribute is None:
        vars(row).pop("_prefetched_objects_cache", None)
    elif forget := getattr(getattr(row, attribute), "_remove_prefetched_objects", None):
        forget()


def has_errors(serializer: Any) -> bool:
    return bool(getattr(serializer, "_errors", None))


def with_rows(queryset: Any, rows: list[Any]) -> Any:
    """A copy of the queryset that has been evaluated, to these rows."""
    copy = queryset._chain()
    copy._result_cache, copy._prefetch_done = rows, True
    return copy


def converting(queryset: Any, convert: Callable[[list[Any]], list[Any]]) -> Any:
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


def set_filtered(filterset: Any, queryset: Any) -> None:
    """Make `filterset.qs` start from this queryset, as if its filters had given it."""
    filterset._qs = queryset


def prefetched(row: Model) -> list[Any]:
    """The querysets that have been prefetched on a row."""
    return list(vars(row).get("_prefetched_objects_cache", {}).values())


def drop_queued_messages(request: Any) -> None:
    """Forget the messages that this request has added."""
    if (storage := getattr(request, "_messages", None)) is not None:
        storage._queued_messages = []


@contextmanager
def before_writes(
    connection: Any,
    wanted: Callable[[type[Model]], bool],
    inserting: Callable[[Sequence[Model], bool], None],
    updating: Callable[[type[Model], str, Mapping[Any, Mapping[str, Any]]], None],
) -> Iterator[None]:
    """In the block, tell of each INSERT and UPDATE on a `wanted` model before it is sent. No signal covers them all.

    `inserting` gets the rows, and whether they overwrite those that they conflict with. `updating` gets the model, the
    alias, and the new values by the key of each row that matches.
    """
    ops, plain = connection.ops, connection.ops.compiler
    outer = vars(ops).get("compiler")

    def build(name: str, query: Any, *args: Any, **kwargs: Any) -> Any:
        if name == "SQLInsertCompiler" and wanted(query.model):
            inserting(query.objs, query.on_conflict is OnConflict.UPDATE)
        elif name == "SQLUpdateCompiler" and query.values and wanted(query.model):
            updating(query.model, connection.alias, _new_values(query, connection.alias))
        return plain(name)(query, *args, **kwargs)

    ops.compiler = lambda name: partial(build, name) if name.startswith(("SQLInsert", "SQLUpdate")) else plain(name)
    try:
        yield
    finally:
        del ops.compiler
        vars(ops).update({} if outer is None else {"compiler": outer})


def _new_values(update: Any, using: str) -> dict[Any, dict[str, Any]]:
    given = {field.name if isinstance(value, Model) else field.attname: value for field, _, value in update.values}
    computed = {name: value for name, value in given.items() if hasattr(value, "resolve_expression")}
    aliases = {f"accesscontrol_{name}": value for name, value in computed.items()}
    rows: QuerySet[Any] = QuerySet(update.model, update.chain(Query), using)
    found = rows.order_by().annotate(**aliases).values_list("pk", *aliases)
    return {key: given | dict(zip(computed, values, strict=True)) for key, *values in found}
