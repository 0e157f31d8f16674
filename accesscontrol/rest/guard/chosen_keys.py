"""Checks the keys by which plain serializer fields choose rows, so that a hidden row fails as a missing one does."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from django.db.models import Model
from rest_framework import relations
from rest_framework.exceptions import ValidationError
from rest_framework.settings import api_settings

from accesscontrol import bypass
from accesscontrol.enforcement import scope
from accesscontrol.enforcement.inputs.generic_keys import MALFORMED, unknown_targets
from accesscontrol.enforcement.model_fields import back_field, has_policy
from accesscontrol.enforcement.reads.visibility import viewable
from accesscontrol.engine.access import Access
from accesscontrol.policy.lookups.paths import base_field


def no_such_row(key: object) -> str:
    """DRF's message for a key that no row has."""
    return str(relations.PrimaryKeyRelatedField.default_error_messages["does_not_exist"]).format(pk_value=key)


def find_visible(access: Access, rows: Any, key: Any, column: Any, field: str | None = None) -> Model | None:
    """The visible row whose `column` holds the key, if there is one."""
    try:
        matching = rows.filter(**{column.attname: base_field(column).to_python(key)})
        found: Model | None = viewable(access, matching, field).first()
    except MALFORMED:
        return None
    return found


def check_key(access: Access, column: Any, value: Any, owner: Model | None) -> None:
    """Refuse the key of a hidden row, for a field that writes a foreign key's column."""
    if not has_policy(column.related_model):
        return
    if owner is not None and str(getattr(owner, column.attname)) == str(value):
        return
    if find_visible(access, column.related_model._base_manager.all(), value, column.target_field) is None:
        raise ValidationError(no_such_row(value), "does_not_exist")


def check_keys(access: Access, relation: Any, keys: list[Any], linked: Any) -> list[Any]:
    """The same for a plain list of keys, returning those to set. Only the whole set counts as unchanged."""
    model = relation.related_model
    if not has_policy(model):
        return keys
    if linked is not None and set(keys) == bypass.unenforced(_keys_of)(linked):
        # Enforcement keeps the hidden links, and would refuse to be given their keys.
        return list(_keys_of(linked)) if scope.hides() else keys
    for key in keys:
        if find_visible(access, model._default_manager.all(), key, model._meta.pk, back_field(relation)) is None:
            raise ValidationError(no_such_row(key), "does_not_exist")
    return keys


def _keys_of(rows: Any) -> set[Any]:
    return set(rows.values_list("pk", flat=True))


def check_generic_keys(access: Access, serializer: Any, model: Any, row: Model | None, values: object) -> None:
    """The same for the generic foreign keys among a serializer's validated `values`."""
    if model is None or not isinstance(values, Mapping):
        return
    for source, key in unknown_targets(access, model, row, values):
        names = (name for name, field in serializer.fields.items() if field.source == source and not field.read_only)
        raise ValidationError({next(names, api_settings.NON_FIELD_ERRORS_KEY): [no_such_row(key)]}, "does_not_exist")
