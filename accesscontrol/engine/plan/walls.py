"""Builds the nodes for which tenant a row is in, and for the wall that keeps a principal inside their own.

A tenant is a `Realm`, or a row of a model whose policy says `tenant = True`. A row with several parents is in the
tenant of each. Where one tenant lies inside another, a principal has to be a member of both.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import TYPE_CHECKING

from accesscontrol.engine.plan import nodes
from accesscontrol.engine.plan.nodes import FALSE, TRUE, Node, all_of, any_of, negate
from accesscontrol.engine.principal import RealmKey, TenantKey
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.hierarchy import REALM

if TYPE_CHECKING:
    from accesscontrol.engine.plan.from_holdings import Coverage

#: Gives a node for the rows of a tenant model.
OfTenant = Callable[[BoundPolicy], Node]


def in_tenant(coverage: Coverage, policy: BoundPolicy, of_tenant: OfTenant) -> Node:
    """A node for the rows whose nearest tenant, which may be the row itself, satisfies `of_tenant`."""
    return below_tenant(coverage, policy, of_tenant) if policy.tenant is None else of_tenant(policy.tenant)


def below_tenant(coverage: Coverage, policy: BoundPolicy, of_tenant: OfTenant) -> Node:
    """The same for the nearest tenant above the row. In a tree, a row that names none is in that of its parent."""

    def named(of: OfTenant) -> Node:
        return any_of(*(coverage.follow(hops, in_tenant(coverage, above, of)) for hops, above in policy.tenant_steps))

    node = named(of_tenant)
    if policy.tree is None or policy.declared.realm is not None or node is FALSE:
        return node
    names_none = negate(named(_any_row))
    return any_of(node, all_of(names_none, nodes.below(node, policy.tree, names_none)))


def _any_row(tenant: BoundPolicy) -> Node:
    return TRUE


def in_any_tenant(coverage: Coverage, policy: BoundPolicy) -> Node:
    """A node for the rows that are in some tenant."""
    return in_tenant(coverage, policy, _any_row)


def in_tenants(coverage: Coverage, policy: BoundPolicy, realms: Collection[RealmKey]) -> Node:
    """A node for the rows that are in one of these tenants, or in a tenant inside it."""

    def among(tenant: BoundPolicy) -> Node:
        return any_of(rows_named(tenant, realms), below_tenant(coverage, tenant, among))

    return in_tenant(coverage, policy, among)


def rows_named(tenant: BoundPolicy, realms: Collection[RealmKey]) -> Node:
    """A node for the rows of a tenant model that are among `realms`."""
    if tenant.label == REALM:
        return nodes.keys(tenant.key, (each for each in realms if not isinstance(each, TenantKey)))
    return nodes.keys(
        tenant.key, (each.key for each in realms if isinstance(each, TenantKey) and each.label == tenant.label)
    )


def _label(realm: RealmKey) -> str:
    return realm.label if isinstance(realm, TenantKey) else REALM


def inside(coverage: Coverage, policy: BoundPolicy, adding: bool = False) -> Node:
    """A node for the rows of a walled model that are inside the principal's wall, or with `adding` may be put there."""
    return all_of(reached(coverage, policy, adding), each_parent_inside(coverage, policy) if adding else TRUE)


def reached(coverage: Coverage, policy: BoundPolicy, adding: bool) -> Node:
    """A node for the rows of a walled model that the principal's memberships and confinement leave open.

    With `adding`, a tenant row of the project's own needs no membership, since a new one has no members yet.
    """
    principal = coverage.principal
    # A token says nothing of the tenants that lie in no realm.
    limits = [each for each in principal.confinements if each == principal.asked_realm or REALM in policy.tenant_labels]
    needs_no_membership = bool(limits) and principal.bypasses(policy)

    def admitted(tenant: BoundPolicy, unmet: list[RealmKey], is_new: bool = False) -> Node:
        here = [each for each in unmet if _label(each) == tenant.label]
        member = TRUE if needs_no_membership or is_new else rows_named(tenant, coverage.holdings.realms)
        if here:
            is_member = member is TRUE or here[0] in coverage.holdings.realms
            member = rows_named(tenant, here) if is_member and not is_new else FALSE
        return all_of(member, above(tenant, [each for each in unmet if each not in here]))

    def above(of: BoundPolicy, unmet: list[RealmKey]) -> Node:
        if not of.tenant_steps:
            return FALSE if unmet else TRUE
        node = below_tenant(coverage, of, lambda tenant: admitted(tenant, unmet))
        # A tenant that lies in no other is still not the one that the principal is confined to.
        is_optional = of.realm_optional and (of.tenant is None or not any(isinstance(it, TenantKey) for it in unmet))
        return any_of(node, negate(below_tenant(coverage, of, _any_row))) if is_optional else node

    if policy.tenant is None:
        return above(policy, limits)
    return admitted(policy.tenant, limits, adding and policy.tenant.label != REALM)


def each_parent_inside(coverage: Coverage, policy: BoundPolicy) -> Node:
    """One parent is enough to reach a row. To put it there, none may lie in a tenant of others."""
    steps = [((hop,), policy.find(hop.model)) for hop in policy.parents if len(policy.parents) > 1]
    return all_of(
        *(
            any_of(coverage.follow(hops, inside(coverage, above)), negate(coverage.follow(hops, TRUE)))
            for hops, above in steps
            if above.is_walled
        )
    )
