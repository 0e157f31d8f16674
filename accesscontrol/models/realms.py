"""The models for tenants: realms, their members, their kinds of caller, and the roles that token claims give."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any, ClassVar

from django.conf import settings
from django.contrib.auth import get_user_model
from django.core.exceptions import ValidationError
from django.db import models, router
from django.db.models import Q
from django.utils.translation import gettext_lazy as _

from accesscontrol.models.change_tracking import Tracked, TrackedQuerySet
from accesscontrol.models.fields import ExactSlugField, ExactTextField, OptionalTextField, cascade
from accesscontrol.models.roles import Role
from accesscontrol.models.validators.token_settings import validate_token_settings


class _Setting(Tracked):
    """The base of a realm and of what configures it.

    A subclass's `objects` is also its base manager, through which `realm.actors.add()` writes.
    """

    objects = TrackedQuerySet.as_manager()

    class Meta:
        abstract = True
        base_manager_name = "objects"


class RealmQuerySet(TrackedQuerySet["Realm"]):
    """Finds a realm by its natural key, and reports bulk writes to the audit trail."""

    def get_by_natural_key(self, slug: str) -> Realm:
        return self.get(slug=slug)


class Realm(_Setting):
    """A tenant and, optionally, the issuer of its tokens."""

    slug = ExactSlugField(_("slug"), max_length=100, unique=True)
    name = models.CharField(_("name"), max_length=200, blank=True)
    members: models.ManyToManyField[Any, Membership] = models.ManyToManyField(
        settings.AUTH_USER_MODEL,
        verbose_name=_("members"),
        through="Membership",
        related_name="access_realms",
        blank=True,
    )
    issuer = OptionalTextField(_("issuer"), max_length=255, null=True, blank=True)
    audience = OptionalTextField(_("audience"), max_length=255, null=True, blank=True)
    jwks_url = models.CharField(_("JWKS URL"), max_length=500, blank=True)
    public_key = models.TextField(_("public key"), blank=True, help_text=_("In PEM form, instead of a JWKS URL."))
    create_users = models.BooleanField(
        _("create users"), default=False, help_text=_("Create a user the first time a valid token names them.")
    )

    objects: ClassVar[models.Manager[Realm]] = RealmQuerySet.as_manager()

    class Meta:
        verbose_name = _("realm")
        verbose_name_plural = _("realms")
        constraints = [models.UniqueConstraint(fields=["issuer", "audience"], name="accesscontrol_realm_trust")]

    def __str__(self) -> str:
        return self.name or self.slug

    def natural_key(self) -> tuple[str]:
        return (self.slug,)

    @classmethod
    def clashing(cls, rows: Sequence[Any]) -> Q:
        return Q(slug__in={row.slug for row in rows}) | Q(issuer__in={row.issuer for row in rows if row.issuer})

    def clean(self) -> None:
        validate_token_settings(self.issuer, self.audience, self.jwks_url, self.public_key)


class ActorClash(ValidationError):
    """A public actor shares its slug with another. No portable database constraint can forbid it, so `save` raises."""


class ActorQuerySet(TrackedQuerySet["Actor"]):
    """Finds an actor by its natural key, and reports bulk writes to the audit trail."""

    def get_by_natural_key(self, realm: str | None, slug: str) -> Actor:
        return self.get(realm__slug=realm, slug=slug)


class Actor(_Setting):
    """A kind of caller. It belongs to a realm, or is public."""

    slug = ExactSlugField(_("slug"), max_length=100)
    realm = models.ForeignKey(Realm, cascade, verbose_name=_("realm"), null=True, blank=True, related_name="actors")
    public = models.BooleanField(_("public"), default=False)
    client_id = OptionalTextField(_("client ID"), max_length=255, null=True, blank=True)

    objects: ClassVar[models.Manager[Actor]] = ActorQuerySet.as_manager()

    class Meta:
        verbose_name = _("actor")
        verbose_name_plural = _("actors")
        constraints = [
            models.UniqueConstraint(fields=["realm", "slug"], name="accesscontrol_actor_slug"),
            models.UniqueConstraint(fields=["realm", "client_id"], name="accesscontrol_actor_client"),
            models.CheckConstraint(
                condition=Q(public=True, realm__isnull=True) | Q(public=False, realm__isnull=False),
                name="accesscontrol_actor_realm_or_public",
                violation_error_message=_("An actor either has a realm or is public."),
            ),
        ]

    def __str__(self) -> str:
        return str(self.slug)

    def save(self, **kwargs: Any) -> None:
        self._check_slug(kwargs.get("using"))
        super().save(**kwargs)

    def natural_key(self) -> tuple[str | None, str]:
        return (self.realm.slug if self.realm else None, self.slug)

    natural_key.dependencies = ["accesscontrol.realm"]  # type: ignore[attr-defined]  # Django's convention

    @classmethod
    def clashing(cls, rows: Sequence[Any]) -> Q:
        clients = {row.client_id for row in rows if row.client_id}
        return Q(slug__in={row.slug for row in rows}) | Q(client_id__in=clients)

    def clean(self) -> None:
        self._check_slug(None)

    def _check_slug(self, using: str | None) -> None:
        same_slug = Actor.objects.using(using or router.db_for_write(Actor)).filter(slug=self.slug).exclude(pk=self.pk)
        if (same_slug if self.public else same_slug.filter(public=True)).exists():
            raise ActorClash({"slug": _("A public actor cannot share its slug with another actor.")})


class MembershipQuerySet(TrackedQuerySet["Membership"]):
    """Finds a membership by its natural key, and reports bulk writes to the audit trail."""

    def get_by_natural_key(self, realm: str, *user: Any) -> Membership:
        users: Any = get_user_model()._default_manager.db_manager(self.db)
        return self.get(realm__slug=realm, user=users.get_by_natural_key(*user))


class Membership(Tracked):
    """Makes a user a member of a realm. `subject` is the `sub` claim by which the realm's tokens name them."""

    realm = models.ForeignKey(Realm, models.CASCADE, verbose_name=_("realm"), related_name="memberships")
    user = models.ForeignKey(
        settings.AUTH_USER_MODEL, models.CASCADE, verbose_name=_("user"), related_name="access_memberships"
    )
    subject = OptionalTextField(_("subject"), max_length=255, null=True, blank=True)
    actor = models.ForeignKey(
        Actor, models.SET_NULL, verbose_name=_("actor"), null=True, blank=True, related_name="memberships"
    )

    objects = MembershipQuerySet.as_manager()

    class Meta:
        verbose_name = _("membership")
        verbose_name_plural = _("memberships")
        base_manager_name = "objects"
        constraints = [
            models.UniqueConstraint(fields=["realm", "user"], name="accesscontrol_membership_user"),
            models.UniqueConstraint(fields=["realm", "subject"], name="accesscontrol_membership_subject"),
        ]

    def __str__(self) -> str:
        return f"{self.user} @ {self.realm}"

    def natural_key(self) -> tuple[Any, ...]:
        return (self.realm.slug, *self.user.natural_key())

    natural_key.dependencies = ["accesscontrol.actor", settings.AUTH_USER_MODEL.lower()]  # type: ignore[attr-defined]  # Django's convention

    @classmethod
    def clashing(cls, rows: Sequence[Any]) -> Q:
        same = Q(user__in={row.user_id for row in rows}) | Q(subject__in={row.subject for row in rows if row.subject})
        return Q(realm__in={row.realm_id for row in rows}) & same

    def clean(self) -> None:
        if self.actor is not None and self.realm_id is not None and self.actor.realm_id != self.realm_id:
            raise ValidationError({"actor": _("The actor must belong to the same realm.")})


class ClaimMappingQuerySet(TrackedQuerySet["ClaimMapping"]):
    """Finds a claim mapping by its natural key, and reports bulk writes to the audit trail."""

    def get_by_natural_key(self, realm: str, claim: str, value: str, role: str) -> ClaimMapping:
        # Compared here, since databases disagree on when two JSON values are equal.
        for mapping in self.filter(realm__slug=realm, claim=claim, role__slug=role).order_by("pk"):
            if json.dumps(mapping.value, sort_keys=True) == value:
                return mapping
        raise ClaimMapping.DoesNotExist(f"No mapping of {claim} = {value} to {role} in {realm}.")


class ClaimMapping(_Setting):
    """Gives a role, for one request, to the bearer of a token whose claim has or contains the value."""

    realm = models.ForeignKey(Realm, models.CASCADE, verbose_name=_("realm"), related_name="claim_mappings")
    claim = ExactTextField(_("claim"), max_length=255, help_text=_("A name, or a path such as realm_access.roles."))
    value = models.JSONField(_("value"), help_text=_('JSON, so the text "30" is not the number 30.'))
    role = models.ForeignKey(Role, models.CASCADE, verbose_name=_("role"), related_name="claim_mappings")
    everywhere = models.BooleanField(
        _("everywhere"), default=False, help_text=_("Also cover rows that belong to no realm.")
    )

    objects: ClassVar[models.Manager[ClaimMapping]] = ClaimMappingQuerySet.as_manager()

    class Meta:
        verbose_name = _("claim mapping")
        verbose_name_plural = _("claim mappings")

    def __str__(self) -> str:
        return f"{self.claim} = {json.dumps(self.value, ensure_ascii=False)}"

    def natural_key(self) -> tuple[str, str, str, str]:
        return (self.realm.slug, self.claim, json.dumps(self.value, sort_keys=True), self.role.slug)

    @classmethod
    def clashing(cls, rows: Sequence[Any]) -> Q:
        # Nothing is unique, but this also finds new rows whose keys the database does not return.
        return Q(realm__in={row.realm_id for row in rows})
