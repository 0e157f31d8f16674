"""Compares the values in a new condition with their fields' `choices`, so that a label can stand for its value."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

from django.core.exceptions import ValidationError
from django.utils.translation import gettext as _

from accesscontrol.exceptions import ConfigurationError, InvalidInput
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.lookups import stored_conditions
from accesscontrol.policy.lookups.paths import Field, lookup_path

_EQUAL, _ORDERED = {"exact", "iexact", "in"}, {"gt", "gte", "lt", "lte", "range"}


def choices_of(field: Any) -> list[tuple[Any, str]]:
    """The value and label of each of a field's choices, without the blank one. Empty for a relation."""
    has_choices = not field.is_relation and getattr(field, "choices", None)
    return [(value, str(label)) for value, label in field.flatchoices if value is not None] if has_choices else []


def encode(policy: BoundPolicy, where: Any) -> stored_conditions.Stored:
    """`stored_conditions.encode`, after replacing each label that is no value with the value that it names."""
    alternatives = where if isinstance(where, list | tuple) else [where]
    if len(alternatives) > stored_conditions.MAX_LOOKUPS or not all(isinstance(it, Mapping) for it in alternatives):
        return stored_conditions.encode(policy, where)
    return stored_conditions.encode(
        policy, [{name: _by_labels(policy, name, value) for name, value in each.items()} for each in alternatives]
    )


def require_choices(policy: BoundPolicy, condition: stored_conditions.Stored | None) -> None:
    """Raise `InvalidInput` if an encoded condition asks for a value that is not among its field's choices."""
    for name, given in (lookup for each in condition or () for lookup in each.items()):
        if (field := _field_with_choices(policy, name, _EQUAL)) is None:
            continue
        for value in given if isinstance(given, list) else [given]:
            is_blank = value is None or (value == "" and field.blank)
            if not is_blank and not isinstance(value, dict) and not _is_choice(field, value):
                message = _("“%(value).100s” is not a possible %(field)s. Choose from: %(labels).500s.")
                labels = ", ".join(label for _value, label in choices_of(field))
                raise InvalidInput(message % {"value": value, "field": field.verbose_name, "labels": labels}, "where")


def _field_with_choices(policy: BoundPolicy, name: object, lookups: Collection[str]) -> Field | None:
    """The field, if it has choices and is tested by one of these lookups. A bad lookup is left to `encode`."""
    try:
        path = lookup_path(policy.model, name) if isinstance(name, str) and len(name) <= 200 else None
    except ConfigurationError:
        return None
    return path.column if path and "__".join(path.suffix) in lookups and choices_of(path.column) else None


def _is_choice(field: Field, value: Any) -> bool:
    try:
        return any(field.to_python(value) == field.to_python(each) for each, _label in choices_of(field))
    except (ValidationError, TypeError, ValueError):
        return False


def _by_labels(policy: BoundPolicy, name: object, given: Any) -> Any:
    if (field := _field_with_choices(policy, name, _EQUAL | _ORDERED)) is None:
        return given

    def meant(value: Any) -> Any:
        if not isinstance(value, str) or _is_choice(field, value):
            return value
        found = [each for each, label in choices_of(field) if label.casefold() == value.strip().casefold()]
        if not found and str(name).endswith("__iexact"):
            found = [each for each, _label in choices_of(field) if str(each).casefold() == value.casefold()]
        return found[0] if len(found) == 1 else value

    is_list = isinstance(given, list | tuple | set | frozenset) and len(given) <= stored_conditions.MAX_VALUES
    return [meant(each) for each in given] if is_list else meant(given)
