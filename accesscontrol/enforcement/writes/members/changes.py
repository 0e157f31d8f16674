"""Compares who is in the affected teams, and who holds a role by rule, before a statement and after it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from datetime import UTC, date, datetime, time, timedelta
from typing import Any

from django.conf import settings
from django.db import models
from django.db.models import Model
from django.utils import timezone

from accesscontrol.enforcement.writes.members.watched import Affected, Watch, Written, table_of
from accesscontrol.engine.engine import Engine
from accesscontrol.engine.holdings.loading import Holdings
from accesscontrol.engine.member_writes import MemberChange, RoleByRule
from accesscontrol.engine.members.pairs import Pair, Team, pairs, possible_pairs, subteam_links
from accesscontrol.engine.plan import nodes
from accesscontrol.engine.plan.nodes import TRUE, Node
from accesscontrol.engine.principal import Principal
from accesscontrol.policy import rules
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.lookups.me import me_paths_in
from accesscontrol.policy.lookups.now import Now
from accesscontrol.policy.lookups.paths import base_field
from accesscontrol.policy.members import MemberRule
from accesscontrol.policy.registry import registry

#: A rule with `now` is compared at no more times than this.
_MAX_MOMENTS = 12
#: With more users than this, one join for all the members of the rows is quicker.
_MAX_USERS = 50
_TICK = timedelta(microseconds=1)

#: A team, and one directly below it.
Link = tuple[Team, Team]
#: Says whether the principal has created the row with this key.
IsNew = Callable[[BoundPolicy, Any], bool]


def _values_in(source: MemberRule) -> Iterator[Any]:
    """Every value that the rule compares a column with."""
    for leaf in rules.leaves(source.rule):
        for child in rules.lookups_in(leaf.condition) if isinstance(leaf, rules.Where | rules.UserIs) else ():
            value = child[1] if isinstance(child, tuple) else child
            yield from value if isinstance(value, list | tuple | set | frozenset) else [value]


def _reads_claims(source: MemberRule) -> bool:
    return any(steps[:1] == ("claims",) for value in _values_in(source) for steps in me_paths_in(value))


def _moments(watch: Watch, written: Written) -> list[datetime] | None:
    """Now, and the later times on either side of each written time. None if comparing at these would not do."""
    values, moment = list(_values_in(watch.source)), timezone.now()
    if _reads_claims(watch.source):
        return None
    read = {read.column for read in watch.reads}
    columns = [each for each in read if isinstance(base_field(each), models.DateField | models.TimeField)]
    changing = [each for each in columns if each in written.columns or each.generated]
    if changing and any(hasattr(each, "resolve_expression") and type(each) not in (models.F, Now) for each in values):
        # It may be the database's own clock.
        return None
    offsets, found = {each.offset for each in values if isinstance(each, Now)}, {moment}
    for column in columns if offsets else ():
        if (times := written.values(column)) is None or isinstance(column, models.TimeField):
            return None
        found |= {each for value in times for offset in offsets for each in _around(value, offset) if each > moment}
    return sorted(found) if len(found) <= _MAX_MOMENTS else None


def _around(value: date, offset: timedelta) -> list[datetime]:
    """The times just before and after `now + offset` passes the value."""
    zone = timezone.get_default_timezone() if settings.USE_TZ else None
    latest = datetime(8000, 1, 1, tzinfo=UTC if zone else None)
    if isinstance(value, datetime):
        edges = [min(value, latest)]
    else:
        edges = [start := min(datetime.combine(value, time(), zone), latest), start + timedelta(days=1)]
    return [edge - offset + step for edge in edges if edge.year > 1500 for step in (-_TICK, _TICK)]


def _among(policy: BoundPolicy, keys: Collection[Any] | None) -> Node:
    return TRUE if keys is None else nodes.keys(policy.key, keys)


def _pairs_at(
    source: MemberRule, rows: Node, users: Collection[Any] | None, moment: datetime | None, timeless: bool = False
) -> set[Pair]:
    nothing_held = Holdings(moment)
    return pairs(source, lambda user: Engine(Principal(user), nothing_held).planner, rows, users, moment, timeless)


class Comparison:
    """One rule's pairs and links among some rows and users. It is made before the statement runs."""

    def __init__(self, watch: Watch, written: Written, affected: Affected) -> None:
        self.source, self.affected = watch.source, affected
        self._rows = _among(watch.source.policy, affected.rows)
        self._moments = _moments(watch, written)
        self._has_links = watch.source.role is None and (affected.rows is not None or affected.users is None)
        self._pairs, self._links = self._read_pairs(), self._read_links()

    def _read_pairs(self) -> set[tuple[int, Any, Any]]:
        """Each with a number for the time at which it holds."""
        users = self.affected.users
        if self._moments is None:
            found = possible_pairs(self.source, self._rows)
            return {(0, key, user) for key, user in found if users is None or user is None or user in users}
        if users is not None and self.affected.rows is not None and len(users) > _MAX_USERS:
            users = None
        states = [_pairs_at(self.source, self._rows, users, moment) for moment in self._moments]
        if any(isinstance(value, Now) for value in _values_in(self.source)):
            # For the times that lie in other rows than the written ones.
            states.append(_pairs_at(self.source, self._rows, users, self._moments[0], timeless=True))
        return {(number, key, user) for number, state in enumerate(states) for key, user in state}

    def _read_links(self) -> set[Link]:
        return set(subteam_links(self.source.policy, self._rows)) if self._has_links else set()

    def add_to(self, change: MemberChange) -> tuple[set[Pair], set[Pair]]:
        """Add what differs, now that the statement has run.

        Returns the pairs that begin and those that end at this moment, without what only might or later will.
        """
        policy, slug = self.source.policy, self.source.role
        before, after, links = self._pairs, self._read_pairs(), self._read_links()
        # Where the pairs cannot be told, each that could hold counts as new, and as gone.
        gained, lost = (after, before) if self._moments is None else (after - before, before - after)
        if slug is None:
            change.joined |= {((policy, key), user) for _, key, user in gained}
            change.left |= {((policy, key), user) for _, key, user in lost}
            change.linked |= links - self._links
            change.unlinked |= self._links - links
        else:
            remaining = _stored_among(policy, {key for _, key, _ in lost})
            change.gained |= {RoleByRule(policy, slug, key, user) for _, key, user in gained}
            change.lost |= {RoleByRule(policy, slug, key, user) for _, key, user in lost if key in remaining}
        return _at_present(after - before), _at_present(before - after)


def _at_present(found: set[tuple[int, Any, Any]]) -> set[Pair]:
    return {(key, user) for number, key, user in found if number == 0 and user is not None}


def _stored_among(policy: BoundPolicy, keys: set[Any]) -> set[Any]:
    engine = Engine(Principal.any_member({}), Holdings())
    found = engine.coverage.fetch(policy.model, policy.key, _among(policy, keys)) if keys else ()
    return set(map(base_field(policy.key).get_prep_value, found))


def _by_policy(teams: Iterable[Team]) -> dict[BoundPolicy, set[Any]]:
    found = defaultdict(set)
    for policy, key in teams:
        found[policy].add(key)
    return found


def _links_above(teams: set[Team]) -> Iterator[tuple[Team, Team]]:
    """Yield each of the teams with one that lies directly above it."""
    keys = _by_policy(teams)
    for policy in registry.teams:
        ways = []
        for hops, below in policy.subteams:
            node = nodes.keys(below.key, keys.get(below, ()))
            for hop in reversed(hops):
                node = nodes.related(hop, node)
            ways.append(node)
        if (rows := nodes.any_of(*ways)) is not nodes.FALSE:
            yield from ((lower, upper) for upper, lower in subteam_links(policy, rows) if lower in teams)


def _links_below(teams: set[Team]) -> Iterator[Link]:
    for policy, keys in _by_policy(teams).items():
        yield from subteam_links(policy, _among(policy, keys))


def _reached(teams: set[Team], steps: Callable[[set[Team]], Iterable[Link]]) -> dict[Team, set[Team]]:
    """For each team, itself and all that `steps` lead to. The teams share the queries for each level."""
    further: dict[Team, set[Team]] = {}
    level = set(teams)
    while level:
        further |= {team: set() for team in level}
        for team, other in steps(level):
            further[team].add(other)
        level = {other for team in level for other in further[team]} - further.keys()
    found = {}
    for team in teams:
        seen, last = {team}, {team}
        while last := {other for each in last for other in further[each]} - seen:
            seen |= last
        found[team] = seen
    return found


def _with_teams_above(*groups: set[tuple[Team, Any]]) -> None:
    above = _reached({team for group in groups for team, _ in group}, _links_above)
    for group in groups:
        group.update([(upper, other) for team, other in group for upper in above[team]])


def complete_gains(change: MemberChange, is_new: IsNew) -> None:
    """Add what follows from the gains, and drop those on new rows. Call it while the statement is in effect."""
    _with_teams_above(change.joined, change.linked)
    change.gained = {each for each in change.gained if not is_new(each.policy, each.key)}
    change.lost = {each for each in change.lost if not is_new(each.policy, each.key)}
    change.new = {team for team, _ in change.joined if is_new(*team)}
    change.admitted = {
        (team, user) for team, user in change.joined if team[0].declared.tenant and team not in change.new
    }
    entering = [(upper, lower) for upper, lower in change.linked if upper[0].declared.tenant and not is_new(*upper)]
    below, members = _reached({lower for _, lower in entering}, _links_below), defaultdict(set)
    for policy, keys in _by_policy(team for teams in below.values() for team in teams).items():
        source = next(each for each in registry.member_rules if each.policy is policy and each.role is None)
        by_claims = _reads_claims(source)
        rows = _among(policy, keys)
        for key, user in possible_pairs(source, rows) if by_claims else _pairs_at(source, rows, None, None, True):
            members[policy, key].add(user)
    change.admitted |= {(upper, user) for upper, lower in entering for team in below[lower] for user in members[team]}


def complete_losses(change: MemberChange) -> None:
    """Add what follows from the losses. Call it before the statement, or once that has been undone."""
    _with_teams_above(change.left, change.unlinked)


def root_of(model: type[Model]) -> type[Model]:
    """The multi-table parent that a row is inserted in first, or else the model's own table."""
    return next((each for each in model._meta.all_parents if not each._meta.parents), table_of(model))
