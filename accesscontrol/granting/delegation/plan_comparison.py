"""Decides whether one plan holds on every row in a scope, present and future, on which another plan does.

The delegation cap uses it to compare what is `given` with what is `held` by the user who grants.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from django.db.models import Model

from accesscontrol.engine.engine import Engine
from accesscontrol.engine.plan import nodes, walls
from accesscontrol.engine.plan.nodes import FALSE, TRUE, And, Below, IsSet, Keys, Node, Not, Or, Related, Stored
from accesscontrol.granting.delegation.passing_access import Until, all_along, by_the_clock
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.lookups.paths import Hop, get_field
from accesscontrol.policy.registry import registry


def own_plan(engine: Engine, policy: BoundPolicy, action: str, field: str | None = None) -> Node:
    """Return the plan node by this policy alone, since its grants give nothing on the rows of a child's policy."""
    if not policy.children:
        return engine.plan(policy.model, action, field).node
    extra = TRUE if field is None else engine.planner.own_field(policy, action, get_field(policy.model, field))
    return nodes.all_of(engine.planner.own_decision(policy, action), extra)


def implies(given: Node, held: Node) -> bool:
    """True only if `held` surely holds wherever `given` does. It compares structure, so it may miss a subtle case."""
    if held is TRUE or given is FALSE or given == held:
        return True
    if isinstance(held, And):
        return all(implies(given, part) for part in held.parts)
    if isinstance(given, Or):
        return all(implies(part, held) for part in given.parts)
    if isinstance(held, Or) and any(implies(given, part) for part in held.parts):
        return True
    if isinstance(given, And):
        return any(implies(part, held) for part in given.parts)
    if isinstance(given, Keys) and isinstance(held, Keys):
        return given.column == held.column and given.values <= held.values
    if isinstance(given, Related | Below) and isinstance(held, Related | Below):
        return replace(given, part=held.part) == held and implies(given.part, held.part)
    return isinstance(given, Not) and isinstance(held, Not) and implies(held.part, given.part)


class _Climb(NamedTuple):
    """A step from a row to any row above it in its tree."""

    hop: Hop
    #: Nodes that do not hold for the row from which it starts.
    unless: tuple[Node, ...] = ()


#: The steps from a row to one above it.
_Way = tuple[Hop | _Climb, ...]


class Scopes:
    """Rows of one model, each standing for itself and all rows below it. No rows at all means everywhere."""

    def __init__(self, engine: Engine, rows: Sequence[Model] = ()) -> None:
        self.engine = engine
        self.rows = rows
        self.policy = registry.get(type(rows[0])) if rows else None
        self._verdicts: dict[Node, list[bool]] = {}

    def _ways_from(
        self, policy: BoundPolicy, start: _Way = (), leaves_tenant: bool = False
    ) -> Iterator[tuple[_Way, bool]]:
        """Yield each way from a row of `policy` up to these rows, and whether it leads out of a tenant."""
        outside = leaves_tenant or policy.tenant is not None
        climbed = [] if policy.tree is None else [((*start, _Climb(policy.tree)), outside)]
        for way, has_left in [(start, leaves_tenant), *climbed]:
            # A row of a multi-table child also has below it what points to its parent class.
            same_row = self.policy in (*policy.descendants, policy.tenant) and bool(way or policy.tree)
            if policy is self.policy or same_row:
                yield way, has_left
            for hops, above in dict.fromkeys([*policy.parent_steps, *policy.tenant_steps]):
                yield from self._ways_from(above, way + hops, outside)

    def covers(self, policy: BoundPolicy, given: Node, held: Node, until: Until) -> bool:
        """Whether, up to `until`, `held` holds on every row of `policy` in these scopes on which `given` does."""
        given, held = by_the_clock(given), by_the_clock(held)
        if implies(given, held):
            return True
        if self.policy is None:
            return False
        # Only `held` is simplified: a row that does not meet `given` today may do so tomorrow.
        return all(
            implies(case, left) or (not leaves_tenant and self._covers_in_tenant(policy, case, left, index))
            for way, leaves_tenant in self._ways_from(policy)
            for case in _alternatives(given)
            for rest in [all_along(_remainder(case, held), until)]
            for index in range(len(self.rows))
            for left in [_assume(rest, way, partial(self._verdict, index=index))]
        )

    def _verdict(self, node: Node, index: int) -> Node:
        """Evaluate `node` on the row `self.rows[index]`, as `TRUE` or `FALSE`."""
        if node not in self._verdicts:
            self._verdicts[node] = self.engine.holds(node, self.rows)
        return TRUE if self._verdicts[node][index] else FALSE

    def _covers_in_tenant(self, policy: BoundPolicy, given: Node, held: Node, index: int) -> bool:
        """What is in a scope is taken to be in its tenant, even where each row names a tenant of its own."""
        ways = [(way, tenant) for way, tenant in self._ways_to_tenant(policy) if self._is_in(tenant, TRUE, index)]
        return bool(ways) and all(
            implies(given, _assume(held, way, partial(self._of_tenant, tenant, index))) for way, tenant in ways
        )

    def _ways_to_tenant(self, policy: BoundPolicy) -> list[tuple[_Way, BoundPolicy]]:
        """Return each way from a row to its nearest tenant, as `walls.in_tenant` goes, and that tenant's policy."""
        if policy.tenant is not None:
            return [((), policy.tenant)]
        coverage, steps = self.engine.coverage, policy.tenant_steps
        ways = [(hops + way, tenant) for hops, above in steps for way, tenant in self._ways_to_tenant(above)]
        named = nodes.any_of(*(coverage.follow(hops, walls.in_any_tenant(coverage, above)) for hops, above in steps))
        if policy.tree is None or policy.declared.realm is not None or named is TRUE:
            return ways
        return ways + [((_Climb(policy.tree, _alternatives(named)), *way), tenant) for way, tenant in ways]

    def _is_in(self, tenant: BoundPolicy, node: Node, index: int) -> bool:
        """Whether `self.rows[index]` is in a tenant of this model for which `node` holds."""
        top = registry.get(type(self.rows[0]))
        inside = walls.in_tenant(self.engine.coverage, top, lambda each: node if each is tenant else FALSE)
        return self._verdict(inside, index) is TRUE

    def _of_tenant(self, tenant: BoundPolicy, index: int, node: Node) -> Node:
        """Evaluate `node` on the tenant of `self.rows[index]`. It stays as it is if the row has two that disagree."""
        if not self._is_in(tenant, node, index):
            return FALSE
        several = len(registry.get(type(self.rows[0])).tenant_paths) > 1
        return node if several and self._is_in(tenant, nodes.negate(node), index) else TRUE


def _alternatives(node: Node) -> tuple[Node, ...]:
    return node.parts if isinstance(node, Or) else (node,)


def lasting(given: Node, held: Node, until: Until) -> Node:
    """Narrow `held` to the rows for which it goes on holding up to `until`, or for as long as `given` does."""
    if not held.volatile:
        return held
    held = by_the_clock(held)
    return nodes.all_of(held, all_along(_remainder(by_the_clock(given), held), until))


def _remainder(given: Node, held: Node) -> Node:
    """Return what is left of `held` on a row for which `given` holds."""

    def change(part: Node, positive: bool) -> Node | None:
        if implies(given, part):
            return TRUE
        return None if isinstance(part, And | Or) else part

    return nodes.rewrite(held, change)


def _assume(node: Node, hops: _Way, evaluate: Callable[[Node], Node]) -> Node:
    """Replace what `node` says of the row at the end of `hops` with what `evaluate` makes of it."""
    if not hops:
        return evaluate(node)
    hop = hops[0]
    if isinstance(hop, _Climb):
        return _assume_above(node, hop, hops[1:], evaluate)

    def change(part: Node, positive: bool) -> Node | None:
        if isinstance(part, IsSet) and part.column == hop.local:
            return TRUE
        if isinstance(part, Keys | Stored) and part.column == hop.local:
            inner = _assume(replace(part, column=hop.remote), hops[1:], evaluate)
        elif isinstance(part, Related) and part.hop == hop:
            inner = _assume(part.part, hops[1:], evaluate)
        else:
            return part if isinstance(part, Related | Below) else None
        return inner if inner is TRUE else nodes.related(hop, inner)

    return nodes.rewrite(node, change)


def _assume_above(node: Node, climb: _Climb, rest: _Way, evaluate: Callable[[Node], Node]) -> Node:
    """The same for a way that starts up a tree. Nothing is known of the rows in between."""

    def change(part: Node, positive: bool) -> Node | None:
        if part in climb.unless:
            return FALSE
        if isinstance(part, Below) and part.hop == climb.hop:
            return TRUE if _assume(nodes.any_of(part.part, part), rest, evaluate) is TRUE else part
        return part if isinstance(part, Related | Below) else None

    return nodes.rewrite(node, change)
