"""The `Role` model."""

from __future__ import annotations

import copy
from collections.abc import Collection, Iterable, Iterator, Sequence
from hashlib import sha256
from typing import Any, Self

from django.apps import apps
from django.core.exceptions import ValidationError
from django.db import models, router, transaction
from django.db.models.signals import pre_save
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from accesscontrol import bypass
from accesscontrol.exceptions import InvalidInput
from accesscontrol.models import tenants
from accesscontrol.models.change_tracking import Tracked, TrackedQuerySet
from accesscontrol.models.fields import ExactSlugField
from accesscontrol.models.fixtures import Portable, database_of_targets
from accesscontrol.models.migrating import missing_columns
from accesscontrol.policy.lookups.paths import get_field
from accesscontrol.policy.registry import registry

#: Parts the slug that a tenant chose from the suffix that makes it unique. No valid slug contains it.
SEPARATOR = "@"
MAX_SHORT_SLUG, _MAX_SUFFIX = 60, 39


def short_slug(slug: str) -> str:
    """The slug of a tenant's role without its suffix."""
    return slug.partition(SEPARATOR)[0]


def slug_in(tenant: tenants.TenantId, slug: str) -> str:
    """The stored slug of a tenant's role, such as "billing@14-3".

    Slugs stay unique across tenants, so code that names a role by its slug never meets one that a tenant has made.
    """
    suffix = f"{tenant[0]}-{tenant[1]}"
    if len(suffix) > _MAX_SUFFIX or not (suffix.isascii() and suffix.replace("-", "").isalnum()):
        suffix = sha256(suffix.encode()).hexdigest()[:32]
    return f"{short_slug(slug)}{SEPARATOR}{suffix}"


class RoleQuerySet(TrackedQuerySet["Role"]):
    """Finds roles by tenant or natural key, completes their slugs, and reports bulk writes to the audit trail."""

    def of(self, tenant: models.Model | None) -> Self:
        """The roles that belong to this tenant; with None, the global ones."""
        return self.filter(tenants.of_tenant(None if tenant is None else tenants.tenant_id(tenant)))

    def get_by_natural_key(self, slug: str, tenant_model: str | None = None, *tenant_key: Any) -> Role:
        if tenant_model is None:
            return self.get(slug=slug)
        model = apps.get_model(tenant_model)
        rows: Any = model._default_manager.db_manager(database_of_targets(model, self.db))
        try:
            tenant = rows.get_by_natural_key(*tenant_key) if _has_natural_key(model) else rows.get(pk=tenant_key[0])
        except model.DoesNotExist as error:
            raise Role.DoesNotExist(f"There is no {tenant_model} {tenant_key}, and so no role {slug}.") from error
        return self.of(tenant).get(slug__startswith=f"{slug}{SEPARATOR}")

    def bulk_create(self, objs: Iterable[Role], *args: Any, **kwargs: Any) -> list[Role]:
        roles = list(objs)
        for role in roles:
            role.complete_slug()
        return super().bulk_create(roles, *args, **kwargs)

    def update(self, **kwargs: Any) -> int:
        if not kwargs.keys() & {"slug", "tenant_type", *tenants.TENANT_COLUMNS}:
            return super().update(**kwargs)
        using = self._write_alias()
        with transaction.atomic(using=using):
            affected = list(self.using(using).values_list("pk", flat=True))
            count = super().update(**kwargs)
            complete_slugs(affected, using)
        return count

    update.alters_data = True  # type: ignore[attr-defined]  # Django's convention


@bypass.unenforced
def complete_slugs(keys: Collection[int], using: str) -> None:
    """Give those of these stored roles that belong to a tenant the slug that goes with it."""
    plain = models.QuerySet[Role](Role, using=using)
    for role in plain.filter(tenants.HAS_TENANT).in_bulk(keys).values():
        role.complete_slug()
        plain.filter(pk=role.pk).update(slug=role.slug)


def _has_natural_key(model: type[models.Model]) -> bool:
    return hasattr(model, "natural_key") and hasattr(model._default_manager, "get_by_natural_key")


class _Tenants:
    """For `natural_key.dependencies`: dumpdata puts roles after the tenants that they name by natural key."""

    def __iter__(self) -> Iterator[str]:
        return (each.label.lower() for each in registry if each.tenant is each and _has_natural_key(each.model))


class Role(Tracked, tenants.InTenant, Portable):
    """A named set of grants and restrictions. Whoever holds it also holds the roles it includes.

    One with a `tenant` is seen, edited and held only there.
    """

    IS_DUMPED_LAST = False

    slug = ExactSlugField(_("slug"), max_length=100, unique=True)
    name = models.CharField(_("name"), max_length=200, blank=True)
    description = models.TextField(_("description"), blank=True)
    includes = models.ManyToManyField(
        "self", verbose_name=_("includes"), symmetrical=False, related_name="included_by", blank=True
    )

    objects = RoleQuerySet.as_manager()

    class Meta:
        verbose_name = _("role")
        verbose_name_plural = _("roles")
        base_manager_name = "objects"
        constraints = [
            models.CheckConstraint(condition=tenants.NO_TENANT | tenants.HAS_TENANT, name="accesscontrol_role_tenant")
        ]

    def __str__(self) -> str:
        return self.name or self.short_slug

    @property
    def short_slug(self) -> str:
        """The slug as it was chosen, without the suffix that a tenant's role has."""
        return str(self.slug) if self.tenant_type_id is None else short_slug(self.slug)

    def complete_slug(self) -> None:
        """Add the tenant's suffix to the slug. A pre_save receiver calls it, so fixtures get it too."""
        if (tenant := self.tenant_id) is not None:
            if len(self.short_slug) > MAX_SHORT_SLUG:
                raise InvalidInput(gettext("The slug of a tenant's role may have at most 60 characters."), "slug")
            self.slug = slug_in(tenant, self.slug)

    def clean_fields(self, exclude: Collection[str] | None = None) -> None:
        if self.tenant_id is None:
            super().clean_fields(exclude)
            return
        try:
            self.complete_slug()
        except InvalidInput as error:
            raise ValidationError({"slug": str(error)}) from error
        # The suffix is no valid part of a slug.
        chosen = copy.copy(self)
        chosen.slug = self.short_slug
        models.Model.clean_fields(chosen, exclude)

    def natural_key(self) -> tuple[Any, ...]:
        self.note_natural_load()
        policy, keys = (None, []) if self.tenant_id is None else tenants.policy_and_keys(self.tenant_id)
        if policy is None:
            return (self.slug,)
        if not _has_natural_key(policy.model):
            return (self.short_slug, policy.label.lower(), self.tenant_key)
        using = database_of_targets(policy.model, self._state.db or router.db_for_write(Role))
        tenant: Any = policy.model._base_manager.using(using).filter(pk__in=keys).first()
        return (self.slug,) if tenant is None else (self.short_slug, policy.label.lower(), *tenant.natural_key())

    natural_key.dependencies = _Tenants()  # type: ignore[attr-defined]  # Django's convention

    @classmethod
    def clashing(cls, rows: Sequence[Any]) -> models.Q:
        return models.Q(slug__in=[row.slug for row in rows])


def tenant_columns_exist() -> bool:
    """Whether roles and grants have their tenant columns, which a data migration may come before."""
    # Imported late, since records point to roles.
    from accesscontrol.models.records import primary_database

    return missing_columns.has_column(get_field(Role, "tenant_type"), primary_database())


def _complete_before_save(instance: Role, using: str, **kwargs: Any) -> None:
    instance.follow_natural_keys(using)
    instance.complete_slug()


pre_save.connect(_complete_before_save, sender=Role)
