"""Private API of database connections: their transactions, cursors and SQL compilers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from django.db.backends.base.base import BaseDatabaseWrapper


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
