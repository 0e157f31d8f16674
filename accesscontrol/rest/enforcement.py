"""What DRF needs under enforcement, in any view: authentication, uniqueness checks, and fields with hidden values."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from django.db.models import Model
from rest_framework import serializers, validators
from rest_framework.fields import SkipField
from rest_framework.relations import PKOnlyObject

from accesscontrol import bypass
from accesscontrol.enforcement import authentication, scope
from accesscontrol.enforcement.reads.hidden_fields import collecting_reads
from accesscontrol.internals.hooks import intercept, private_point

Reads = list[tuple[Model, str]]

#: What code raises when it meets None in place of a value or a row.
_MEETING_NONE = (TypeError, AttributeError, ValueError, KeyError, ArithmeticError)


def _to_representation(original: Callable[..., Any], serializer: Any, instance: Any) -> Any:
    """DRF's own loop, but a field is left out if it has read a hidden value, or has failed on a hidden row."""
    if not scope.hides():
        return original(serializer, instance)
    data = {}
    for field in (each for each in serializer.fields.values() if not each.write_only):
        with collecting_reads() as reads:
            try:
                value = _represent(field, instance)
            except SkipField:
                continue
            except _MEETING_NONE:
                if not reads:
                    raise
                continue
        if not any(map(_is_column, reads)):
            data[field.field_name] = value
    return data


def _represent(field: Any, instance: Any) -> Any:
    attribute = field.get_attribute(instance)
    is_null = (attribute.pk if isinstance(attribute, PKOnlyObject) else attribute) is None
    return None if is_null else field.to_representation(attribute)


def _is_column(read: tuple[Model, str]) -> bool:
    """A hidden row is shown as null, where a hidden value is not shown."""
    row, name = read
    return any(field.attname == name for field in row._meta.concrete_fields)


def install() -> None:
    authentication.exempt(*private_point("authenticate over REST"))
    for kind in (validators.UniqueValidator, validators.UniqueTogetherValidator, validators.BaseUniqueForValidator):
        kind.__call__ = bypass.unenforced(kind.__call__)  # type: ignore[method-assign]  # DRF has no hook for it
    intercept(serializers.Serializer, "to_representation", _to_representation)
