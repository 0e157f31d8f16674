"""Builds the nodes for the roles, grants and restrictions that belong to a tenant without being on one of its rows.

They are a tenant's own roles, what those hold on whole models, and the grants that are limited to a tenant.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING, Any

from django.db.models import Model

from accesscontrol.engine.plan import nodes, walls
from accesscontrol.engine.plan.nodes import FALSE, TRUE, IsSet, Keys, Node, all_of, any_of, negate
from accesscontrol.engine.principal import RealmKey
from accesscontrol.models import Grant, Role
from accesscontrol.models.roles import tenant_columns_exist
from accesscontrol.models.row_keys import canonical_text, to_stored
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.lookups.paths import get_field, relation_path
from accesscontrol.policy.registry import registry

if TYPE_CHECKING:
    from accesscontrol.engine.plan.from_holdings import Coverage


def of_tenant(coverage: Coverage, policy: BoundPolicy, wanted: walls.OfTenant) -> Node:
    """A node for the rows of `policy` that belong to a tenant which satisfies `wanted`."""
    if not policy.may_belong_to_tenant or not tenant_columns_exist():
        return FALSE
    if policy.model is Role:
        return _naming(coverage, Role, wanted)
    by_role = _naming(coverage, Role, wanted) if coverage.holdings.tenant_roles_exist else FALSE
    by_role = coverage.follow(relation_path(policy.model, "role"), by_role)
    if policy.model is not Grant:
        return by_role
    return any_of(_naming(coverage, Grant, wanted), all_of(coverage.keyless(policy), by_role))


def of_no_tenant(coverage: Coverage, policy: BoundPolicy) -> Node:
    """A node for the rows that belong to no tenant. For roles and restrictions, that is all until a tenant has one."""
    owned = IsSet(get_field(Role, "tenant_type")) if coverage.holdings.tenant_roles_exist else FALSE
    if not policy.may_belong_to_tenant or not tenant_columns_exist():
        return TRUE
    if policy.model is Role:
        return negate(owned)
    own = IsSet(get_field(Grant, "tenant_type")) if policy.model is Grant else FALSE
    return negate(any_of(own, coverage.follow(relation_path(policy.model, "role"), owned)))


def limited_to_others(coverage: Coverage, realms: Collection[RealmKey]) -> Node:
    """A node for the grants that are limited to a tenant which is none of these."""
    among = _naming(coverage, Grant, lambda tenant: walls.rows_named(tenant, realms))
    return all_of(IsSet(get_field(Grant, "tenant_type")), negate(among)) if tenant_columns_exist() else FALSE


def _naming(coverage: Coverage, model: type[Model], wanted: walls.OfTenant) -> Node:
    """A node for the rows of `model` whose own columns name a tenant that satisfies `wanted`."""
    found = []
    for tenant in (each for each in registry if each.tenant is each):
        node = coverage.without_notes(wanted(tenant))
        texts = (canonical_text(to_stored(tenant.key, key)) for key in _keys(coverage, tenant, node))
        kind = nodes.keys(get_field(model, "tenant_type"), [coverage.type_of(tenant.model)])
        found.append(all_of(kind, TRUE if node is TRUE else nodes.keys(get_field(model, "tenant_key"), texts)))
    return any_of(*found)


def _keys(coverage: Coverage, tenant: BoundPolicy, node: Node) -> Iterable[Any]:
    """The keys of the tenants that satisfy a node. They are listed, since SQL cannot compare them with text."""
    if node is TRUE or node is FALSE:
        return ()
    parts: Any = node.parts if isinstance(node, nodes.And) else (node,)
    if all(isinstance(part, Keys) and part.column == tenant.key for part in parts):
        return frozenset.intersection(*(part.values for part in parts))
    if (tenant, node) not in coverage.tenant_keys:
        coverage.tenant_keys[tenant, node] = list(coverage.fetch(tenant.model, tenant.key, node))
    return coverage.tenant_keys[tenant, node]
