"""Builds the nodes for the rows on which a user holds all that they would give, with all that it opens."""

from __future__ import annotations

from collections.abc import Sequence

from django.db.models import Model

from accesscontrol.engine.engine import Engine
from accesscontrol.engine.plan import walls
from accesscontrol.engine.plan.nodes import FALSE, TRUE, And, Node, all_of, any_of
from accesscontrol.granting.delegation import rule_effects
from accesscontrol.granting.delegation.plan_comparison import own_plan
from accesscontrol.models.row_keys import key_column, to_stored
from accesscontrol.policy import rules
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.lookups.paths import get_field
from accesscontrol.policy.registry import registry


def fully_held(engine: Engine, policy: BoundPolicy, action: str, field: str | None) -> Node:
    """Return the plan node for the rows on which the principal has all that a grant of the action would give."""
    node = all_of(own_plan(engine, policy, action), unrestricted(engine, policy, action))
    if action == "add":
        node = _under_any_parents(engine, policy, node)
    if field is not None and field in policy.own_protected:
        return all_of(node, engine.planner.own_field(policy, action, get_field(policy.model, field)))
    for use in (use for use in rule_effects.opened_by(policy, action) if not engine.principal.bypasses(use.policy)):
        # Holding the action by some other rule, as an owner does, does not satisfy a `granted` elsewhere.
        same = engine.coverage.granted(policy, action) if isinstance(use.rule, rules.Granted) else TRUE
        free = unrestricted(engine, use.policy, use.action)
        if use.rule.on is not None:
            node = all_of(node, same, TRUE if free is TRUE else FALSE)
        else:
            opened = own_plan(engine, policy, use.action) if use.decides else FALSE
            node = all_of(node, free, any_of(same, opened))
    return all_of(node, unrestricted_indirectly(engine, policy, action))


def _under_any_parents(engine: Engine, policy: BoundPolicy, node: Node) -> Node:
    """Leave out that a new row's other parents must be in one's own tenants, which binds the receiver as well."""
    each = walls.each_parent_inside(engine.coverage, policy)
    parts = each.parts if isinstance(each, And) else (each,)
    if each is TRUE or not isinstance(node, And) or not set(parts) <= set(node.parts):
        return node
    return all_of(walls.reached(engine.coverage, policy, True), *(part for part in node.parts if part not in parts))


def unrestricted_indirectly(engine: Engine, policy: BoundPolicy, action: str) -> Node:
    """Return the rows on which no restriction denies the principal what the action allows through `may` rules."""
    limits = [
        (unrestricted(engine, use.policy, use.action), same_row)
        for use, same_row in rule_effects.opened_indirectly(policy, action)
    ]
    return all_of(*(free if same_row or free is TRUE else FALSE for free, same_row in limits))


def in_own_realms(engine: Engine, policy: BoundPolicy, action: str) -> Node:
    """Return the rows that no wall keeps from the principal."""
    return (
        TRUE
        if engine.principal.realm_id is None and engine.principal.bypasses(policy)
        else engine.coverage.wall(policy)
    )


def unrestricted(engine: Engine, policy: BoundPolicy, action: str) -> Node:
    """Return the rows on which no restriction, and no lack of a required Django permission, denies the action."""
    names = () if engine.principal.bypasses(policy) else rule_effects.with_list(action)
    limits = (engine.coverage.restrictions, engine.coverage.required_permission)
    return all_of(*(limit(policy, name) for name in names for limit in limits))


def holds_records(engine: Engine, policy: BoundPolicy, action: str, scope: Sequence[Model]) -> bool:
    """Whether the action is held on every grant, assignment or audit event that is about a row in the scope."""
    coverage, top = engine.coverage, registry.get(type(scope[0]))
    node = _plainly_granted(engine, policy, action, policy)
    type_id, column = coverage.type_of(top.model), key_column(top.key)
    about = [policy.model(content_type_id=type_id, **{column: to_stored(top.key, row.pk)}) for row in scope]
    return unrestricted(engine, policy, action) is TRUE and all(
        engine.holds(all_of(node, coverage.wall(policy)), about)
    )


def holds_for_tenants(engine: Engine, policy: BoundPolicy, action: str, scope: Sequence[Model]) -> bool:
    """Whether the action is held on every role or restriction that belongs to a tenant in the scope."""
    top = registry.get(type(scope[0]))
    node = all_of(_plainly_granted(engine, policy, action, top), engine.coverage.wall(top))
    return unrestricted(engine, policy, action) is TRUE and all(engine.holds(node, scope))


def _plainly_granted(engine: Engine, policy: BoundPolicy, action: str, rows: BoundPolicy) -> Node:
    """Return the node for where, among `rows`, a grant of the action on the whole of `policy` counts.

    One record stands for all the others, which only a grant without a condition treats alike.
    """
    coverage = engine.coverage
    plain = [
        coverage.holder(held.holder, rows)
        for held in engine.holdings.grants.get(coverage.type_of(policy.model), ())
        if held.wide
        and held.condition is None
        and not held.field
        and not held.tenant
        and held.mask & policy.bit(action)
    ]
    return TRUE if coverage.granted(policy, action) is TRUE else any_of(*plain)
