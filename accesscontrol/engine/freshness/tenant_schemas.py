"""Tracks the schema and database in use, for projects that have one for each tenant.

Primary keys, holdings and cached results are valid only in the location that they were read from.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

from django.db import connections, router
from django.db.backends.base.base import BaseDatabaseWrapper

from accesscontrol import internals
from accesscontrol.engine.freshness.sql_effects import ROLE, SCHEMA
from accesscontrol.models.records import primary_database

_SESSION = "_accesscontrol_session"

#: Each gives the session's schema and role, or NULL for one that is as the connection began.
_SCHEMA_AND_ROLE_SQL = {
    "postgresql": "SELECT NULLIF(setting, reset_val), NULLIF(current_user, session_user) "
    "FROM pg_catalog.pg_settings WHERE name = 'search_path'",
    "mysql": "SELECT DATABASE(), NULL",
}


class Location(NamedTuple):
    """Where a connection's queries go: the database, the schema, and the database role that they run as."""

    alias: str
    #: The settings that say which database the alias leads to.
    database: tuple[Any, ...]
    schema: object = None
    role: str | None = None

    def shares_tables(self, other: Location) -> bool:
        """Whether the two are the same but for the database role."""
        return self[:3] == other[:3]


@dataclass
class _Session:
    """The state of a connection that may have switched its schema or role since it was opened."""

    #: The driver's connection that `schema_and_role` was read from.
    raw: object = None
    schema_and_role: tuple[object, str | None] | None = None
    #: The `internals.transaction_marks()` of the transaction that made the last switch, and may yet undo it.
    marks: tuple[object, object] | None = None


#: Whether any connection has been seen to change its location. Until then, the alias alone identifies a location.
switched = False
_first: dict[str, Location] = {}


def may_change() -> bool:
    """Whether `current()` may give another location from one moment to the next."""
    return switched or bool(router.routers)


def current() -> Location:
    """The location of this package's tables at this moment, for this thread."""
    return of(primary_database())


def of(alias: str) -> Location:
    """The location of a database alias. Costs one query after a statement that may have switched schema or role."""
    if not switched:
        return _first.get(alias) or _first.setdefault(alias, Location(alias, _database(connections[alias])))
    connection: Any = connections[alias]
    session = getattr(connection, _SESSION, None)
    schema, role = (None, None) if session is None else _schema_and_role(connection, session)
    if _has_schema_name(connection):
        schema = connection.schema_name, getattr(connection, "include_public_schema", True)
    return Location(alias, _database(connection), schema, role)


def _database(connection: BaseDatabaseWrapper) -> tuple[Any, ...]:
    given = connection.settings_dict
    return given["NAME"], given["HOST"], given["PORT"], given["USER"], given["OPTIONS"].get("options")


def _has_schema_name(connection: BaseDatabaseWrapper) -> bool:
    """Backends such as django-tenants' keep the schema in an attribute, and send it only with the next cursor."""
    return hasattr(connection, "schema_name")


def _schema_and_role(connection: BaseDatabaseWrapper, session: _Session) -> tuple[object, str | None]:
    if session.marks is not None and (marks := internals.transaction_marks(connection))[0] is not session.marks[0]:
        session.schema_and_role, session.marks = None, None if connection.autocommit else marks
    if session.schema_and_role is None or session.raw is not connection.connection:
        with connection.cursor() as cursor:
            cursor.execute(_SCHEMA_AND_ROLE_SQL[connection.vendor])
            schema, role = cursor.fetchone()
        at_home = connection.vendor == "mysql" and schema == connection.settings_dict["NAME"]
        session.raw, session.schema_and_role = connection.connection, (None if at_home else schema, role)
    return session.schema_and_role


def note(connection: BaseDatabaseWrapper, effects: int) -> None:
    """Take note of a statement that switches the schema or the role, or that ends a transaction."""
    session = getattr(connection, _SESSION, None)
    switches = ROLE if _has_schema_name(connection) else ROLE | SCHEMA
    if effects & switches and connection.vendor in _SCHEMA_AND_ROLE_SQL:
        marks = None if connection.autocommit else internals.transaction_marks(connection)
        setattr(connection, _SESSION, _Session(marks=marks))
        _note_switch()
    elif session is not None and not effects & SCHEMA:
        session.schema_and_role = None


def note_connection(connection: BaseDatabaseWrapper) -> None:
    """Take note of a connection that has been opened."""
    first = _first.get(connection.alias)
    if _has_schema_name(connection) or (first is not None and first.database != _database(connection)):
        _note_switch()
    elif switched and connection.settings_dict["OPTIONS"].get("pool"):
        # A pooled connection keeps the schema and role that its last user left it with.
        setattr(connection, _SESSION, _Session())


def _note_switch() -> None:
    global switched
    if not switched:
        internals.split_content_types(of)
        switched = True
