"""What DRF needs under enforcement, in any view: authentication, uniqueness checks, and fields with hidden values."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from django.db.models import Model
from rest_framework import serializers, validators
from rest_framework.fields import SkipField
from rest_framework.relations import PKOnlyObject

from accesscontrol import bypass, internals
from accesscontrol.enforcement import authentication, scope
from accesscontrol.enforcement.model_fields import attributes, relation_at
from accesscontrol.enforcement.reads import hidden_relations
from accesscontrol.enforcement.reads.hidden_fields import collecting_reads, hidden_names
from accesscontrol.enforcement.reads.row_names import MEETING_NONE
from accesscontrol.internals.hooks import intercept, private_point


def _to_representation(original: Callable[..., Any], serializer: Any, instance: Any) -> Any:
    """DRF's own loop, but a field is left out if it has read a hidden value, or has failed on a hidden row."""
    if not scope.hides():
        return original(serializer, instance)
    data: dict[str, Any] = {}
    for field in internals.readable_fields(serializer):
        with omitting_hidden(data, field.field_name):
            found = field.get_attribute(instance)
            data[field.field_name] = None if is_null(found) else field.to_representation(found)
    return data


@contextmanager
def omitting_hidden(data: dict[str, Any], name: str) -> Iterator[None]:
    """A block that renders one field into `data`."""
    with collecting_reads() as reads:
        try:
            yield
        except SkipField:
            pass
        except MEETING_NONE:
            if not reads:
                raise
    if any(map(_is_column, reads)):
        data.pop(name, None)


def is_null(attribute: Any) -> bool:
    return (attribute.pk if isinstance(attribute, PKOnlyObject) else attribute) is None


def _is_column(read: tuple[Model, str]) -> bool:
    """A hidden row is shown as null, where a hidden value is not shown."""
    row, name = read
    return any(field.attname == name for field in row._meta.concrete_fields)


def _to_internal_value(original: Callable[..., Any], serializer: Any, data: Any) -> Any:
    """Leave alone each hidden field that comes back as it was shown: missing, null, or as its key."""
    row = serializer.instance
    if not scope.hides() or not isinstance(row, Model) or row._state.adding or not isinstance(data, Mapping):
        return original(serializer, data)
    kept = [
        field for field in serializer.fields.values() if not field.read_only and _comes_back_unseen(field, row, data)
    ]
    for field in kept:
        field.read_only = True
    try:
        values = original(serializer, data)
    finally:
        for field in kept:
            field.read_only = False
    # A `validate()` counts on its relations being there. Assigning this None keeps the key.
    return {field.source: None for field in kept if relation_at(type(row), field.source)} | values


def _comes_back_unseen(field: Any, row: Model, data: Mapping[str, Any]) -> bool:
    column = attributes(type(row)).get(field.source)
    if column is None or not column.concrete or column.many_to_many or isinstance(field, serializers.HiddenField):
        return False
    sent = data.get(field.field_name)
    is_blank = sent in (None, "") and not any(str(key).startswith(f"{field.field_name}.") for key in data)
    if column.attname in hidden_names(row):
        return is_blank
    if not column.is_relation or (field.root.partial and field.field_name not in data):
        return False
    return (is_blank or str(sent) == str(getattr(row, column.attname))) and hidden_relations.is_hidden(row, column)


def install() -> None:
    authentication.exempt(*private_point("authenticate over REST"))
    for kind in (validators.UniqueValidator, validators.UniqueTogetherValidator, validators.BaseUniqueForValidator):
        kind.__call__ = bypass.unenforced(kind.__call__)  # type: ignore[method-assign]  # DRF has no hook for it
    intercept(serializers.Serializer, "to_representation", _to_representation)
    intercept(serializers.Serializer, "to_internal_value", _to_internal_value)
