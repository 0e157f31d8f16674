"""The `Role` model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeVar

from django.db import models
from django.utils.translation import gettext_lazy as _

from accesscontrol.models.change_tracking import Tracked, TrackedQuerySet
from accesscontrol.models.fields import ExactSlugField

M = TypeVar("M", bound=models.Model)


class SlugManager(models.Manager[M]):
    """A manager for a model whose natural key is its slug."""

    def get_by_natural_key(self, slug: str) -> M:
        return self.get(slug=slug)


class RoleQuerySet(TrackedQuerySet["Role"]):
    """Finds a role by its natural key, and reports bulk writes to the audit trail."""

    def get_by_natural_key(self, slug: str) -> Role:
        return self.get(slug=slug)


class Role(Tracked):
    """A named set of grants and restrictions. Whoever holds it also holds the roles it includes."""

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

    def __str__(self) -> str:
        return self.name or self.slug

    def natural_key(self) -> tuple[str]:
        return (self.slug,)

    @classmethod
    def clashing(cls, rows: Sequence[Any]) -> models.Q:
        return models.Q(slug__in=[row.slug for row in rows])
