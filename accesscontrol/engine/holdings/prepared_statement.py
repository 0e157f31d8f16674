"""Runs the holdings query as a prepared statement on PostgreSQL, where planning it takes longer than running it."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from hashlib import sha256
from typing import Any
from weakref import WeakKeyDictionary

from django.db import DatabaseError
from django.db.backends.base.base import BaseDatabaseWrapper

from accesscontrol.conf import settings

_NO_SUCH_STATEMENT = "26000"


@dataclass
class _Session:
    #: Whether statements may be prepared; None until that has been found out.
    may_prepare: bool | None = None
    seen: set[str] = field(default_factory=set)
    prepared: set[str] = field(default_factory=set)


_sessions: WeakKeyDictionary[Any, _Session] = WeakKeyDictionary()


def fetch(connection: BaseDatabaseWrapper, sql: str, params: Mapping[str, Any]) -> Sequence[Any]:
    """Run SQL with named parameters and return its rows. Uses a prepared statement where that is safe."""
    with connection.cursor() as cursor:
        call = (
            _execute_sql(connection, sql) if connection.vendor == "postgresql" and settings.PREPARE_STATEMENTS else None
        )
        try:
            cursor.execute(call or sql, params)
        except DatabaseError as error:
            codes = (getattr(error.__cause__, name, None) for name in ("sqlstate", "pgcode"))
            if call is None or _NO_SUCH_STATEMENT not in codes:
                raise
            # Something resets this session, so it is not relied on again.
            _sessions[connection.connection].may_prepare = False
            if not connection.get_autocommit():
                raise
            cursor.execute(sql, params)
        rows: Sequence[Any] = cursor.fetchall()
    return rows


def _execute_sql(connection: BaseDatabaseWrapper, sql: str) -> str | None:
    """The EXECUTE that replaces `sql` from its second use on a connection, or None to send `sql` itself."""
    raw = connection.connection
    session = _sessions.get(raw) or _sessions.setdefault(raw, _Session())
    definition, call = _prepare_and_execute(sql)
    if call not in session.seen or session.may_prepare is False or connection.needs_rollback:
        session.seen.add(call)
        return None
    if call not in session.prepared:
        with connection.wrap_database_errors, raw.cursor() as cursor:
            if session.may_prepare is None:
                # A pooler reports a process of its own making, and may give each transaction to another session.
                cursor.execute("SELECT pg_backend_pid()")
                # Where psycopg prepares statements itself, it also drops them all at a rollback.
                ours = getattr(raw, "prepare_threshold", None) is None
                bound_here = not connection.settings_dict["OPTIONS"].get("server_side_binding")
                session.may_prepare = ours and bound_here and cursor.fetchone()[0] == raw.info.backend_pid
            if not session.may_prepare:
                return None
            cursor.execute(definition)
        session.prepared.add(call)
    return call


@lru_cache(maxsize=256)
def _prepare_and_execute(sql: str) -> tuple[str, str]:
    names = list(dict.fromkeys(re.findall(r"%\((\w+)\)s", sql)))
    name = f"ac_holdings_{sha256(sql.encode()).hexdigest()[:16]}"
    numbered = sql % {each: f"${number}" for number, each in enumerate(names, 1)}
    return f"PREPARE {name} AS {numbered}", f"EXECUTE {name}({', '.join(f'%({each})s' for each in names)})"
