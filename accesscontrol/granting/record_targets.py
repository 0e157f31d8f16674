"""Finds the model, the rows and the tenant that grants, assignments and restrictions apply to."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

from django.db import router
from django.db.models import Model

from accesscontrol.batching import chunks
from accesscontrol.models import Assignment, Grant, Role
from accesscontrol.models.records import content_type_id, primary_database
from accesscontrol.models.row_keys import from_stored, key_column, to_stored
from accesscontrol.models.tenants import HAS_TENANT, TENANT_COLUMNS, TenantId, policy_and_keys
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.registry import registry

_GROUPED_BY = ("content_type_id", "mask", "field", "permission", "condition", "expires", "tenant_id")


def policy_of(record: Any) -> BoundPolicy | None:
    """Return the policy of the model that the record is on, or None if it is on no model that has one."""
    model = record.target_model
    return None if model is None else registry.find(model)


def tenants_of_roles(roles: Iterable[int | None], using: str | None = None) -> dict[int | None, TenantId]:
    """Return the tenant of each of these roles that belongs to one."""
    stored = Role.objects.using(using or primary_database()).filter(HAS_TENANT, pk__in=set(filter(None, roles)))
    return {role: (kind, key) for role, kind, key in stored.values_list("pk", *TENANT_COLUMNS)}


def on_tenant(role: int, tenant: TenantId | None, **columns: Any) -> Assignment:
    """Return an unsaved assignment of the role on this tenant; with None, everywhere."""
    policy, keys = (None, []) if tenant is None else policy_and_keys(tenant)
    if policy is not None and keys:
        columns |= {
            "content_type_id": content_type_id(policy.model),
            key_column(policy.key): to_stored(policy.key, keys[0]),
        }
    return Assignment(role_id=role, **columns)


def group_similar(records: Iterable[Any], by_role: bool = False) -> list[list[Any]]:
    """Group the records that give the same access, and differ only in their row or holder.

    With `by_role`, grants to different roles are kept apart.
    """
    groups = defaultdict(list)
    for record in records:
        role = None if isinstance(record, Grant) and not by_role else record.role_id
        keyless = getattr(record, "key", None) is None
        groups[repr([role, keyless, *(getattr(record, name, None) for name in _GROUPED_BY)])].append(record)
    return list(groups.values())


def rows_of(group: Sequence[Any]) -> list[Model] | None:
    """Load the rows that a group of similar records is on. Returns None if it is on no row in particular."""
    if getattr(group[0], "key", None) is None:
        return None
    if (policy := policy_of(group[0])) is None:
        return []
    stored = policy.model._base_manager.using(router.db_for_write(policy.model))
    keys = list({from_stored(policy.key, record.key) for record in group})
    return [row for batch in chunks(keys) for row in stored.filter(pk__in=batch)]
