"""Keeps what a user holds only for a time, through `now`, or only in one request, through `given`, from being given."""

from __future__ import annotations

import copy
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

from django.conf import settings
from django.db.models import Q, TimeField

from accesscontrol.engine.engine import Engine
from accesscontrol.engine.holdings.loading import Holdings
from accesscontrol.engine.plan import nodes
from accesscontrol.engine.plan.from_holdings import Coverage
from accesscontrol.engine.plan.nodes import FALSE, TRUE, Match, Node
from accesscontrol.engine.plan.planner import Planner
from accesscontrol.engine.principal import Principal
from accesscontrol.granting.delegation import rule_effects, rule_inputs
from accesscontrol.policy import rules
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.lookups.me import GivenReference, references_in
from accesscontrol.policy.lookups.now import Now
from accesscontrol.policy.registry import registry

#: When access ends. None is never.
Until = datetime | None

#: Each of these changes its answer at most once as time passes.
_ORDERINGS = {"gt", "gte", "lt", "lte"}


def last_moment(until: Until) -> datetime:
    """Return `until`, or the time that stands for never. It leaves room for any offset of `now`."""
    never = datetime(8999, 1, 1, tzinfo=UTC if settings.USE_TZ else None)
    return until if until is not None and until < never else never


def _items(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple | set | frozenset) else [value]


def _has_now(value: Any) -> bool:
    parts = (item.flatten() if hasattr(item, "flatten") else [item] for item in _items(value))
    return any(isinstance(part, Now) for each in parts for part in each)


def reads_clock(held: Holdings) -> bool:
    """Whether a rule, or a condition in these holdings, uses `now`."""
    leaves = [leaf for source in registry.member_rules for leaf in rules.leaves(source.rule)]
    # The holdings say when a `where` of `members` or `role_rules` next changes, but not when a `user_is` does.
    lookups = [each for leaf in leaves if isinstance(leaf, rules.UserIs) for each in rules.lookups_in(leaf.condition)]
    lookups += [each for _, each in rule_inputs.lookups_for(held)]
    return any(_has_now(each[1] if isinstance(each, tuple) else each) for each in lookups)


def _at(match: Match, moment: datetime | None) -> Match:
    items = [Now(each.offset, each.kind, moment) if isinstance(each, Now) else each for each in _items(match.value)]
    token: Any = tuple((each.offset, each.kind, moment) if isinstance(each, Now) else repr(each) for each in items)
    return replace(match, value=items if isinstance(match.value, list | tuple) else items[0], token=token)


def by_the_clock(node: Node) -> Node:
    """Return `node` with the clock for `now`, so that plans which were built for different times can be compared."""

    def change(part: Node, positive: bool) -> Node | None:
        if isinstance(part, Match) and any(isinstance(each, Now) for each in _items(part.value)):
            return _at(part, None)
        return None if part.volatile else part

    return nodes.rewrite(node, change)


def all_along(node: Node, until: Until) -> Node:
    """Narrow `node` to the rows for which it holds at every moment up to `until`, if they do not change."""

    def change(part: Node, positive: bool) -> Node | None:
        if not (isinstance(part, Match) and _has_now(part.value)):
            return None if part.volatile else part
        clocks = [each for each in _items(part.value) if _has_now(each)]
        # What is in a range at both ends is in it all along. What is outside it at both may have passed through.
        lookups = _ORDERINGS | {"range", "exact"} if positive else _ORDERINGS
        recurs = any(not isinstance(each, Now) or each.kind is TimeField for each in clocks)
        if recurs or part.path.suffix[:-1] not in ((), ("date",)) or part.path.suffix[-1] not in lookups:
            return FALSE if positive else TRUE
        return (nodes.all_of if positive else nodes.any_of)(part, _at(part, last_moment(until)))

    return nodes.rewrite(node, change)


def _reads_given(lookup: Any) -> bool:
    return isinstance(lookup, tuple) and any(isinstance(each, GivenReference) for each in references_in(lookup[1]))


def _with_any_given(rule: rules.Rule) -> rules.Rule:
    """Leave out the lookups on `given` values that must all match."""
    if not isinstance(rule, rules.Where) or rule.condition.connector != Q.AND or rule.condition.negated:
        return rule
    return rules.Where(Q(*(lookup for lookup in rule.condition.children if not _reads_given(lookup))))


class _InAnyRequest(Coverage):
    """Takes it that the user brings whichever `given` values a policy's `require` asks for."""

    #: Whether that also goes for the decisions that `may()` rules read.
    behind_may = False

    def requirement(self, rule: rules.Rule, is_behind_may: bool) -> rules.Rule:
        if is_behind_may and not self.behind_may:
            return rule
        return rules.AllRule(tuple(map(_with_any_given, rules.conjuncts(rule))))


def _in_any_request(principal: Principal, held: Holdings, behind_may: bool) -> Engine:
    engine = Engine(principal, held)
    engine.coverage = _InAnyRequest(principal, held, engine.coverage.fetch, engine.holds)
    engine.coverage.behind_may = behind_may
    engine.planner = Planner(engine.coverage)
    return engine


def giver_engines(engine: Engine, policy: BoundPolicy, action: str) -> list[Engine]:
    """Return engines for someone who gives the action: with the values of this request, and without.

    What its `require` asks of a request binds the receiver too, unless another rule reads the grant.
    """
    bare = copy.copy(engine.principal)
    bare.given = {}
    found = [engine, Engine(bare, engine.holdings)] if engine.principal.given else [engine]
    required = (leaf for rule in policy.declared.require.values() for leaf in rules.leaves(rule))
    lookups = (each for leaf in required if isinstance(leaf, rules.Where) for each in leaf.condition.children)
    if not any(map(_reads_given, lookups)) or rule_effects.opened_by(policy, action):
        return found
    return [_in_any_request(each.principal, each.holdings, behind_may=False) for each in found]


def receiver_engine(principal: Principal, held: Holdings) -> Engine:
    """Return an engine for a user who is given something. They make no request, but will."""
    return _in_any_request(principal, held, behind_may=True)
