"""The models that store access: `Grant`, `Assignment` and `Restriction`."""

from __future__ import annotations

from typing import Any

from django.contrib.contenttypes.models import ContentType
from django.db import models
from django.db.models import Case, Q, When
from django.db.models.signals import pre_save
from django.utils.translation import gettext_lazy as _

from accesscontrol.models.fields import ExactTextField, cascade
from accesscontrol.models.records import Held, Record, model_of
from accesscontrol.models.roles import Role
from accesscontrol.models.row_keys import KEY_COLUMNS
from accesscontrol.models.tenants import HAS_TENANT, NO_TENANT, InTenant
from accesscontrol.policy.registry import registry

# Values of Grant.reach: a grant on no single row, on one row with a condition, or on one row without.
# They let the index separate the grants that are always loaded from those that may be many.
WIDE, CONDITIONAL_ROW, ROW = 0, 1, 2

_KEYLESS = Q(key_int__isnull=True, key_uuid__isnull=True, key_text__isnull=True)


def _one_holder(*columns: str) -> Q:
    """A constraint's condition: either exactly one of these columns is set, or the audience is."""

    def only(chosen: str) -> Q:
        is_null = {f"{column}__isnull": column != chosen for column in columns}
        return Q(**is_null, team_key__isnull=chosen != "team_type")

    named = Q(*(only(column) for column in columns), _connector=Q.OR)
    return (named & Q(audience="")) | (only("") & Q(audience__in=["signed_in", "everyone"]))


def _action_names(content_type: int | None, mask: int) -> list[str]:
    model = None if content_type is None else model_of(content_type)
    policy = None if model is None else registry.find(model)
    return [] if policy is None else policy.names(mask)


class Grant(Held, InTenant):
    """Gives one holder the actions in `mask` on one target, or one named permission.

    One on a whole model may be limited to the rows of a `tenant`.
    """

    IDENTITY = (
        "holder_key",
        "content_type_id",
        *KEY_COLUMNS,
        "permission",
        "field",
        "condition",
        "expires",
        "from_code",
    )

    role = models.ForeignKey(Role, cascade, verbose_name=_("role"), null=True, blank=True, related_name="grants")
    mask = models.BigIntegerField(_("mask"), default=0)
    permission = ExactTextField(_("named permission"), max_length=150, blank=True)
    field = ExactTextField(_("field"), max_length=150, blank=True)
    condition = models.JSONField(_("condition"), null=True, blank=True)
    from_code = models.BooleanField(_("from code"), default=False, editable=False)
    reach = models.GeneratedField(
        expression=Case(When(_KEYLESS, then=WIDE), When(condition__isnull=True, then=ROW), default=CONDITIONAL_ROW),
        output_field=models.SmallIntegerField(),
        db_persist=True,
        serialize=False,
    )

    class Meta:
        verbose_name = _("grant")
        verbose_name_plural = _("grants")
        base_manager_name = "objects"
        indexes = [
            # It has every column that a list reads, so the query never reads the table itself.
            models.Index(
                fields=["holder_key", "reach", "content_type", "key_int", "mask", "field", "expires"],
                name="accesscontrol_grant_holder",
            ),
            models.Index(fields=["holder_key", "expires"], name="accesscontrol_grant_expires"),
            *(models.Index(fields=[key, "content_type"], name=f"accesscontrol_grant_{key}") for key in KEY_COLUMNS),
        ]
        constraints = [
            models.CheckConstraint(
                condition=_one_holder("user", "group", "role", "team_type"),
                name="accesscontrol_grant_one_holder",
                violation_error_message=_("A grant has exactly one holder."),
            ),
            models.CheckConstraint(
                condition=Q(content_type__isnull=False, permission="")
                | (Q(content_type__isnull=True) & _KEYLESS & ~Q(permission="")),
                name="accesscontrol_grant_one_target",
                violation_error_message=_("A grant is either on a model or of a named permission."),
            ),
            models.CheckConstraint(
                condition=NO_TENANT | (HAS_TENANT & _KEYLESS & Q(content_type__isnull=False)),
                name="accesscontrol_grant_tenant",
                violation_error_message=_("Only a grant on a whole model can be limited to a tenant."),
            ),
        ]

    def __str__(self) -> str:
        return f"{self.holder_name}: {self.permission or ', '.join(self.actions)}"

    @property
    def actions(self) -> list[str]:
        return _action_names(self.content_type_id, self.mask)


class Assignment(Held):
    """Gives one holder a role: on a row and all below it, in a realm, or everywhere."""

    IDENTITY = ("holder_key", "role_id", "content_type_id", *KEY_COLUMNS, "expires")

    role = models.ForeignKey(Role, models.CASCADE, verbose_name=_("role"), related_name="assignments")

    class Meta:
        verbose_name = _("assignment")
        verbose_name_plural = _("assignments")
        base_manager_name = "objects"
        indexes = [
            models.Index(fields=["holder_key", "role", "content_type", "key_int"], name="accesscontrol_assign_holder"),
            *(models.Index(fields=[key, "content_type"], name=f"accesscontrol_assign_{key}") for key in KEY_COLUMNS),
        ]
        constraints = [
            models.CheckConstraint(
                condition=_one_holder("user", "group", "team_type"),
                name="accesscontrol_assignment_one_holder",
                violation_error_message=_("An assignment has exactly one holder."),
            ),
            models.CheckConstraint(
                condition=(Q(content_type__isnull=True) & _KEYLESS) | (Q(content_type__isnull=False) & ~_KEYLESS),
                name="accesscontrol_assignment_scope",
                violation_error_message=_("An assignment is on one row, or everywhere."),
            ),
        ]

    def __str__(self) -> str:
        return f"{self.holder_name}: {self.role}"


class Restriction(Record):
    """Limits the holders of a role, inside its scope, to rows that meet the condition."""

    IDENTITY = ("role_id", "content_type_id", "condition")

    role = models.ForeignKey(Role, models.CASCADE, verbose_name=_("role"), related_name="restrictions")
    content_type = models.ForeignKey(ContentType, models.CASCADE, verbose_name=_("model"), related_name="+")
    mask = models.BigIntegerField(_("mask"))
    condition = models.JSONField(_("condition"))

    class Meta:
        verbose_name = _("restriction")
        verbose_name_plural = _("restrictions")
        base_manager_name = "objects"

    def __str__(self) -> str:
        return f"{self.role}: {', '.join(self.actions)}"

    @property
    def actions(self) -> list[str]:
        return _action_names(self.content_type_id, self.mask)

    @property
    def target_model(self) -> type[models.Model] | None:
        return model_of(self.content_type_id)


class ActionBit(Record):
    """The name that a custom action's bit had at the last `migrate`, so stored masks cannot silently change meaning."""

    IDENTITY = ("content_type_id", "bit")

    content_type = models.ForeignKey(ContentType, models.CASCADE, related_name="+")
    bit = models.BigIntegerField()
    name = ExactTextField(max_length=150)

    class Meta:
        default_permissions = ()
        base_manager_name = "objects"

    def __str__(self) -> str:
        return f"{self.name} = {self.bit}"


def _derive_before_save(instance: Record, using: str, **kwargs: Any) -> None:
    instance.follow_natural_keys(using)
    instance.derive(using)


for _model in (Grant, Assignment, Restriction, ActionBit):
    pre_save.connect(_derive_before_save, sender=_model)
