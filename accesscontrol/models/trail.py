"""The models of the audit trail: its events, and the tenants and parent rows that each event's target had."""

from __future__ import annotations

from typing import Any, ClassVar, Self

from django.conf import settings
from django.contrib.contenttypes.models import ContentType
from django.core.serializers.base import DeserializationError
from django.db import models
from django.db.models.signals import pre_save
from django.utils import timezone
from django.utils.translation import gettext_lazy as _

from accesscontrol.models.fixtures import Dependencies, Portable
from accesscontrol.models.migrating.missing_columns import TolerantQuerySet
from accesscontrol.models.records import Targeted
from accesscontrol.models.row_keys import KEY_COLUMNS, MAX_KEY_LENGTH

#: The `place` of a target that has no realm and no parents. It has no `AuditScope` rows, and counts as having just a
#: `NO_REALM` one, which saves a write for most events that concern no tenant.
NOWHERE = 0


class TrailQuerySet(TolerantQuerySet[Any]):
    """Finds a row of the audit trail by its natural key, which is its primary key."""

    def get_by_natural_key(self, key: int) -> Any:
        return self.get(pk=key)


class TrailRow(Targeted, Portable):
    """The abstract base of the audit trail's models.

    A row keeps its primary key in every fixture. It has a natural key only so that its target is looked up on loading.
    """

    objects: ClassVar[models.Manager[Self]] = TrailQuerySet.as_manager()

    class Meta:
        abstract = True

    def natural_key(self) -> tuple[int]:
        self.note_natural_load()
        return (self.pk,)

    natural_key.dependencies = Dependencies()  # type: ignore[attr-defined]  # Django's convention

    def restore(self, dumped_key: Any) -> None:
        self.pk = dumped_key


class AuditEvent(TrailRow):
    """One change to a grant, role, assignment, restriction or membership. It outlives all that it names."""

    class Verb(models.TextChoices):
        """What happened to the record."""

        CREATED = "created", _("created")
        CHANGED = "changed", _("changed")
        DELETED = "deleted", _("deleted")

    time = models.DateTimeField(_("time"), default=timezone.now, db_index=True)
    by = models.ForeignKey(
        settings.AUTH_USER_MODEL,
        models.DO_NOTHING,
        verbose_name=_("by"),
        null=True,
        blank=True,
        db_constraint=False,
        # The user may be gone, and dumpdata would then fail to find their natural key.
        serialize=False,
        related_name="+",
    )
    by_name = models.CharField(_("by"), max_length=255, blank=True)
    verb = models.CharField(_("verb"), max_length=10, choices=Verb)
    kind = models.CharField(_("kind"), max_length=30)
    before = models.JSONField(_("before"), null=True, blank=True)
    after = models.JSONField(_("after"), null=True, blank=True)
    content_type = models.ForeignKey(
        ContentType, models.SET_NULL, verbose_name=_("model"), null=True, blank=True, related_name="+"
    )
    # Links the event to the `AuditScope` rows that hold its target's realm and parents at the time.
    # If it is NULL, the target's present realm and parents count.
    place = models.BigIntegerField(null=True, blank=True, editable=False, db_index=True)
    # If set, a row that has the target's key now is a different row.
    target_deleted = models.BooleanField(default=False, db_default=False, editable=False)
    # What the target row was called when the event was written, if that is known.
    target_name = models.CharField(max_length=MAX_KEY_LENGTH, null=True, blank=True, editable=False)

    class Meta:
        verbose_name = _("audit event")
        verbose_name_plural = _("audit events")
        base_manager_name = "objects"
        indexes = [models.Index(fields=[key, "content_type"], name=f"accesscontrol_event_{key}") for key in KEY_COLUMNS]

    def __str__(self) -> str:
        return f"{self.kind} {self.get_verb_display()}"

    def lose_target(self, refusal: DeserializationError) -> None:
        self.target_deleted = True


class AuditScope(TrailRow):
    """A tenant or a parent row that the target of some audit events had. It loses its key when that row is deleted."""

    class Kind(models.IntegerChoices):
        """How the events' target was related to the row that the scope names."""

        #: The target was below this row.
        ABOVE = 1
        #: This was one of the target's nearest tenants. Each place has some of these, or else one `NO_REALM`.
        REALM = 2
        NO_REALM = 3
        #: The target was in no tenant, and the events name a member or a team of this one.
        PEOPLE = 4

    place = models.BigIntegerField(db_index=True)
    kind = models.SmallIntegerField(choices=Kind)

    class Meta:
        default_permissions = ()
        base_manager_name = "objects"
        indexes = [models.Index(fields=[key, "content_type"], name=f"accesscontrol_scope_{key}") for key in KEY_COLUMNS]

    def __str__(self) -> str:
        return f"{self.place}: {self.get_kind_display()} {self.key}"

    def lose_target(self, refusal: DeserializationError) -> None:
        self.key_int = self.key_uuid = self.key_text = None


def _follow_natural_keys(instance: TrailRow, using: str, **kwargs: Any) -> None:
    instance.follow_natural_keys(using)


for _model in (AuditEvent, AuditScope):
    pre_save.connect(_follow_natural_keys, sender=_model)
