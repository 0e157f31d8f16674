"""Private API of database connections: their transactions, cursors and SQL compilers."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models import Model, QuerySet
from django.db.models.constants import OnConflict
from django.db.models.sql import Query


def transaction_marks(connection: BaseDatabaseWrapper) -> tuple[object, object]:
    """Two objects to compare by identity later, to tell whether the transaction has changed.

    The first is replaced at any commit or rollback, and the second when the outermost `atomic` block ends.
    """
    return connection.run_on_commit, next(iter(connection.atomic_blocks), None)


def innermost_block(connection: BaseDatabaseWrapper) -> object | None:
    """The `atomic` block that was entered last, if any."""
    return next(reversed(connection.atomic_blocks), None)


class _WrappedMethod:
    """A descriptor that sends calls of a cursor's method through `wrapper`.

    `own` is Django's own method of that name, or None if Django passes the call on to the driver's cursor.
    """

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


def allow_deep_recursion(connection: Any) -> None:
    """Lift MySQL's limit on recursive queries for this session. MariaDB would silently cut a deep tree short."""
    if connection.vendor != "mysql":
        return
    connection.ensure_connection()
    if getattr(connection, "_accesscontrol_deep", None) is not connection.connection:
        name = "max_recursive_iterations" if connection.mysql_is_mariadb else "cte_max_recursion_depth"
        with connection.wrap_database_errors, connection.connection.cursor() as cursor:
            cursor.execute(f"SET SESSION {name} = 4294967295")
        connection._accesscontrol_deep = connection.connection


@contextmanager
def before_writes(
    connection: Any,
    wanted: Callable[[type[Model]], bool],
    inserting: Callable[[Sequence[Model], bool], None],
    updating: Callable[[type[Model], str, Mapping[Any, Mapping[str, Any]]], None],
) -> Iterator[None]:
    """In the block, call back before each INSERT and UPDATE on a `wanted` model is sent. No signal covers them all.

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
    """The values that an UPDATE query would write, by primary key. It runs a SELECT, which evaluates expressions."""
    given = {field.name if isinstance(value, Model) else field.attname: value for field, _, value in update.values}
    computed = {name: value for name, value in given.items() if hasattr(value, "resolve_expression")}
    aliases = {f"accesscontrol_{name}": value for name, value in computed.items()}
    rows: QuerySet[Any] = QuerySet(update.model, update.chain(Query), using)
    found = rows.order_by().annotate(**aliases).values_list("pk", *aliases)
    return {key: given | dict(zip(computed, values, strict=True)) for key, *values in found}
