"""Keeps what a user holds only for a time, through `now`, or only in one request, through `given`, from being given."""

from __future__ import annotations

import copy
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

from django.conf import settings
from django.db.models import Model, Q, TimeField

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
from accesscontrol.policy.lookups.me import GivenReference, references_in, steps_of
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


def _given_names(lookup: Any) -> set[str]:
    found = references_in(lookup[1]) if isinstance(lookup, tuple) else []
    return {name for each in found if isinstance(each, GivenReference) for name in steps_of(each)[:1]}


def _is_plain(rule: rules.Rule) -> bool:
    """Whether it is a `where` all of whose lookups must match."""
    return isinstance(rule, rules.Where) and rule.condition.connector == Q.AND and not rule.condition.negated


def without_given(engine: Engine, policy: BoundPolicy, action: str) -> Engine:
    """Return an engine for the same principal, with only the `given` values that a receiver has to bring as well."""
    binding: list[Any] = list(filter(_is_plain, rule_effects.binding_rules(policy, action)))
    kept = {name for rule in binding for lookup in rule.condition.children for name in _given_names(lookup)}
    principal = copy.copy(engine.principal)
    principal.given = {name: value for name, value in principal.given.items() if name in kept}
    return Engine(principal, engine.holdings)


class _InAnyRequest(Coverage):
    """Takes it that the user brings whichever `given` values a policy's `require` asks for."""

    def matching(self, model: type[Model], condition: Q) -> Node:
        kept = [lookup for lookup in condition.children if not _given_names(lookup)]
        if len(kept) == len(condition.children) or (policy := registry.find(model)) is None:
            return super().matching(model, condition)
        required: list[Any] = [part for rule in policy.declared.require.values() for part in rules.conjuncts(rule)]
        is_required = any(_is_plain(rule) and rule.condition is condition for rule in required)
        return super().matching(model, Q(*kept) if is_required else condition)


def receiver_engine(principal: Principal, held: Holdings) -> Engine:
    """Return an engine for a user who is given something. They make no request, but will."""
    engine = Engine(principal, held)
    engine.coverage = _InAnyRequest(principal, held, engine.coverage.fetch, engine.holds)
    engine.planner = Planner(engine.coverage)
    return engine
