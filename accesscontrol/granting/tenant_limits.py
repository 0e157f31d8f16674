"""Keeps a tenant's roles, and the grants that are limited to a tenant, inside that tenant.

Elsewhere they would give nothing, so storing them there is a mistake. Each function raises `InvalidInput` for it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from django.contrib.auth.models import AnonymousUser
from django.db.models import Model
from django.utils.translation import gettext as _

from accesscontrol.engine.engine import Engine
from accesscontrol.engine.holdings.loading import Holdings
from accesscontrol.engine.principal import Principal
from accesscontrol.exceptions import InvalidInput
from accesscontrol.granting import record_targets
from accesscontrol.models import Assignment
from accesscontrol.models.tenants import TenantId, policy_and_keys, stored_tenant
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.registry import registry


def require_inside(records: Sequence[Any]) -> None:
    """Check unsaved grants, assignments or restrictions of one model."""
    of_roles = record_targets.tenants_of_roles(record.role_id for record in records)
    for group in record_targets.group_similar(records, by_role=True):
        first = group[0]
        own, of_role = getattr(first, "tenant_id", None), of_roles.get(first.role_id)
        if own is not None:
            stored_tenant(own)
        if own is not None and of_role not in (None, own):
            raise _elsewhere()
        if (tenant := own or of_role) is None:
            continue
        if (rows := record_targets.rows_of(group)) is not None:
            if rows and not all(are_inside(tenant, rows)):
                raise _elsewhere()
        elif isinstance(first, Assignment):
            raise _elsewhere()
        elif (policy := record_targets.policy_of(first)) is not None and not reaches(tenant, policy, own is None):
            message = _("The %(things)s are not kept per tenant, so this would have no effect.")
            raise InvalidInput(message % {"things": policy.model._meta.verbose_name_plural}, "on")


def are_inside(tenant: TenantId, rows: Sequence[Model]) -> list[bool]:
    """For each of some rows of one model, whether it is this tenant or lies in it."""
    nobody = Engine(Principal(AnonymousUser()), Holdings())
    return nobody.holds(nobody.coverage.in_tenant(registry.get(type(rows[0])), tenant), rows)


def reaches(tenant: TenantId, policy: BoundPolicy, by_role: bool) -> bool:
    """Whether rows of the policy's model can lie in this tenant. `by_role` adds our records about it."""
    kind, _keys = policy_and_keys(tenant)
    is_record = policy.has_target or policy.may_belong_to_tenant
    return kind is not None and (kind.label in policy.tenant_labels or (by_role and is_record))


def role_cannot_move() -> InvalidInput:
    """Return the error for changing a role's tenant, which would move all that it gives."""
    return InvalidInput(_("A role stays with the tenant that it was made for. Make another one."), "tenant")


def _elsewhere() -> InvalidInput:
    return InvalidInput(_("This role belongs to one tenant, and can be used only there."), "role")
