"""Loads the teams, tenants and roles by rule of every user at once, for `who()`."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from typing import Any, TypeVar

from accesscontrol.engine.holdings.loading import FromRules
from accesscontrol.engine.members.pairs import PlannerFor, Team, pairs, subteam_links
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.members import MemberRule
from accesscontrol.policy.registry import registry
from accesscontrol.policy.validation import ensure_valid

T = TypeVar("T")


class Nesting:
    """Which teams lie directly above and below each team: by the `subteams` of these policies, or of all."""

    def __init__(self, policies: Iterable[BoundPolicy] | None = None) -> None:
        self._above: dict[Team, list[Team]] = defaultdict(list)
        self._below: dict[Team, list[Team]] = defaultdict(list)
        for policy in registry.teams if policies is None else policies:
            for team, below in subteam_links(policy):
                self._above[below].append(team)
                self._below[team].append(below)

    def with_those_above(self, teams: Iterable[Team]) -> set[Team]:
        """These teams, and all that their members are members of through them."""
        return reached(teams, self._above)

    def with_those_below(self, teams: Iterable[Team]) -> set[Team]:
        """These teams, and all whose members count as theirs."""
        return reached(teams, self._below)


def reached(starts: Iterable[T], links: dict[T, list[T]]) -> set[T]:
    """These items, and all that the links lead to from them. A cycle does no harm."""
    found = set(starts)
    queue = list(found)
    while queue:
        further = set(links.get(queue.pop(), ())) - found
        found |= further
        queue += further
    return found


class AllMembers:
    """What `members` and `role_rules` say of each user."""

    def __init__(self, planner_for: PlannerFor) -> None:
        self._rows: dict[Any, list[tuple[MemberRule, Any]]] = defaultdict(list)
        for source in registry.member_rules:
            ensure_valid(source.policy)
            for key, user in pairs(source, planner_for):
                self._rows[user].append((source, key))
        self._nesting = Nesting()

    def of_user(self, key: Any) -> FromRules:
        """For the user with this key, as `get_prep_value` gives it. It needs no query."""
        found, rows = FromRules(), self._rows.get(key, ())
        for policy, team in self._nesting.with_those_above((it.policy, row) for it, row in rows if it.role is None):
            found.teams[policy].add(team)
        for source, row in rows:
            if source.role is not None:
                found.roles.setdefault((source.policy, source.role), (None, set()))[1].add(row)
        return found
