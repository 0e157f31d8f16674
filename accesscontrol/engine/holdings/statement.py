"""Builds the SQL that loads a principal's holdings. It is cached, since building it costs more than running it."""

from __future__ import annotations

import json
from enum import IntEnum
from functools import lru_cache
from typing import Any, NamedTuple

from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group, Permission
from django.contrib.contenttypes.models import ContentType
from django.db import connections
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models import Model

from accesscontrol.models import Actor, Assignment, Grant, Membership, Realm, Restriction, Role
from accesscontrol.models.grants import CONDITIONAL_ROW, ROW, WIDE
from accesscontrol.models.holders import EVERYONE, GROUP, ROLE, SIGNED_IN
from accesscontrol.policy.lookups.paths import key_aliases


class RowKind(IntEnum):
    """The first column of a result row, which says what the row describes. The statement is a UNION of these."""

    ROW_GRANT = 0
    GRANT = 1
    ASSIGNMENT = 2
    ASSIGNED_ROW = 3
    HOLDER = 4
    ROLE = 5
    INCLUSION = 6
    RESTRICTION = 7
    MEMBERSHIP = 8
    PERMISSION = 9
    EXPIRY = 10
    KNOWN_ROLE = 11
    CONTENT_TYPE = 12
    ANY_REALM = 13
    ANY_TENANT_ROLE = 14


#: The columns of every result row, after its `RowKind`.
COLUMNS = ("holder", "type", "key_int", "key_uuid", "key_text", "id", "number", "name", "condition", "expires")

#: MariaDB reads the list of teams again for each use of it. A longer one is first cut to those that hold something.
MANY_TEAMS = 200


def condition_text(connection: BaseDatabaseWrapper, column: str) -> str:
    """SQL for a JSON column as text, by which equal conditions are grouped and found again."""
    if connection.vendor == "mysql":
        return f"CONVERT({column} USING utf8mb4) COLLATE utf8mb4_bin"
    return f"CAST({column} AS text)"


def _select(kind: RowKind, source: str, **columns: str) -> str:
    return f"SELECT {kind:d}, {', '.join(columns.get(name, 'NULL') for name in COLUMNS)} FROM {source}"


def link_field(model: type[Model], target: type[Model]) -> Any:
    """The model's many-to-many field to `target`, which is `Group` or `Permission`. None if it has none."""
    names = ("groups", "user_permissions", "permissions")
    return next((link for link in model._meta.many_to_many if link.name in names and _leads_to(link, target)), None)


def _leads_to(link: Any, target: type[Model]) -> bool:
    """A proxy of `Group` counts as `Group`, and so does a multi-table child that shares its key."""
    return link.related_model is target or (target is Group and Group._meta.pk in key_aliases(link.related_model))


class _Link(NamedTuple):
    """The quoted names of a many-to-many table and of its two foreign key columns."""

    table: str
    owner: str
    target: str


def _link(connection: BaseDatabaseWrapper, model: type[Model], target: type[Model]) -> _Link | None:
    """The table behind `link_field`, if there is one."""
    link, quote = link_field(model, target), connection.ops.quote_name
    return link and _Link(quote(link.m2m_db_table()), quote(link.m2m_column_name()), quote(link.m2m_reverse_name()))


def _grants(held: str) -> tuple[str, str, str]:
    """What follows FROM for the plain row grants, for the other grants, and for those that may expire."""
    return f"{held} AND reach = {ROW}", f"{held} AND reach < {ROW}", held


def _mysql_grants(table: str) -> tuple[str, str, str]:
    """The same for MariaDB, which uses no range on an index after a joined column, and so reads all of a holder's.

    The reaches are therefore joined as equalities, and one look at the end of the index passes over a holder
    with nothing left to expire.
    """
    by_reach = f"{table} FORCE INDEX (accesscontrol_grant_holder) WHERE holder_key = holder"
    by_expiry = f"{table} FORCE INDEX (accesscontrol_grant_expires) WHERE holder_key = holder"
    reaches = f"(SELECT {WIDE} AS n UNION ALL SELECT {CONDITIONAL_ROW}) r"
    latest = f"(SELECT expires FROM {by_expiry} ORDER BY expires DESC LIMIT 1)"
    return (
        f"ac_holders STRAIGHT_JOIN {by_reach} AND reach = {ROW}",
        f"ac_holders STRAIGHT_JOIN {reaches} STRAIGHT_JOIN {by_reach} AND reach = r.n",
        f"(SELECT holder FROM ac_holders WHERE {latest} > %(now)s) h STRAIGHT_JOIN {by_expiry}",
    )


class Shape(NamedTuple):
    """What the text of the statement depends on, of a principal."""

    signed_in: bool
    #: How many roles they have from a token, as the parameters `role0..`.
    claimed: int
    #: How many from `role_rules`, as the slugs `ruled0..`.
    by_rule: int
    #: How many roles `has_role` rules name, as `slug0..`.
    slugs: int
    #: Whether they are in any team. The parameter is `teams`, from `team_list`.
    teams: bool
    #: Whether roles and grants have their tenant columns, which a data migration may come before.
    tenants: bool


def team_list(connection: BaseDatabaseWrapper, holders: list[str]) -> Any:
    """The holder keys as one parameter, so that the statement is the same for any number of teams."""
    if connection.vendor == "mysql" and len(holders) > MANY_TEAMS:
        with connection.cursor() as cursor:
            tables = tuple(connection.ops.quote_name(each._meta.db_table) for each in (Grant, Assignment))
            cursor.execute(_holding(tables), {"teams": holders})
            return [holders[0], *(holder for (holder,) in cursor.fetchall())]
    return json.dumps(holders) if connection.vendor == "sqlite" else holders


def _holding(tables: tuple[str, ...]) -> str:
    return " UNION ".join(f"SELECT DISTINCT holder_key FROM {each} WHERE holder_key IN %(teams)s" for each in tables)


def _teams(vendor: str, tables: tuple[str, ...]) -> tuple[str, str]:
    """The column and the rest of a SELECT for those of the teams that hold something. Others would only slow a plan."""
    if vendor == "mysql":
        return "holder_key", f"({_holding(tables)}) t"
    listed = "json_each(%(teams)s) t" if vendor == "sqlite" else "unnest(CAST(%(teams)s AS text[])) t(value)"
    # With LIMIT, PostgreSQL looks each one up, and does not hash a whole table.
    held = " OR ".join(f"(SELECT 1 FROM {each} WHERE holder_key = t.value LIMIT 1) = 1" for each in tables)
    return "t.value", f"{listed} WHERE {held}"


@lru_cache(maxsize=256)
def statement(alias: str, shape: Shape, limit: int, types: bool) -> str:
    """The SQL that loads the holdings of a principal. Its parameters are `now`, `user`, `holder`, and those of `shape`.

    It loads up to `limit + 1` row keys of grants, and as many of assignments. With `types`, it also reads every
    content type.
    """
    signed_in, claimed, by_rule, slugs, teams, tenants = shape
    connection = connections[alias]
    quote = connection.ops.quote_name
    grant, assignment, restriction, role, includes, membership, actor, permission = (
        quote(model._meta.db_table)
        for model in (Grant, Assignment, Restriction, Role, Role.includes.through, Membership, Actor, Permission)
    )
    mysql, postgres = connection.vendor == "mysql", connection.vendor == "postgresql"

    def key(*parts: str) -> str:
        if mysql:
            return f"CAST(CONCAT({', '.join(parts)}) AS CHAR(80) CHARACTER SET utf8mb4) COLLATE utf8mb4_bin"
        return f"CAST({' || '.join(parts)} AS text)"

    def held_by(holders: str) -> str:
        # As an array, PostgreSQL reads the index in order instead of weighing a join against a table scan.
        keys = f"SELECT holder FROM {holders}"
        return f"holder_key = ANY(ARRAY({keys}))" if postgres else f"holder_key IN ({keys})"

    groups = _link(connection, get_user_model(), Group) if signed_in else None
    personal = [f"SELECT {key(repr(EVERYONE.value))}"]
    if signed_in:
        personal += [f"SELECT {key(repr(SIGNED_IN.value))}", f"SELECT {key('%(holder)s')}"]
    if groups:
        personal.append(f"SELECT {key(repr(GROUP), groups.target)} FROM {groups.table} WHERE {groups.owner} = %(user)s")
    if teams:
        column, rows = _teams(connection.vendor, (grant, assignment))
        personal.append(f"SELECT {key(column)} FROM {rows}")

    live = "(expires IS NULL OR expires > %(now)s)"
    assigned = f"{assignment} WHERE {held_by('ac_personal')} AND {live}"
    roles = ["SELECT role_id FROM ac_assigned"]
    if claimed:
        roles.append(f"SELECT id FROM {role} WHERE id IN ({', '.join(f'%(role{n})s' for n in range(claimed))})")
    if by_rule:
        roles.append(f"SELECT id FROM {role} WHERE slug IN ({', '.join(f'%(ruled{n})s' for n in range(by_rule))})")
    roles.append(f"SELECT i.to_role_id FROM {includes} i JOIN ac_roles r ON i.from_role_id = r.id")
    tables = (
        f"WITH RECURSIVE ac_personal(holder) AS ({' UNION ALL '.join(personal)}), "
        "ac_assigned(holder, role_id, type_id, total, expires) AS ("
        f"SELECT holder_key, role_id, content_type_id, COUNT(*), MIN(expires) FROM {assigned} "
        "GROUP BY holder_key, role_id, content_type_id), "
        f"ac_roles(id) AS ({' UNION '.join(roles)}), "
        "ac_holders(holder) AS (SELECT holder FROM ac_personal "
        f"UNION ALL SELECT {key(repr(ROLE), 'id')} FROM ac_roles) "
    )

    sources = _mysql_grants(grant) if mysql else _grants(f"{grant} WHERE {held_by('ac_holders')}")
    row_grants, other_grants, expiring_grants = sources
    condition = condition_text(connection, quote("condition"))
    keys = {"type": "content_type_id", "key_int": "key_int", "key_uuid": "key_uuid", "key_text": "key_text"}
    target = ", ".join(keys.values())

    def first(order: str) -> str:
        # In the index's order. Left to PostgreSQL's plan, the sample would vary, and with it the queries that follow.
        return f"{f'ORDER BY holder_key, {order} ' if postgres else ''}LIMIT {limit + 1:d}"

    # A grant of a named permission has no tenant, so the two share a column.
    tenant_type, tenant_key = ("tenant_type_id", "tenant_key") if tenants else ("0", "NULL")
    # The first SELECT fills every column, since PostgreSQL and MySQL take the union's types from it.
    selects = [
        _select(
            RowKind.ROW_GRANT,
            f"(SELECT id, holder_key, {target}, mask, field, {condition} AS c, expires "
            f"FROM {row_grants} AND {live} {first('content_type_id, key_int, mask, field')}) s",
            holder="holder_key", id="id", number="mask", name="field", condition="c", expires="expires", **keys,
        ),
        _select(
            RowKind.GRANT,
            f"(SELECT DISTINCT holder_key, content_type_id, reach, mask, field, {condition} AS c, {tenant_type} AS t, "
            f"COALESCE({tenant_key}, permission) AS p FROM {other_grants} AND {live}) s",
            holder="holder_key", type="content_type_id", key_int="t", key_text="p", id="reach", number="mask",
            name="field", condition="c",
        ),
        _select(RowKind.EXPIRY, f"{expiring_grants} AND expires > %(now)s", expires="MIN(expires)"),
        _select(
            RowKind.ASSIGNMENT, "ac_assigned",
            holder="holder", type="type_id", id="role_id", number="total", expires="expires",
        ),
        _select(
            RowKind.ASSIGNED_ROW,
            f"(SELECT holder_key, role_id, {target} FROM {assigned} {first('role_id, content_type_id')}) s",
            holder="holder_key", id="role_id", **keys,
        ),
        _select(RowKind.HOLDER, "ac_personal", holder="holder"),
        _select(
            RowKind.ROLE, f"{role} WHERE id IN (SELECT id FROM ac_roles)",
            id="id", name="slug", key_int=tenant_type, key_text=tenant_key,
        ),
        _select(
            RowKind.INCLUSION, f"{includes} WHERE from_role_id IN (SELECT id FROM ac_roles)",
            id="from_role_id", number="to_role_id",
        ),
        _select(
            RowKind.RESTRICTION, f"{restriction} WHERE role_id IN (SELECT id FROM ac_roles)",
            type="content_type_id", id="role_id", number="mask", condition=condition,
        ),
    ]  # fmt: skip
    if slugs:
        names = ", ".join(f"%(slug{number})s" for number in range(slugs))
        selects.append(_select(RowKind.KNOWN_ROLE, f"{role} WHERE slug IN ({names})", name="slug"))
    if types:
        source = quote(ContentType._meta.db_table)
        selects.append(_select(RowKind.CONTENT_TYPE, source, type="id", key_text="app_label", name="model"))
    selects.append(_select(RowKind.ANY_REALM, f"(SELECT id FROM {quote(Realm._meta.db_table)} LIMIT 1) s"))
    if tenants:
        source = f"(SELECT MAX(tenant_type_id) AS t FROM {role}) s WHERE t IS NOT NULL"
        selects.append(_select(RowKind.ANY_TENANT_ROLE, source))
    if signed_in:
        source = f"{membership} m LEFT JOIN {actor} a ON a.id = m.actor_id AND a.realm_id = m.realm_id"
        selects.append(
            _select(RowKind.MEMBERSHIP, f"{source} WHERE m.user_id = %(user)s", id="m.realm_id", name="a.slug")
        )
    for source in _permission_sources(connection, groups) if signed_in else ():
        selects.append(
            _select(RowKind.PERMISSION, f"{permission} WHERE id IN ({source})", type="content_type_id", name="codename")
        )
    return tables + " UNION ALL ".join(selects)


def _permission_sources(connection: BaseDatabaseWrapper, groups: _Link | None) -> list[str]:
    """Subqueries for the keys of Django's own permissions that the user has."""
    sources = []
    if own := _link(connection, get_user_model(), Permission):
        sources.append(f"SELECT {own.target} FROM {own.table} WHERE {own.owner} = %(user)s")
    if groups and (shared := _link(connection, Group, Permission)):
        sources.append(
            f"SELECT p.{shared.target} FROM {shared.table} p "
            f"JOIN {groups.table} g ON g.{groups.target} = p.{shared.owner} WHERE g.{groups.owner} = %(user)s"
        )
    return sources
