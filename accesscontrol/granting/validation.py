"""Validates a directly built grant, assignment or restriction as `grant()` and the like validate their arguments."""

from __future__ import annotations

from django.utils.translation import gettext as _

from accesscontrol.exceptions import InvalidInput, unknown
from accesscontrol.granting import arguments, new_records, record_targets
from accesscontrol.models import Assignment, Grant, Restriction
from accesscontrol.models.holders import EVERYONE
from accesscontrol.models.records import has_teams, model_of
from accesscontrol.models.row_keys import KEY_COLUMNS, key_column
from accesscontrol.policy import named_permissions
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.lookups import stored_conditions
from accesscontrol.policy.registry import registry


def validate(record: Grant | Assignment | Restriction) -> None:
    """Raise `InvalidInput` if the record is invalid, as when it names an unknown action, field, row or team.

    Such a record gives nothing today, but the delegation cap cannot judge what it may come to give.
    """
    arguments.expiry_of(getattr(record, "expires", None))
    if not isinstance(record, Restriction) and (record.team_type_id, record.team_key) != (None, None):
        _validate_team(record)
    if record.content_type_id is None:
        if isinstance(record, Grant) and record.permission not in named_permissions.labels:
            raise InvalidInput(unknown("named permission", record.permission, named_permissions.labels), "actions")
        return
    policy = record_targets.policy_of(record)
    if policy is None or policy.model is not record.target_model:
        raise InvalidInput(_("This model has no policy of its own."), "on")
    _validate_key(policy, record)
    if isinstance(record, Assignment):
        return
    names = policy.names(record.mask)
    if not names or policy.mask(names) != record.mask:
        raise InvalidInput(_("The mask must name actions of %(model)s.") % {"model": policy.label}, "actions")
    if record.condition is not None or isinstance(record, Restriction):
        stored_conditions.decode(policy, record.condition)
    if isinstance(record, Grant):
        if record.field and arguments.fields_of(policy, record.field) != [record.field]:
            raise InvalidInput(unknown("protected field", record.field, policy.protected, policy.label), "fields")
        if record.audience == EVERYONE:
            new_records.require_public(policy, names)


def _validate_team(record: Grant | Assignment) -> None:
    model = None if record.team_type_id is None else model_of(record.team_type_id)
    policy = None if model is None else registry.find(model)
    if policy is None or policy.model is not model or not has_teams(policy):
        raise InvalidInput(_("A team is a row of a model whose own policy has members, and is no group."), "holder")
    if (team := record.team) is None:
        raise InvalidInput(_("A %(model)s is unsaved, or has been deleted.") % {"model": policy.label}, "holder")
    if (text := arguments.team_key_text(policy, team.pk)) != str(record.team_key):
        raise InvalidInput(_("Write the key of this team as %(key)r.") % {"key": text}, "holder")


def _validate_key(policy: BoundPolicy, record: Grant | Assignment | Restriction) -> None:
    if columns := [name for name in KEY_COLUMNS if getattr(record, name, None) is not None]:
        arguments.require_row_grants_allowed(policy)
        if columns != [key_column(policy.key)] or not record_targets.rows_of([record]):
            raise InvalidInput(_("A %(model)s is unsaved, or has been deleted.") % {"model": policy.label}, "on")
