"""Works out which model, attributes and related rows a serializer field reads, whatever the field is called."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from rest_framework import relations, serializers
from rest_framework.utils.serializer_helpers import BindingDict


def model_of(serializer: object) -> Any:
    """The `Meta.model` of a serializer or a serializer class, or None."""
    return getattr(getattr(serializer, "Meta", None), "model", None)


def item_of(field: Any) -> Any:
    """The field that stands for one item: a list's child, or the field itself."""
    while (child := getattr(field, "child", None) or getattr(field, "child_relation", None)) is not None:
        field = child
    return field


def label_path(field: Any) -> list[str]:
    """The attributes by which a slug or hyperlinked field names a related row. Empty for any other field."""
    item = item_of(field)
    if isinstance(item, relations.SlugRelatedField):
        return str(item.slug_field).split("__")
    if isinstance(item, relations.HyperlinkedRelatedField) and item.lookup_field != "pk":
        return [item.lookup_field]
    return []


def shows_key_only(field: Any) -> bool:
    """Whether this is a related field that renders only the related row's key, without loading that row."""
    return isinstance(field, relations.RelatedField) and bool(field.source_attrs) and field.use_pk_only_optimization()


def source_path(field: Any) -> list[str]:
    """The chain of attributes that a field reads. A method field is taken to show the attribute of its own name."""
    return [str(field.field_name)] if isinstance(field, serializers.SerializerMethodField) else list(field.source_attrs)


class _ObservedFields(BindingDict):
    observers: list[Callable[[Any], None]]

    def __setitem__(self, key: str, field: Any) -> None:
        super().__setitem__(key, field)
        for observer in self.observers:
            observer(field)


def on_new_field(serializer: Any, observer: Callable[[Any], None]) -> None:
    """Call `observer` with each field that is later put into `serializer.fields`.

    Code that renders a relation in its own way often swaps a field in at the last moment.
    """
    if not isinstance(serializer.fields, _ObservedFields):
        observed = _ObservedFields(serializer)
        observed.fields, observed.observers = dict(serializer.fields), []
        serializer.fields = observed
    serializer.fields.observers.append(observer)
