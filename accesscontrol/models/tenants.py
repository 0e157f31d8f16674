"""How a role or a grant names the tenant that it belongs to: a `Realm`, or a row whose policy has `tenant = True`."""

from __future__ import annotations

from typing import Any

from django.contrib.contenttypes.models import ContentType
from django.db import models, router
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from accesscontrol import bypass, internals
from accesscontrol.exceptions import InvalidInput
from accesscontrol.models import row_keys
from accesscontrol.models.fields import ExactTextField, cascade
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.registry import registry

#: A tenant as it is stored: its `tenant_type_id` and `tenant_key`.
TenantId = tuple[int, str]

TENANT_COLUMNS = ("tenant_type_id", "tenant_key")
NO_TENANT = models.Q(tenant_type__isnull=True, tenant_key__isnull=True)
HAS_TENANT = models.Q(tenant_type__isnull=False, tenant_key__isnull=False)


def tenant_id(row: Any) -> TenantId:
    """The stored form of a tenant. Raises `InvalidInput` for an unsaved row, or one that is no tenant."""
    row = internals.unwrap(row)
    policy = registry.find(type(row)) if isinstance(row, models.Model) and row.pk is not None else None
    if policy is None or policy.tenant is None:
        message = gettext("A tenant is a saved Realm, or a row whose policy has tenant = True, not %(given).100r.")
        raise InvalidInput(message % {"given": row}, "tenant")
    return tenant_id_for(policy.tenant, getattr(row, policy.tenant.key.attname))


def tenant_id_for(policy: BoundPolicy, key: Any) -> TenantId:
    """The same, from the policy of a tenant model and a primary key."""
    # Imported late, since records point to roles.
    from accesscontrol.models.records import content_type_id

    if len(text := row_keys.canonical_text(row_keys.to_stored(policy.key, key))) > row_keys.MAX_KEY_LENGTH:
        raise InvalidInput(gettext("A key may have at most 255 characters, or 63 bits."), "tenant")
    return content_type_id(policy.model), text


def policy_and_keys(tenant: TenantId) -> tuple[BoundPolicy | None, list[Any]]:
    """The tenant's policy and, in a list, its primary key. None and no key if its model has no tenants any more."""
    from accesscontrol.models.records import model_of

    policy = None if (model := model_of(tenant[0])) is None else registry.find(model)
    if policy is None or policy.tenant is not policy or policy.model is not model:
        return None, []
    return policy, row_keys.all_from_text(policy.key, [tenant[1]])


def load_tenant(tenant: TenantId) -> models.Model | None:
    """Fetch the tenant, whether or not it is hidden. None if it is gone."""
    return bypass.unenforced(_fetch)(tenant)


def _fetch(tenant: TenantId) -> models.Model | None:
    policy, keys = policy_and_keys(tenant)
    if policy is None:
        return None
    return policy.model._base_manager.using(router.db_for_write(policy.model)).filter(pk__in=keys).first()


def stored_tenant(tenant: TenantId) -> models.Model:
    """`load_tenant`, but it raises `InvalidInput` if the tenant is gone."""
    if (found := load_tenant(tenant)) is None:
        raise InvalidInput(gettext("This tenant is unsaved, or has been deleted."), "tenant")
    return found


def of_tenant(tenant: TenantId | None) -> models.Q:
    """A filter for the roles or grants of this tenant; with None, for those of no tenant."""
    return NO_TENANT if tenant is None else models.Q(tenant_type=tenant[0], tenant_key=tenant[1])


class InTenant(models.Model):
    """An abstract model whose rows may belong to one tenant. `tenant` can be passed to the constructor."""

    tenant_type = models.ForeignKey(
        ContentType, cascade, verbose_name=_("kind of tenant"), null=True, blank=True, editable=False, related_name="+"
    )
    tenant_key = ExactTextField(_("tenant"), max_length=row_keys.MAX_KEY_LENGTH, null=True, blank=True, editable=False)

    class Meta:
        abstract = True

    @property
    def tenant_id(self) -> TenantId | None:
        return None if self.tenant_type_id is None else (int(self.tenant_type_id), str(self.tenant_key))

    @property
    def tenant(self) -> models.Model | None:
        """The tenant, if there is one. It costs a query, and under enforcement is None if it is hidden."""
        return None if self.tenant_id is None else _fetch(self.tenant_id)

    @tenant.setter
    def tenant(self, row: models.Model | None) -> None:
        self.tenant_type_id, self.tenant_key = (None, None) if row is None else tenant_id(row)
