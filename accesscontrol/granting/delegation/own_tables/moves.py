"""Applies the delegation cap to where a row is put: below a role of its writer, or in several tenants."""

from __future__ import annotations

import copy

from django.db.models import Model

from accesscontrol.engine import write_checks
from accesscontrol.engine.denial_messages import denial
from accesscontrol.engine.engine import Engine
from accesscontrol.engine.holdings.loading import RULE
from accesscontrol.engine.plan import walls
from accesscontrol.engine.plan.nodes import Node, all_of, any_of
from accesscontrol.engine.plan.unsaved_rows import as_new_row, before_saving
from accesscontrol.engine.principal import RealmKey
from accesscontrol.granting.delegation.cap import Cap
from accesscontrol.granting.delegation.realm_isolation import in_realms, realms_of
from accesscontrol.models import Assignment
from accesscontrol.models.records import unsaved_record_on
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.hierarchy import REALM, Step
from accesscontrol.policy.registry import registry


def check_place(sender: type[Model], engine: Engine, old: Model | None, new: Model | None, **kwargs: object) -> None:
    """Raise `AccessDenied` unless the principal may create or move the row here. It receives `write_allowed`."""
    policy = registry.find(sender)
    if new is None or policy is None or policy.is_ours or not engine.principal.signed_in:
        return
    if old is not None and not write_checks.changed_fields(old, new, policy.placement):
        return
    if len(policy.parents) > 1:
        _check_tenants_of_parents(engine, policy, new)
    if old is not None and registry.member_rules:
        _check_roles_gained(engine, policy, old, new)


def _check_tenants_of_parents(engine: Engine, policy: BoundPolicy, row: Model) -> None:
    """Parents in different tenants put the row in each, so each has to allow `add` by itself."""
    parents = [hop for hop in policy.parents if getattr(row, hop.local.attname) is not None]
    steps: list[Step] = [((hop,), above) for hop in parents if (above := policy.find(hop.model)).is_walled]
    if len(steps) < 2:
        return
    shared = any_of(*(_all_in(engine, steps, realm) for realm in engine.holdings.realms))
    if engine.holds(shared, [row])[0]:
        return
    adding = before_saving(as_new_row(engine.plan(type(row), "add").node))
    if not all(engine.holds(adding, [_only_below(row, policy, step) for step in steps])):
        raise denial(engine.principal, "add", model=type(row))


def _all_in(engine: Engine, steps: list[Step], realm: RealmKey) -> Node:
    """Return the node for the rows with one parent directly in this tenant, and none outside it."""
    follow = engine.coverage.follow
    directly = (follow(hops, in_realms(engine, above, [realm])) for hops, above in steps)
    inside = (follow(hops, walls.in_tenants(engine.coverage, above, [realm])) for hops, above in steps)
    return all_of(any_of(*directly), *inside)


def _only_below(row: Model, policy: BoundPolicy, step: Step) -> Model:
    alone = copy.copy(row)
    vars(alone).update({hop.local.attname: None for hop in policy.parents if (hop,) != step[0]})
    return alone


def _check_roles_gained(engine: Engine, policy: BoundPolicy, old: Model, new: Model) -> None:
    """A role that comes to cover the row counts as assigned on it, where the principal could have made the place.

    That goes for their roles by rule, and for all of their roles once the row leaves a tenant of the project's own.
    """
    coverage, holdings = engine.coverage, engine.holdings

    def is_new(node: Node) -> bool:
        return engine.holds(node, [old, new]) == [False, True]

    sources = [held for held in holdings.assigned if held.holder == RULE or policy.tenant_labels - {REALM}]
    found = [held for held in sources if is_new(coverage.scope(held, policy))]
    if holdings.expires is None:
        # The same role, held for good in both places, is nothing new.
        found = [held for held in found if is_new(coverage.role(held.role, policy))]
    if any(held.holder != RULE for held in found) and realms_of([old]) == realms_of([new]):
        found = [held for held in found if held.holder == RULE]
    gained = {held.role for held in found}
    records = [unsaved_record_on(Assignment, policy, old) for _ in gained]
    for record, role in zip(records, gained, strict=True):
        record.role_id = role
    Cap(engine).check_give(records, to_self=True)
