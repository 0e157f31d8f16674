"""What a serializer field reads, whatever the serializer calls it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from rest_framework import relations, serializers
from rest_framework.utils.serializer_helpers import BindingDict


def model_of(serializer: Any) -> Any:
    return getattr(getattr(serializer, "Meta", None), "model", None)


def item_of(field: Any) -> Any:
    """The field that stands for one item: a list's child, or the field itself."""
    while (child := getattr(field, "child", None) or getattr(field, "child_relation", None)) is not None:
        field = child
    return field


def label_path(field: Any) -> list[str]:
    """The attributes by which a related field names a row."""
    item = item_of(field)
    if isinstance(item, relations.SlugRelatedField):
        return str(item.slug_field).split("__")
    if isinstance(item, relations.HyperlinkedRelatedField) and item.lookup_field != "pk":
        return [item.lookup_field]
    return []


def shows_key_only(field: Any) -> bool:
    return isinstance(field, relations.RelatedField) and bool(field.source_attrs) and field.use_pk_only_optimization()


def source_path(field: Any) -> list[str]:
    """A method field has no source, so one that is named after a field is taken to show it."""
    return [str(field.field_name)] if isinstance(field, serializers.SerializerMethodField) else list(field.source_attrs)


class _Observed(BindingDict):
    observers: list[Callable[[Any], None]]

    def __setitem__(self, key: str, field: Any) -> None:
        super().__setitem__(key, field)
        for observer in self.observers:
            observer(field)


def on_new_field(serializer: Any, observer: Callable[[Any], None]) -> None:
    """Call `observer` with each field that is put in later, as code does that renders a relation its own way."""
    if not isinstance(serializer.fields, _Observed):
        observed = _Observed(serializer)
        observed.fields, observed.observers = dict(serializer.fields), []
        serializer.fields = observed
    serializer.fields.observers.append(observer)
