"""Finds all the users that a `members` or `role_rules` entry holds for, with their rows.

Where a rule leads to the user by a path, as `where(seats__user=me, seats__active=True)` does, one join answers for
everybody. Any other rule is evaluated for each user that it could hold for.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple

from django.contrib.auth import get_user_model
from django.contrib.auth.models import AnonymousUser
from django.db import connections, router
from django.db.models import Model

from accesscontrol.batching import chunks
from accesscontrol.engine.members.joins import Chain, key_text
from accesscontrol.engine.plan import nodes
from accesscontrol.engine.plan.from_lookups import Lookup, LookupPlanner
from accesscontrol.engine.plan.nodes import (
    FALSE,
    TRUE,
    And,
    Match,
    Node,
    Or,
    Predicate,
    Related,
    all_of,
    any_of,
    negate,
)
from accesscontrol.engine.plan.planner import Planner
from accesscontrol.engine.principal import Principal
from accesscontrol.engine.sql import database_limits
from accesscontrol.engine.sql.writer import Table, Writer
from accesscontrol.models.records import primary_database
from accesscontrol.models.row_keys import from_text, key_column
from accesscontrol.policy import rules
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.lookups.me import me, references_in
from accesscontrol.policy.lookups.now import Now
from accesscontrol.policy.lookups.paths import Field, Hop, Path, base_field, lookup_path, relation_path
from accesscontrol.policy.members import MemberRule

#: The key of a row and the key of a user, both as `get_prep_value` gives them.
Pair = tuple[Any, Any]
#: Gives a planner for a user. It needs no holdings.
PlannerFor = Callable[[Model], Planner]

#: Stands for a part of a rule that depends on the user in another way than by their key.
_UNKNOWN = Predicate(lambda principal, row: None)


@dataclass(frozen=True)
class _IsUser(Node):
    """The column holds the user's key."""

    column: Field


class _AnyUsersLookups(LookupPlanner):
    """Plans lookups without a user."""

    def term(self, model: type[Model], name: str, value: Any) -> Any:
        if not references_in(value):
            return super().term(model, name, value)
        path, key = lookup_path(model, name), base_field(get_user_model()._meta.pk)
        holds_keys = base_field(path.column) is key or (value == me.pk and _both_numbers(path.column, key))
        is_plain = value in (me, me.pk) and path.suffix == ("exact",) and not path.opaque
        return Lookup(path, me) if is_plain and holds_keys else _UNKNOWN

    def compare(self, model: type[Model], path: Path, value: Any) -> Node:
        return _IsUser(path.column) if value is me else super().compare(model, path, value)


def _both_numbers(one: Field, other: Field) -> bool:
    return key_column(one) == key_column(other) == "key_int"


def _follow(hops: tuple[Hop, ...], node: Node) -> Node:
    for hop in reversed(hops):
        node = nodes.related(hop, node)
    return node


def _for_any_user(model: type[Model], rule: rules.Rule, moment: datetime | None = None) -> Node:
    match rule:
        case rules.AnyRule() | rules.AllRule():
            join = any_of if isinstance(rule, rules.AnyRule) else all_of
            return join(*(_for_any_user(model, part, moment) for part in rule.parts))
        case rules.NotRule():
            return negate(_for_any_user(model, rule.part, moment))
        case rules.Fixed():
            return TRUE if rule.value else FALSE
        case rules.Where():
            return _AnyUsersLookups(Principal(AnonymousUser()), _follow, moment).plan(model, rule.condition)
        case rules.Every():
            hops = relation_path(model, rule.path)
            return negate(_follow(hops, negate(_for_any_user(hops[-1].model, rule.rule, moment))))
    return _UNKNOWN


class _Way(NamedTuple):
    """One join from a row to users: its hops, the condition on each table, and the column with the user's key."""

    hops: tuple[Hop, ...]
    conditions: tuple[Node, ...]
    column: Field


def _ways(node: Node) -> list[_Way] | None:
    """Joins that find every pair for which `node` could hold, or None if it could hold for any user."""
    if node is FALSE:
        return []
    if isinstance(node, _IsUser):
        return [_Way((), (TRUE,), node.column)]
    if not isinstance(node, Or | And | Related):
        return None
    found = [_ways(part) for part in node.children]
    if isinstance(node, And):
        for part, ways in zip(node.parts, found, strict=True):
            if ways is not None:
                rest = all_of(*(other for other in node.parts if other is not part))
                return [way._replace(conditions=(all_of(rest, way.conditions[0]), *way.conditions[1:])) for way in ways]
        return None
    if None in found:
        return None
    ways = [way for each in found for way in each or ()]
    if isinstance(node, Related):
        return [_Way((node.hop, *way.hops), (TRUE, *way.conditions), way.column) for way in ways]
    return ways


def _widened(node: Node) -> Node:
    """`node`, with all that depends on the user assumed to hold."""

    def widen(part: Node, positive: bool) -> Node | None:
        return (TRUE if positive else FALSE) if isinstance(part, _IsUser | Predicate) else None

    return nodes.rewrite(node, widen)


def _at_any_time(node: Node) -> Node:
    """`node`, with all that depends on the clock assumed to hold."""

    def widen(part: Node, positive: bool) -> Node | None:
        values = part.value if isinstance(part, Match) else None
        by_clock = any(isinstance(each, Now) for each in (values if isinstance(values, list | tuple) else [values]))
        return (TRUE if positive else FALSE) if by_clock else None

    return nodes.rewrite(node, widen)


def user_column_in(source: MemberRule, table: type[Model]) -> Field | None:
    """The column of a table, such as one of memberships, that names the only user whom a row of it matters to."""

    def named(node: Node) -> Field | None:
        if isinstance(node, And):
            return next(filter(None, map(named, node.parts)), None)
        return node.column if isinstance(node, _IsUser) else None

    parts = list(nodes.walk(_for_any_user(source.policy.model, source.rule)))
    found = {named(part.part) for part in parts if isinstance(part, Related) and issubclass(part.hop.model, table)}
    matches = [part for part in parts if isinstance(part, Match)]
    compared = any(each.path.hops or (each.computed and not isinstance(each.value, Now)) for each in matches)
    if len(found) != 1 or compared or _UNKNOWN in parts or issubclass(source.policy.model, table):
        return None
    return next((each for each in table._meta.local_concrete_fields if each in found), None)


def possible_pairs(source: MemberRule, rows: Node = TRUE) -> set[Pair]:
    """The pairs that the rule could hold for, at any time and with any claims. A user of None is anybody."""
    policy = source.policy
    if (ways := _ways(_at_any_time(_for_any_user(policy.model, source.rule)))) is not None:
        return set(_joined(policy, ways, rows))
    return {(key, None) for _, key in _keys_by_node(policy, [rows])}


def pairs(
    source: MemberRule,
    planner_for: PlannerFor,
    rows: Node = TRUE,
    users: Collection[Any] | None = None,
    moment: datetime | None = None,
    timeless: bool = False,
) -> set[Pair]:
    """The rows and users that the rule holds for, without `subteams` and whether or not the user is active.

    `rows`, a node, and `users`, their keys, limit the answer. A user's claims are not stored, so they match nothing.
    `moment` is the time that the planners ask about. With `timeless`, each comparison with `now` is taken to hold.
    """
    adjust = _at_any_time if timeless else lambda node: node
    policy, ways = source.policy, _ways(adjust(_for_any_user(source.policy.model, source.rule, moment)))
    if users is None and ways is not None:
        found = set(_joined(policy, ways, rows))
        if all(_widened(each) is each for way in ways for each in way.conditions):
            return found
        users = {user for _, user in found}

    def node_for(user: Model) -> Node:
        return all_of(rows, adjust(planner_for(user).rule(source.rule, policy, "view")))

    return set(_for_each_user(policy, node_for, users))


def _joined(policy: BoundPolicy, ways: list[_Way], rows: Node) -> Iterator[Pair]:
    connection, user_key = connections[router.db_for_write(policy.model)], get_user_model()._meta.pk

    def select(way: _Way) -> database_limits.Fragment:
        chain = Chain(writer := Writer(connection), policy.model, way.hops)
        conditions = (all_of(rows, way.conditions[0]), *way.conditions[1:])
        where = [writer.write(_widened(node), each.column) for node, each in zip(conditions, chain.tables, strict=True)]
        key, user = chain.first.column(policy.key), chain.last.column(way.column)
        found = chain.rows([*where, f"{user} IS NOT NULL"])
        return writer.fitted(f"SELECT {key_text(writer, key)}, {key_text(writer, user)} FROM {found}")

    for key, user in database_limits.fetch_union(connection, map(select, ways)):
        yield from_text(policy.key, key), from_text(user_key, user)


def _for_each_user(
    policy: BoundPolicy, node_for: Callable[[Model], Node], keys: Collection[Any] | None
) -> Iterator[Pair]:
    stored = get_user_model()._base_manager.using(primary_database())
    prepare = base_field(stored.model._meta.pk).get_prep_value
    by_node: dict[Node, list[Any]] = defaultdict(list)
    for users in [stored] if keys is None else (stored.filter(pk__in=batch) for batch in chunks(list(keys))):
        for user in users.iterator():
            by_node[node_for(user)].append(prepare(user.pk))
    by_node.pop(FALSE, None)
    sharing = list(by_node.values())
    for number, key in _keys_by_node(policy, list(by_node)):
        yield from ((key, user) for user in sharing[number])


def _keys_by_node(policy: BoundPolicy, conditions: list[Node]) -> Iterator[tuple[int, Any]]:
    """Yield the position of each node with the key of each row that satisfies it."""
    connection = connections[router.db_for_write(policy.model)]

    def select(number: int, node: Node) -> database_limits.Fragment:
        table = Table(writer := Writer(connection), policy.model)
        key, condition = key_text(writer, table.column(policy.key)), writer.write(node, table.column)
        return writer.fitted(f"SELECT {number}, {key} FROM {table.sql} WHERE {condition}")

    for number, key in database_limits.fetch_union(connection, (select(*each) for each in enumerate(conditions))):
        yield number, from_text(policy.key, key)


#: A team: the policy that declares its `members`, and its key as `get_prep_value` gives it.
Team = tuple[BoundPolicy, Any]


def subteam_links(policy: BoundPolicy, rows: Node = TRUE) -> Iterator[tuple[Team, Team]]:
    """Yield (team, a team directly below it) for the policy's rows, or for those that satisfy `rows`."""
    connection = connections[router.db_for_write(policy.model)]
    for hops, below in policy.subteams:
        chain = Chain(writer := Writer(connection), policy.model, hops)
        columns = [key_text(writer, chain.first.column(policy.key)), key_text(writer, chain.last.column(below.key))]
        found = chain.rows([writer.write(rows, chain.first.column)])
        for key, inner in database_limits.fetch_union(
            connection, [writer.fitted(f"SELECT {', '.join(columns)} FROM {found}")]
        ):
            yield (policy, from_text(policy.key, key)), (below, from_text(below.key, inner))
