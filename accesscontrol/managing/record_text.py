"""Turns grants, assignments and restrictions into plain text, in a number of queries that does not grow with them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from django.utils import timezone
from django.utils.translation import gettext as _

from accesscontrol.engine.access import Access
from accesscontrol.managing import visible_names
from accesscontrol.managing.condition_text import describe_conditions
from accesscontrol.models import Assignment, Restriction
from accesscontrol.models.holders import Audience
from accesscontrol.models.records import model_of
from accesscontrol.policy import named_permissions, words
from accesscontrol.policy.bound import ALL_FIELDS, own_fields


@dataclass(frozen=True)
class RecordText:
    """A grant, an assignment or a restriction as plain text."""

    record: Any
    holder: str
    target: str
    gives: str
    condition: str
    expired: bool


def describe_records(access: Access, records: Iterable[Any]) -> list[RecordText]:
    """Describe records of one model in plain text, in order. It also calls `hide_related_names` on them."""
    found, now = list(records), timezone.now()
    visible_names.hide_related_names(access, found)
    stored = [(visible_names.policy_of(record), getattr(record, "condition", None)) for record in found]
    targets, conditions = visible_names.describe_targets(access, found), describe_conditions(access, stored)
    return [
        RecordText(
            record,
            _holder(record),
            target,
            _gives(record),
            condition,
            getattr(record, "expires", None) is not None and record.expires <= now,
        )
        for record, target, condition in zip(found, targets, conditions, strict=True)
    ]


def _holder(record: Any) -> str:
    if isinstance(record, Restriction):
        return str(record.role)
    if record.audience:
        return str(Audience(record.audience).label)
    if record.user_id is not None:
        return str(record.user)
    if record.team_type_id is not None:
        model = model_of(record.team_type_id)
        return f"{_('Team') if model is None else visible_names.model_name(model)}: {record.team_name}"
    return _("Role: %s") % str(record.role) if record.group_id is None else _("Group: %s") % str(record.group)


def _gives(record: Any) -> str:
    """The text for what a record gives or limits: a role, a named permission, or actions."""
    if isinstance(record, Assignment):
        return str(record.role)
    if permission := getattr(record, "permission", ""):
        return str(named_permissions.labels.get(permission, permission))
    actions, name = ", ".join(record.actions), getattr(record, "field", "")
    if name == ALL_FIELDS:
        return _("%s (every protected field)") % actions
    fields = own_fields(record.target_model) if name and record.target_model else ()
    label = next((words.field_name(each) for each in fields if each.name == name), name)
    return _("%(actions)s (field %(field)s)") % {"actions": actions, "field": label} if name else actions
