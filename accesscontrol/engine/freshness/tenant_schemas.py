"""Says which tables a question is about, in a project that has a schema or a database for each tenant.

Keys, holdings and answers mean something only in the place that they were read from.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

from django.db import connections, router

from accesscontrol import internals
from accesscontrol.engine.freshness.sql_effects import ROLE, SCHEMA
from accesscontrol.models.records import primary

_SESSION = "_accesscontrol_session"

#: Each gives the session's schema and role, or NULL for one that is as the connection began.
_QUESTIONS = {
    "postgresql": "SELECT NULLIF(setting, reset_val), NULLIF(current_user, session_user) "
    "FROM pg_catalog.pg_settings WHERE name = 'search_path'",
    "mysql": "SELECT DATABASE(), NULL",
}


class Location(NamedTuple):
    alias: str
    #: The settings that say which database the alias leads to.
    database: tuple[Any, ...]
    schema: object = None
    role: str | None = None

    def shares_tables(self, other: Location) -> bool:
        return self[:3] == other[:3]


@dataclass
class _Session:
    """What is known of a connection that may have left the place where it began."""

    #: The driver's connection that `answer` is about.
    raw: object = None
    answer: tuple[Any, Any] | None = None
    #: The marks of the transaction that made the last switch, and may yet undo it.
    marks: tuple[object, object] | None = None


#: Whether any connection has been seen to change its place. Until then, an alias is enough to tell places apart.
switched = False
_first: dict[str, Location] = {}


def may_change() -> bool:
    """Whether `current` may give another place from one moment to the next."""
    return switched or bool(router.routers)


def current() -> Location:
    """Where our tables are at this moment, for this thread."""
    return of(primary())


def of(alias: str) -> Location:
    """Where the alias leads. Costs one query after a statement that may have switched its schema or role."""
    if not switched:
        return _first.get(alias) or _first.setdefault(alias, Location(alias, _database(connections[alias])))
    connection: Any = connections[alias]
    session = getattr(connection, _SESSION, None)
    schema, role = (None, None) if session is None else _answer(connection, session)
    if _names_schema(connection):
        schema = connection.schema_name, getattr(connection, "include_public_schema", True)
    return Location(alias, _database(connection), schema, role)


def _database(connection: Any) -> tuple[Any, ...]:
    given = connection.settings_dict
    return given["NAME"], given["HOST"], given["PORT"], given["USER"], given["OPTIONS"].get("options")


def _names_schema(connection: Any) -> bool:
    """Backends such as django-tenants' take note of a schema, and send nothing until the next cursor is opened."""
    return hasattr(connection, "schema_name")


def _answer(connection: Any, session: _Session) -> tuple[Any, Any]:
    if session.marks is not None and (marks := internals.transaction_marks(connection))[0] is not session.marks[0]:
        session.answer, session.marks = None, None if connection.autocommit else marks
    if session.answer is None or session.raw is not connection.connection:
        with connection.cursor() as cursor:
            cursor.execute(_QUESTIONS[connection.vendor])
            schema, role = cursor.fetchone()
        at_home = connection.vendor == "mysql" and schema == connection.settings_dict["NAME"]
        session.raw, session.answer = connection.connection, (None if at_home else schema, role)
    return session.answer


def note(connection: Any, effects: int) -> None:
    """Take note of a statement that switches the schema or the role, or that ends a transaction."""
    session = getattr(connection, _SESSION, None)
    if effects & (ROLE if _names_schema(connection) else ROLE | SCHEMA) and connection.vendor in _QUESTIONS:
        marks = None if connection.autocommit else internals.transaction_marks(connection)
        setattr(connection, _SESSION, _Session(marks=marks))
        _note_switch()
    elif session is not None and not effects & SCHEMA:
        session.answer = None


def note_connection(connection: Any) -> None:
    """Take note of a connection that has been opened."""
    first = _first.get(connection.alias)
    if _names_schema(connection) or (first is not None and first.database != _database(connection)):
        _note_switch()
    elif switched and connection.settings_dict["OPTIONS"].get("pool"):
        # It is as its last user left it.
        setattr(connection, _SESSION, _Session())


def _note_switch() -> None:
    global switched
    if not switched:
        internals.split_content_types(of)
        switched = True
