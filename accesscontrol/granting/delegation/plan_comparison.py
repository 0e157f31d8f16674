"""Decides whether one plan holds on every row in a scope, present and future, on which another plan does.

The delegation cap uses it to compare what is `given` with what is `held` by the user who grants.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from django.db.models import Model

from accesscontrol.engine.engine import Engine
from accesscontrol.engine.plan import nodes
from accesscontrol.engine.plan.nodes import FALSE, TRUE, And, Below, IsSet, Keys, Node, Or, Related, Stored
from accesscontrol.models import Realm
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
    if isinstance(given, Related) and isinstance(held, Related):
        return given.hop == held.hop and implies(given.part, held.part)
    return False


class Scopes:
    """Rows of one model, each standing for itself and all rows below it. No rows at all means everywhere."""

    def __init__(self, engine: Engine, rows: Sequence[Model] = ()) -> None:
        self.engine = engine
        self.rows = rows
        self.policy = registry.get(type(rows[0])) if rows else None
        self._verdicts: dict[Node, list[bool]] = {}

    def ways_from(self, policy: BoundPolicy) -> list[tuple[tuple[Hop, ...], bool]]:
        """Return each way from a row of `policy` up to these rows: its relations, and whether it ends in a tree."""
        if self.policy is None:
            return [((), False)]
        if self.policy.model is Realm:
            return [] if policy.realm is None else [(policy.realm, self.policy.is_tree)]
        # A row of a multi-table child also has below it what points to its parent class.
        return [
            (hops, above.is_tree)
            for hops, above in policy.lineage
            if above is self.policy or (self.policy in above.descendants and (hops or above.is_tree))
        ]

    def covers(self, policy: BoundPolicy, given: Node, held: Node) -> bool:
        """Whether `held` holds on every row of `policy` in these scopes on which `given` does."""
        if implies(given, held):
            return True
        ways = self.ways_from(policy)
        if self.policy is None or not ways:
            return not ways
        # Only `held` is simplified: a row that does not meet `given` today may do so tomorrow.
        return all(
            implies(case, self._simplify_in_scope(policy, rest, hops, index, below))
            for hops, is_tree in ways
            for case in _alternatives(given)
            for rest in [_remainder(case, held)]
            for index in range(len(self.rows))
            for below in ((False, True) if is_tree else (False,))
        )

    def _verdict(self, node: Node, index: int) -> Node:
        """Evaluate `node` on the row `self.rows[index]`, as `TRUE` or `FALSE`."""
        if node not in self._verdicts:
            self._verdicts[node] = self.engine.holds(node, self.rows)
        return TRUE if self._verdicts[node][index] else FALSE

    def _simplify_in_scope(
        self, policy: BoundPolicy, node: Node, hops: tuple[Hop, ...], index: int, below: bool
    ) -> Node:
        """Simplify `node` for a row whose `hops` lead to `self.rows[index]`, or with `below` to a row below that."""
        follow, realm = self.engine.coverage.follow, self.policy.realm if self.policy else None
        # What is in a scope is taken to be in its realm, even where each row names a realm of its own.
        if policy.realm and realm is not None and self._verdict(follow(realm, TRUE), index) is TRUE:
            node = _assume(node, policy.realm, lambda part: self._verdict(follow(realm, part), index))

        def descendant(part: Node, positive: bool) -> Node | None:
            if isinstance(part, Below) and self._verdict(nodes.any_of(part.part, part), index) is TRUE:
                return TRUE
            return part if isinstance(part, Related | Below) else None

        if below:
            return _assume(node, hops, lambda part: nodes.rewrite(part, descendant))
        return _assume(node, hops, lambda part: self._verdict(part, index))


def _alternatives(node: Node) -> tuple[Node, ...]:
    return node.parts if isinstance(node, Or) else (node,)


def _remainder(given: Node, held: Node) -> Node:
    """Return what is left of `held` on a row for which `given` holds."""

    def change(part: Node, positive: bool) -> Node | None:
        if implies(given, part):
            return TRUE
        return None if isinstance(part, And | Or) else part

    return nodes.rewrite(held, change)


def _assume(node: Node, hops: tuple[Hop, ...], evaluate: Callable[[Node], Node]) -> Node:
    """Replace what `node` says of the row at the end of `hops` with what `evaluate` makes of it."""
    if not hops:
        return evaluate(node)
    hop = hops[0]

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
