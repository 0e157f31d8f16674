"""Builds the nodes for which audit events a tenant or a role covers.

What counts is the tenants and the parent rows that an event's target had when the event was written. These are the
event's place, which is stored as `AuditScope` rows.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from accesscontrol.engine.holdings.loading import HeldRole
from accesscontrol.engine.plan import nodes, walls
from accesscontrol.engine.plan.nodes import FALSE, TRUE, IsSet, Node, all_of, any_of, negate
from accesscontrol.models import AuditEvent
from accesscontrol.models.migrating import missing_columns
from accesscontrol.models.records import primary_database
from accesscontrol.models.row_keys import key_column
from accesscontrol.models.trail import NOWHERE, AuditScope
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.lookups.paths import Hop, get_field
from accesscontrol.policy.registry import registry

if TYPE_CHECKING:
    from accesscontrol.engine.plan.from_holdings import Coverage

Kind = AuditScope.Kind

_PLACE = get_field(AuditEvent, "place")
_SCOPES = Hop(_PLACE, AuditScope, get_field(AuditScope, "place"), forward=False, many=True)
_HAS_PLACE = IsSet(_PLACE)
_TARGET_EXISTS = nodes.keys(get_field(AuditEvent, "target_deleted"), [False])


def has_place(policy: BoundPolicy) -> bool:
    """Whether the model is `AuditEvent` and its `place` column exists, which it may not in a data migration."""
    return policy.model is AuditEvent and missing_columns.has_column(_PLACE, primary_database())


def _scope(coverage: Coverage, kinds: Iterable[Kind], node: Node = TRUE) -> Node:
    """The event's place has a scope of one of these kinds for which `node` holds."""
    return coverage.follow((_SCOPES,), all_of(nodes.keys(get_field(AuditScope, "kind"), map(int, kinds)), node))


def wall(coverage: Coverage, policy: BoundPolicy, unbound: Node) -> Node:
    """A node for the events that were in one of the principal's tenants, or in none and name nobody from another.

    `unbound` says which events about no particular row the principal may reach.
    """
    tenants = [each for each in registry if each.tenant is each]
    mine = any_of(*(_points_to(coverage, AuditScope, each, walls.inside(coverage, each)) for each in tenants))
    targets = [target for target in registry if not target.has_target]
    unwalled = [
        target for target in targets if not target.is_global and (not target.is_walled or target.realm_optional)
    ]
    inside_now = any_of(unbound, all_of(_TARGET_EXISTS, coverage.through_target(policy, coverage.wall)))
    shared = all_of(coverage.of_type(policy, unwalled), negate(coverage.keyless(policy)))
    in_no_realm = any_of(nodes.keys(_PLACE, [NOWHERE]), _scope(coverage, [Kind.NO_REALM]))
    no_outsiders = any_of(negate(_scope(coverage, [Kind.PEOPLE], negate(mine))), _may_see_all_people(coverage))
    return any_of(
        _scope(coverage, [Kind.REALM], mine),
        all_of(in_no_realm, no_outsiders, any_of(shared, inside_now)),
        all_of(negate(_HAS_PLACE), inside_now),
    )


def _may_see_all_people(coverage: Coverage) -> Node:
    """A node for the events that may name members of any realm.

    That is all of them for a principal who holds `escalate` everywhere, and else those in the scope of one of their
    assignments. It is none for a principal who is confined to a realm.
    """
    if coverage.principal.realm_id is not None:
        return FALSE
    scoped = [held for held in coverage.holdings.assigned if held.content_type is not None]
    return any_of(coverage.escalation(None), *(_placed_in(coverage, held) for held in scoped))


def scope(coverage: Coverage, held: HeldRole, current_scope: Node) -> Node:
    """A node for the events whose target was in the scope of these assignments.

    Events that have no place fall back on `current_scope`, which says that the target is in that scope now.
    """
    return any_of(_placed_in(coverage, held), all_of(negate(_HAS_PLACE), _TARGET_EXISTS, current_scope))


def _placed_in(coverage: Coverage, held: HeldRole) -> Node:
    found = []
    for top in registry:
        if not top.has_target and coverage.type_of(top.model) == held.content_type:
            assigned = coverage.assigned(held, top.key)
            own, above = (_points_to(coverage, model, top, assigned) for model in (AuditEvent, AuditScope))
            found += [all_of(own, _TARGET_EXISTS), _scope(coverage, [Kind.ABOVE, Kind.REALM], above)]
    return any_of(*found)


def _points_to(coverage: Coverage, model: type[AuditEvent | AuditScope], top: BoundPolicy, node: Node) -> Node:
    """A node for the rows of `model` that point to a row of the policy `top` which satisfies `node`."""
    hop = Hop(get_field(model, key_column(top.key)), top.model, top.key)
    kind = nodes.keys(get_field(model, "content_type"), [coverage.type_of(top.model)])
    return all_of(kind, coverage.follow((hop,), node))
