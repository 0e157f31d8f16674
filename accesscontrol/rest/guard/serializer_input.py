"""Guards what a serializer accepts: protected fields, the choices of relations, and the rows that nested data names."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

from django.core.exceptions import ObjectDoesNotExist
from django.db.models import ForeignKey, Model
from rest_framework import relations, serializers
from rest_framework.exceptions import ValidationError
from rest_framework.fields import SkipField, empty

from accesscontrol import bypass
from accesscontrol.enforcement.inputs.field_permissions import FieldPermissions, hidden_links, needs_value
from accesscontrol.enforcement.inputs.generic_keys import MALFORMED
from accesscontrol.enforcement.model_fields import (
    attributes,
    back_field,
    has_policy,
    is_many,
    leads_to_children,
    relation_at,
    to_one,
)
from accesscontrol.enforcement.reads.single_row import model_not_found
from accesscontrol.enforcement.reads.visibility import filter_allowed
from accesscontrol.enforcement.wrapping import first_time, wrap
from accesscontrol.enforcement.writes.guard import WriteGuard
from accesscontrol.engine.access import Access, ignore_edits
from accesscontrol.engine.denial_messages import denial
from accesscontrol.rest.field_sources import delegates_of, is_delegate, item_of, model_of, on_new_field
from accesscontrol.rest.guard.chosen_keys import check_generic_keys, check_key, check_keys, find_visible, no_such_row
from accesscontrol.rest.guard.related_fields import guard_relation, limit_choices

#: How often a serializer that nests itself is guarded ahead of use, for forms. Validation guards what it reaches.
_EAGER_DEPTH = 4


def _is_sent(field: Any, data: Any) -> bool:
    """Whether the data has a key for this field. Its value cannot tell: for HTML input, DRF makes one up."""
    name = field.field_name
    if not isinstance(data, Mapping):
        return False
    if name in data:
        return True
    is_html_input = hasattr(data, "getlist")
    return is_html_input and any(key.startswith((f"{name}.", f"{name}[")) for key in data)


def _lists_keys(field: object) -> bool:
    """Whether this is a list of integers or UUIDs. Text is left alone: it may be names that other code looks up."""
    keys = serializers.IntegerField | serializers.UUIDField
    return isinstance(field, serializers.ListField) and isinstance(field.child, keys)


def _place_of(serializer: Any) -> Any:
    """The serializer itself or, for a delegate, the one that it works for."""
    return _place_of(serializer.parent) if is_delegate(serializer) else serializer


def _outer_field(serializer: Any) -> Any:
    """The field that a serializer stands in: itself, or the outermost list or dict that it is an item of."""
    field = _place_of(serializer)
    while field.parent is not None and not isinstance(field.parent, serializers.Serializer):
        field = field.parent
    return field


def _is_to_many(column: object) -> bool:
    return column is not None and is_many(column)


def _is_raw_key(value: object) -> bool:
    return value is not None and not isinstance(value, Model)


def _is_required(permissions: FieldPermissions, row: Model | None) -> bool:
    """Whether the row may be a new one, which could not be stored without this field."""
    return row is None and needs_value(permissions.field)


class _Validation(NamedTuple):
    #: The stored row that the data is for, if that is known.
    row: Model | None
    data: Any


class InputGuard:
    """Wraps the validation of a serializer and of those nested in it.

    Data for a field that the principal may not set raises `AccessDenied`, and a key of a hidden row fails as that of a
    missing one does. `model` is what the serializer writes, if it does not name a model.
    """

    def __init__(self, access: Access, write_guard: WriteGuard, model: type[Model]) -> None:
        self.access = access
        self.write_guard = write_guard
        self.model = model
        # By `id()`: the serializers that are validating, and the fields that `_lock_fields` made read-only.
        self._validating: dict[int, _Validation] = {}
        self._locked: set[int] = set()

    def guard(self, serializer: Any) -> None:
        """Install the checks on a serializer, or on the child of a list serializer."""
        ignore_edits(self.access, serializer.instance)
        item = item_of(serializer)
        if item is not serializer and serializer.instance is not None and hasattr(serializer, "initial_data"):
            serializer.instance = filter_allowed(self.access, serializer.instance, "view")
        self._guard_serializer(item, 0)
        if item is serializer and isinstance(item, serializers.Serializer):
            for each in (item, *delegates_of(item)):
                self._lock_fields(each, self._row_of(each))

    def _guard_serializer(self, serializer: Any, depth: int) -> None:
        if not isinstance(serializer, serializers.Serializer):
            return
        if first_time(serializer, "validate"):
            wrap(serializer, "run_validation", partial(self._validate, serializer))
            wrap(serializer, "to_internal_value", partial(self._to_internal_value, serializer))
        for delegate in delegates_of(serializer):
            self._guard_serializer(delegate, depth)
        if depth < _EAGER_DEPTH and first_time(serializer, "inputs"):
            on_new_field(serializer, partial(self._guard_field, depth))
            for field in serializer.fields.values():
                self._guard_field(depth, field)

    def _guard_field(self, depth: int, field: Any) -> None:
        if field.read_only or not first_time(field, "input"):
            return
        item = item_of(field)
        self._guard_serializer(item, depth + 1)
        if isinstance(item, relations.RelatedField):
            limit_choices(item, self.access)
            guard_relation(field, self.access, partial(self._owner, field))
        wrap(field, "run_validation", partial(self._validate_field, field))

    def _lock_fields(self, serializer: Any, row: Model | None) -> None:
        """Make the fields that could only be refused read-only, so that forms offer no input for them."""
        for field in serializer.fields.values():
            permissions = None if field.read_only else self._permissions(field, row)
            if permissions and not permissions.may_send and not _is_required(permissions, row):
                field.read_only, field.required = True, False
                self._locked.add(id(field))

    def _row_of(self, serializer: Any) -> Model | None:
        row = self._validating[id(serializer)].row if id(serializer) in self._validating else serializer.instance
        return row if isinstance(row, Model) else None

    def _model_written_by(self, serializer: Any) -> Any:
        """The model that a serializer writes: that of its row, its `Meta`, or the relation that it is nested under."""
        if (row := self._row_of(serializer)) is not None or model_of(serializer):
            return type(row) if row is not None else model_of(serializer)
        field = _outer_field(serializer)
        if field.parent is None:
            return self.model
        model = self._model_written_by(field.parent)
        for attribute in field.source_attrs:
            model = getattr(model and relation_at(model, attribute), "related_model", None)
        return model

    @bypass.unreported
    def _owner(self, field: Any) -> Model | None:
        """The stored row that has the attribute which the field writes."""
        row: Any = self._row_of(field.parent) if isinstance(field.parent, serializers.Serializer) else None
        for attribute in field.source_attrs[:-1]:
            row = to_one(row, attribute) if isinstance(row, Model) and relation_at(type(row), attribute) else None
        return row if isinstance(row, Model) and field.source_attrs else None

    def _column(self, field: Any) -> tuple[Any, Any]:
        """The model and the model field that a serializer field writes."""
        model = self._model_written_by(field.parent)
        for attribute in field.source_attrs[:-1]:
            model = getattr(model and relation_at(model, attribute), "related_model", None)
        return model, attributes(model).get(field.source_attrs[-1]) if model and field.source_attrs else None

    def _model_field(self, field: Any) -> Any:
        _model, column = self._column(field)
        return column

    def _permissions(self, field: Any, row: Model | None) -> FieldPermissions | None:
        """The permissions of the model field that this field writes, or None if it needs no checks of its own."""
        model, column = self._column(field)
        if not has_policy(model) or column is None or back_field(column):
            return None
        creating = _place_of(field.parent).parent is None and row is None
        permissions = FieldPermissions(self.access, model, column, self._owner(field), creating)
        return permissions if permissions.needs_checks else None

    def _validate(self, serializer: Any, original: Callable[..., Any], data: Any = empty) -> Any:
        self._guard_serializer(serializer, 0)
        self._validating.pop(id(serializer), None)
        row = self._target_row(serializer, data)
        self._validating[id(serializer)] = _Validation(row, data)
        refused = []
        for field in serializer.fields.values():
            declared_read_only = field.read_only and id(field) not in self._locked
            if declared_read_only or not _is_sent(field, data):
                continue
            self.write_guard.supplied.add(self._model_field(field))
            if permissions := self._permissions(field, row):
                if not permissions.may_send:
                    refused.append(field.field_name)
                elif permissions.row is None:
                    self.write_guard.unchecked.add(permissions.field)
        if refused:
            raise denial(self.access.principal, "add" if row is None else "change", refused)
        return original(data)

    def _to_internal_value(self, serializer: Any, original: Callable[[Any], Any], data: Any) -> Any:
        # Before the serializer's `validate()`, whose own check could tell a hidden row from a missing one.
        values = original(data)
        check_generic_keys(
            self.access, serializer, self._model_written_by(serializer), self._row_of(serializer), values
        )
        return values

    def _validate_field(self, field: Any, original: Callable[..., Any], data: Any = empty) -> Any:
        row, sent = self._validating.get(id(field.parent), (None, None))
        permissions = None if sent is None or _is_sent(field, sent) else self._permissions(field, row)
        if permissions and not permissions.surely_writable and not _is_required(permissions, row):
            raise SkipField
        owner = self._owner(field)
        is_absent = data is None or data is empty
        is_one_row = isinstance(field, serializers.Serializer) and not _is_to_many(self._model_field(field))
        if is_absent and is_one_row and owner is not None and hidden_links(self.access, owner, field.source_attrs[-1]):
            # A hidden related row is rendered as null, so null must not unlink it.
            raise SkipField
        try:
            value = original(data)
        except ObjectDoesNotExist as error:
            if model_not_found(error) is None:
                raise
            raise ValidationError(no_such_row(data), "does_not_exist") from error
        column = self._model_field(field)
        by_key = isinstance(column, ForeignKey) and field.source_attrs[-1] == column.attname
        if by_key and _is_raw_key(value) and data is not empty:
            check_key(self.access, column, value, owner)
        elif value and _lists_keys(field) and _is_to_many(column):
            return check_keys(self.access, column, value, getattr(owner, field.source_attrs[-1], None))
        return value

    @bypass.unreported
    def _target_row(self, serializer: Any, data: Any) -> Model | None:
        """The stored row that this data is for. Nested data may name only its own parent's children."""
        field = _outer_field(serializer)
        if isinstance(serializer.instance, Model) and serializer.root in (serializer, field):
            return serializer.instance
        model = self._model_written_by(serializer)
        if field.parent is not None and not field.source_attrs:
            # It shares its parent's row, unless it is of another model.
            shared = self._row_of(field.parent)
            return shared if model is not None and isinstance(shared, model._meta.concrete_model) else None
        if model is None or not isinstance(data, Mapping) or field is serializer.root is _place_of(serializer):
            return None
        owner = self._owner(field) if field.parent is not None else None
        column = self._model_field(field) if field.parent is not None else None
        relation: Any = column if column is not None and column.is_relation else None
        sent_key = self._key_in(serializer, model, data)
        if sent_key is None:
            return to_one(owner, field.source_attrs[-1]) if owner and relation and not is_many(relation) else None
        key_name, key = sent_key
        row = find_visible(self.access, model._base_manager.all(), key, model._meta.pk, back_field(relation))
        if row is not None and leads_to_children(relation):
            parent = owner and getattr(owner, relation.field.target_field.attname)
            row = row if owner is not None and getattr(row, relation.field.attname) == parent else None
        if row is None and relation is not None and self._names_a_row(model, key):
            forward = owner is not None and isinstance(relation, ForeignKey)
            row = to_one(owner, relation.name) if owner and forward else None
            if row is None or str(row.pk) != str(key):
                raise ValidationError({key_name: [no_such_row(key)]}, "does_not_exist")
        return row

    def _key_in(self, serializer: Any, model: Any, data: Mapping[str, Any]) -> tuple[str, Any] | None:
        """The name and the value of the primary key in the data, if it has one.

        It reads the raw data, as nested-write code does, since the key's field is usually read-only.
        """
        key = model._meta.pk
        names = [name for name, field in serializer.fields.items() if field.source in ("pk", key.name, key.attname)]
        names += [name for name in (key.name, "pk") if name not in serializer.fields]
        return next(((name, data[name]) for name in names if data.get(name) not in (None, "")), None)

    @bypass.unenforced
    def _names_a_row(self, model: Any, key: Any) -> bool:
        """Whether the key must be meant for a stored row. One that callers choose may also be that of a new row."""
        if model._meta.auto_field is not None or model._meta.pk.is_relation:
            return model._meta.auto_field is not None
        try:
            return bool(model._base_manager.filter(pk=key).exists())
        except MALFORMED:
            return True
