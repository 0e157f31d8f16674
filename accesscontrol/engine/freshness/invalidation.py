"""Detects the writes that make cached holdings and plans out of date.

An execute wrapper sees every statement that this process sends, so `update()`, `bulk_create()`, raw SQL and cascades
count as much as `save()`. A write changes a stamp, and so does the end of the transaction that made it: by then it has
either been undone or become visible to other threads.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from threading import RLock
from typing import Any

from django.core.signals import request_started, setting_changed
from django.db import connections
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.backends.signals import connection_created

from accesscontrol import internals
from accesscontrol.engine.freshness import tenant_schemas
from accesscontrol.engine.freshness.sql_effects import DATA, ENDING, HOLDINGS, UNKNOWN, USUAL_READ, effects
from accesscontrol.policy.registry import policies_changed


class Stamps:
    """Version markers. Each is replaced by a new object when its event happens, and caches compare by identity."""

    #: Any write.
    data = object()
    #: A write to a table that holdings are read from.
    holdings = object()
    #: The start of any request.
    request = object()


stamps = Stamps()

#: For each connection with uncommitted writes: (its `internals.transaction_marks()`, whether it wrote holdings).
uncommitted: dict[BaseDatabaseWrapper, tuple[tuple[object, object], bool]] = {}
# Without the lock, one thread could drop the entry that another has just made for its next transaction.
_lock = RLock()

_sent: ContextVar[list[Any] | None] = ContextVar("accesscontrol.sent", default=None)


def note_ended_transactions() -> None:
    """Change the stamps for every transaction with writes that has since ended or been partly rolled back."""
    with _lock:
        for connection, ((hooks, outermost), holdings) in uncommitted.copy().items():
            marks = internals.transaction_marks(connection)
            if marks[0] is hooks:
                continue
            _renew_stamps(holdings)
            if outermost is not None and marks[1] is outermost:
                uncommitted[connection] = (marks, holdings)
            else:
                del uncommitted[connection]


def _renew_stamps(holdings: bool) -> None:
    if holdings:
        stamps.holdings = object()
    stamps.data = object()


@contextmanager
def capture_statements() -> Iterator[list[Any]]:
    """Collects the statements that the block sends."""
    sent: list[Any] = []
    token = _sent.set(sent)
    try:
        yield sent
    finally:
        _sent.reset(token)
        if (outer := _sent.get()) is not None:
            outer += sent


def _execute_wrapper(execute: Callable[..., Any], sql: Any, params: Any, many: bool, context: dict[str, Any]) -> Any:
    if (sent := _sent.get()) is not None:
        sent.append(sql)
    if isinstance(sql, str) and USUAL_READ.match(sql) and ";" not in sql:
        return execute(sql, params, many, context)
    found = effects(sql, context["connection"])
    try:
        return execute(sql, params, many, context)
    finally:
        _note_effects(context["connection"], found)


def _cursor_method_wrapper(
    method: str, call: Callable[..., Any], connection: BaseDatabaseWrapper, /, *args: Any, **kwargs: Any
) -> Any:
    """Like `_execute_wrapper`, for the methods of a cursor that pass no execute wrapper."""
    found = effects(args[0], connection) if args and method in ("executescript", "copy", "copy_expert") else UNKNOWN

    @contextmanager
    def copying() -> Iterator[Any]:
        try:
            with call(*args, **kwargs) as copy:
                yield copy
        finally:
            _note_effects(connection, found)

    if method == "copy":
        return copying()
    try:
        return call(*args, **kwargs)
    finally:
        _note_effects(connection, found)


def _note_effects(connection: BaseDatabaseWrapper, found: int) -> None:
    if found & ~UNKNOWN:
        tenant_schemas.note(connection, found)
    # Django knows nothing of a transaction that was begun in SQL, so its writes are not in `uncommitted`.
    if found & ENDING and (connection.autocommit or uncommitted.get(connection, (None, False))[1]):
        found |= HOLDINGS
    if found & DATA:
        _note_write(connection, bool(found & HOLDINGS))


def _note_write(connection: BaseDatabaseWrapper, holdings: bool) -> None:
    with _lock:
        note_ended_transactions()
        _renew_stamps(holdings)
        if not connection.autocommit:
            earlier = uncommitted.get(connection)
            marks = internals.transaction_marks(connection)
            uncommitted[connection] = (marks, holdings or bool(earlier and earlier[1]))


def _install_wrappers(connection: BaseDatabaseWrapper, **kwargs: object) -> None:
    # First in the list, because execute_wrapper() blocks remove the last one when they end.
    if _execute_wrapper not in connection.execute_wrappers:
        connection.execute_wrappers.insert(0, _execute_wrapper)
        methods = ("callproc", "executescript", "copy", "copy_expert", "copy_from")
        internals.wrap_cursor_methods(connection, methods, _cursor_method_wrapper)
    tenant_schemas.note_connection(connection)


def _note_request(**kwargs: object) -> None:
    stamps.request = object()


def _note_policies(**kwargs: object) -> None:
    _renew_stamps(holdings=True)


def _note_settings(setting: str, **kwargs: object) -> None:
    if setting == "ACCESSCONTROL":
        _renew_stamps(holdings=False)


def connect() -> None:
    """Install the signal receivers, and the wrappers on every present and future database connection."""
    policies_changed.connect(_note_policies)
    setting_changed.connect(_note_settings)
    connection_created.connect(_install_wrappers)
    request_started.connect(_note_request)
    for connection in connections.all(initialized_only=True):
        _install_wrappers(connection)
