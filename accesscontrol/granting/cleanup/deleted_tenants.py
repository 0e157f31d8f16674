"""Finds and deletes the roles and grants of tenants that are gone, so that a reused key inherits nothing."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

from django.db.models import Q, QuerySet

from accesscontrol import bypass
from accesscontrol.batching import chunks
from accesscontrol.granting import storage
from accesscontrol.models import Grant, Role
from accesscontrol.models.records import content_type_id, primary_database
from accesscontrol.models.roles import tenant_columns_exist
from accesscontrol.models.row_keys import canonical_text
from accesscontrol.models.tenants import HAS_TENANT, load_tenant, of_tenant, policy_and_keys
from accesscontrol.policy.bound import BoundPolicy


def belonging(tenants: Q) -> list[QuerySet[Any]]:
    """The grants and the roles that this filter on the tenant columns matches."""
    models = (Grant, Role) if tenant_columns_exist() else ()
    return [model.objects.using(primary_database()).filter(tenants) for model in models]


@bypass.unenforced
def delete(rows: QuerySet[Any]) -> int:
    """Delete these grants or roles, and return how many there were."""
    return storage.delete(rows) if rows.model is Grant else rows.delete()[1].get(Role._meta.label, 0)


def clean_up(policy: BoundPolicy, keys: Iterable[Any]) -> None:
    """Delete what belongs to the policy's rows with these stored keys, if they were tenants."""
    for batch in chunks([canonical_text(key) for key in keys] if policy.tenant is policy else []):
        for rows in belonging(Q(tenant_type=content_type_id(policy.model), tenant_key__in=batch)):
            delete(rows)


def orphans() -> Iterator[QuerySet[Any]]:
    """Yield the grants and roles of tenants that were deleted without the ORM."""
    for rows in belonging(HAS_TENANT):
        for tenant in list(rows.order_by().values_list("tenant_type", "tenant_key").distinct()):
            # A model that has lost `tenant = True` may get it back, and until then they give nothing.
            if policy_and_keys(tenant)[0] is not None and load_tenant(tenant) is None:
                yield rows.filter(of_tenant(tenant))
