"""Works out which model, attributes and related rows a serializer field reads, whatever the field is called."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

from rest_framework import relations, serializers
from rest_framework.utils.serializer_helpers import BindingDict

from accesscontrol.enforcement.wrapping import first_time, subclass

_OBSERVERS = "_accesscontrol_observers"
#: The attributes by which DRF itself links a serializer to others.
_STOCK_LINKS = frozenset(["parent", "root", "fields", "instance", "initial_data", "context", "_context", "_kwargs"])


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
    if isinstance(field, serializers.SerializerMethodField):
        # Its first name, since a caller may be able to ask for it under another.
        return [vars(field).setdefault("_accesscontrol_name", str(field.field_name))]
    return list(field.source_attrs)


def delegates_of(serializer: Any) -> list[Any]:
    """The serializers that this one keeps to work in its place, such as one for each subclass of its model."""
    found = []
    for name, value in vars(serializer).items() if isinstance(serializer, serializers.Serializer) else ():
        if name not in _STOCK_LINKS:
            held = value.values() if isinstance(value, dict) else value if isinstance(value, list | tuple) else [value]
            found += [each for each in held if isinstance(each, serializers.Serializer) and is_delegate(each)]
    return [each for each in found if each.parent is serializer]


def is_delegate(serializer: Any) -> bool:
    """Whether the serializer has a parent, but is neither a field of it nor the item of a list."""
    return serializer.parent is not None and serializer.field_name is None


def on_new_field(serializer: Any, observer: Callable[[Any], None]) -> None:
    """Call `observer` with each field that later turns up in `serializer.fields`.

    Code that renders a relation in its own way often swaps a field in at the last moment.
    """
    vars(serializer).setdefault(_OBSERVERS, []).append(observer)
    if not first_time(serializer, "observed"):
        return
    declared: Any = type(serializer)
    if isinstance(declared.fields, property):
        serializer.__class__ = _with_observed_property(declared)
    elif isinstance(serializer.fields, BindingDict):
        serializer.fields.__class__ = _observed_dict(type(serializer.fields))
    else:
        observed = _observed_dict(BindingDict)(serializer)
        observed.fields = dict(serializer.fields)
        serializer.fields = observed


def _announce(serializer: Any, field: Any) -> None:
    for observer in vars(serializer).get(_OBSERVERS, ()):
        observer(field)


@cache
def _observed_dict(declared: Any) -> Any:
    def set_item(fields: Any, key: str, field: Any) -> None:
        declared.__setitem__(fields, key, field)
        _announce(fields.serializer, field)

    return subclass(declared, __setitem__=set_item)


@lru_cache(maxsize=1024)
def _with_observed_property(declared: Any) -> Any:
    """A subclass of a serializer whose `fields` is a property, and so may give other fields each time."""

    def get_fields(serializer: Any) -> Any:
        fields = declared.fields.fget(serializer)
        for field in list(fields.values()):
            if first_time(field, f"announced to {len(vars(serializer).get(_OBSERVERS, ()))}"):
                _announce(serializer, field)
        return fields

    return subclass(declared, fields=declared.fields.getter(get_fields), __module__=declared.__module__)
