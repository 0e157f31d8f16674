"""Guards what a serializer accepts: protected fields, the choices of relations, and the rows that nested data names."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from django.core.exceptions import ValidationError as DjangoValidationError
from django.db import DataError
from django.db.models import ForeignKey, Model
from rest_framework import relations, serializers
from rest_framework.exceptions import ValidationError
from rest_framework.fields import SkipField, empty

from accesscontrol.enforcement.field_permissions import FieldPermissions, needs_value
from accesscontrol.enforcement.reads.visibility import Visibility, filter_allowed, viewable
from accesscontrol.enforcement.relations import attributes, back_field, has_policy, is_many, relation_at, to_one
from accesscontrol.enforcement.wrapping import first_time, wrap
from accesscontrol.enforcement.writes.guard import WriteGuard
from accesscontrol.engine.access import Access, ignore_edits
from accesscontrol.engine.denial_messages import denial
from accesscontrol.policy.lookups.paths import base_field
from accesscontrol.rest.field_sources import item_of, model_of, on_new_field
from accesscontrol.rest.guard.related_fields import guard_relation, scope

#: How often a serializer that nests itself is armed ahead of use, for forms. Validation arms what it reaches.
_EAGER_DEPTH = 4
#: What looking a row up raises for a key that no row could have.
_MALFORMED = (DjangoValidationError, TypeError, ValueError, OverflowError, DataError)


def _sent(field: Any, data: Any) -> bool:
    """By its key, since for HTML input DRF makes up a value for a field that is absent."""
    name = field.field_name
    if not isinstance(data, Mapping):
        return False
    return name in data or (hasattr(data, "getlist") and any(key.startswith((f"{name}.", f"{name}[")) for key in data))


def _lists_keys(field: Any) -> bool:
    """Text is left alone, since it may be names that the serializer's own code looks up."""
    keys = serializers.IntegerField | serializers.UUIDField
    return isinstance(field, serializers.ListField) and isinstance(field.child, keys)


def _holder(serializer: Any) -> Any:
    """The field that a serializer stands in: itself, or the outermost list or dict that it is an item of."""
    field = serializer
    while field.parent is not None and not isinstance(field.parent, serializers.Serializer):
        field = field.parent
    return field


def _no_such_row(key: Any) -> str:
    return str(relations.PrimaryKeyRelatedField.default_error_messages["does_not_exist"]).format(pk_value=key)


class Validator:
    def __init__(self, access: Access, write_guard: WriteGuard, model: type[Model]) -> None:
        self.access = access
        self.write_guard = write_guard
        self.model = model
        #: For each serializer that is validating: the stored row that the data is for, if known, and the data.
        self._state: dict[int, tuple[Model | None, Any]] = {}
        self._locked: set[int] = set()

    def arm(self, serializer: Any) -> None:
        ignore_edits(self.access, serializer.instance)
        item = item_of(serializer)
        if item is not serializer and serializer.instance is not None and hasattr(serializer, "initial_data"):
            serializer.instance = filter_allowed(self.access, serializer.instance, "view")
        self._arm(item, 0)
        if item is serializer and isinstance(item, serializers.Serializer):
            self._lock(item, item.instance if isinstance(item.instance, Model) else None)

    def _arm(self, serializer: Any, depth: int) -> None:
        if not isinstance(serializer, serializers.Serializer):
            return
        if first_time(serializer, "validate"):
            wrap(serializer, "run_validation", partial(self._validate, serializer))
        if depth < _EAGER_DEPTH and first_time(serializer, "inputs"):
            on_new_field(serializer, partial(self._arm_field, depth))
            for field in serializer.fields.values():
                self._arm_field(depth, field)

    def _arm_field(self, depth: int, field: Any) -> None:
        if field.read_only or not first_time(field, "input"):
            return
        item = item_of(field)
        self._arm(item, depth + 1)
        if isinstance(item, relations.RelatedField):
            scope(item, self.access)
            guard_relation(field, self.access, partial(self._owner, field))
        wrap(field, "run_validation", partial(self._validate_field, field))

    def _lock(self, serializer: Any, row: Model | None) -> None:
        """Forms offer no input for a field that could only be refused."""
        for field in serializer.fields.values():
            rights = None if field.read_only else self._rights(field, row)
            if rights and not rights.may_send and not (row is None and needs_value(rights.field)):
                field.read_only, field.required = True, False
                self._locked.add(id(field))

    def _row(self, serializer: Any) -> Model | None:
        row = self._state[id(serializer)][0] if id(serializer) in self._state else serializer.instance
        return row if isinstance(row, Model) else None

    def _model(self, serializer: Any) -> Any:
        """The model that a serializer writes, by its own word or by where it stands."""
        if (row := self._row(serializer)) is not None or model_of(serializer):
            return type(row) if row is not None else model_of(serializer)
        field = _holder(serializer)
        if field.parent is None:
            return self.model
        model = self._model(field.parent)
        for attribute in field.source_attrs:
            model = getattr(model and relation_at(model, attribute), "related_model", None)
        return model

    def _owner(self, field: Any) -> Model | None:
        """The stored row that has the attribute which the field writes."""
        row: Any = self._row(field.parent) if isinstance(field.parent, serializers.Serializer) else None
        for attribute in field.source_attrs[:-1]:
            row = to_one(row, attribute) if isinstance(row, Model) and relation_at(type(row), attribute) else None
        return row if isinstance(row, Model) and field.source_attrs else None

    def _column(self, field: Any) -> tuple[Any, Any]:
        """The model and the model field that a serializer field writes."""
        model = self._model(field.parent)
        for attribute in field.source_attrs[:-1]:
            model = getattr(model and relation_at(model, attribute), "related_model", None)
        return model, attributes(model).get(field.source_attrs[-1]) if model and field.source_attrs else None

    def _rights(self, field: Any, row: Model | None) -> FieldPermissions | None:
        model, column = self._column(field)
        if not has_policy(model) or column is None or back_field(column):
            return None
        creating = field.parent.parent is None and row is None
        rights = FieldPermissions(self.access, model, column, self._owner(field), creating)
        return rights if rights.guarded else None

    def _validate(self, serializer: Any, original: Callable[..., Any], data: Any = empty) -> Any:
        self._arm(serializer, 0)
        self._state.pop(id(serializer), None)
        row = self._resolve(serializer, data)
        self._state[id(serializer)] = row, data
        refused = []
        for field in serializer.fields.values():
            if (field.read_only and id(field) not in self._locked) or not _sent(field, data):
                continue
            self.write_guard.supplied.add(self._column(field)[1])
            if rights := self._rights(field, row):
                if not rights.may_send:
                    refused.append(field.field_name)
                elif rights.row is None:
                    self.write_guard.unchecked.add(rights.field)
        if refused:
            raise denial(self.access.principal, "add" if row is None else "change", refused)
        return original(data)

    def _validate_field(self, field: Any, original: Callable[..., Any], data: Any = empty) -> Any:
        row, sent = self._state.get(id(field.parent), (None, None))
        rights = None if sent is None or _sent(field, sent) else self._rights(field, row)
        if rights and not rights.surely_writable and not (row is None and needs_value(rights.field)):
            raise SkipField
        owner = self._owner(field)
        if isinstance(field, serializers.Serializer) and owner is not None and (data is None or data is empty):
            held = to_one(owner, field.source_attrs[-1]) if relation_at(type(owner), field.source_attrs[-1]) else None
            if held is not None and not Visibility(self.access).can_view(held):
                raise SkipField
        value = original(data)
        column = self._column(field)[1]
        by_key = isinstance(column, ForeignKey) and field.source_attrs[-1] == column.attname
        if by_key and value is not None and data is not empty and not isinstance(value, Model):
            self._check_key(column, value, owner)
        elif value and _lists_keys(field) and column is not None and is_many(column):
            self._check_keys(column, value, getattr(owner, field.source_attrs[-1], None))
        return value

    def _check_key(self, column: Any, value: Any, owner: Model | None) -> None:
        """A plain field that writes a foreign key's column chooses a row just as a related field does."""
        if not has_policy(column.related_model) or (
            owner is not None and str(getattr(owner, column.attname)) == str(value)
        ):
            return
        if self._find(column.related_model._base_manager.all(), value, column.target_field) is None:
            raise ValidationError(_no_such_row(value), "does_not_exist")

    def _check_keys(self, relation: Any, keys: list[Any], linked: Any) -> None:
        """So does a plain list of keys. As there, only the whole set counts as unchanged."""
        model = relation.related_model
        if not has_policy(model) or (linked is not None and set(keys) == set(linked.values_list("pk", flat=True))):
            return
        for key in keys:
            if self._find(model._default_manager.all(), key, model._meta.pk, back_field(relation)) is None:
                raise ValidationError(_no_such_row(key), "does_not_exist")

    def _find(self, rows: Any, key: Any, column: Any, field: str | None = None) -> Model | None:
        try:
            matching = rows.filter(**{column.attname: base_field(column).to_python(key)})
            found: Model | None = viewable(self.access, matching, field).first()
        except _MALFORMED:
            return None
        return found

    def _resolve(self, serializer: Any, data: Any) -> Model | None:
        """The stored row that this data is for. Nested data may name only its own parent's children."""
        field = _holder(serializer)
        if isinstance(serializer.instance, Model) and serializer.root in (serializer, field):
            return serializer.instance
        model = self._model(serializer)
        if field.parent is not None and not field.source_attrs:
            # It shares its parent's row, unless it is of another model.
            shared = self._row(field.parent)
            return shared if model is not None and isinstance(shared, model._meta.concrete_model) else None
        if model is None or not isinstance(data, Mapping) or field is serializer.root is serializer:
            return None
        owner = self._owner(field) if field.parent is not None else None
        column = self._column(field)[1] if field.parent is not None else None
        relation: Any = column if column is not None and column.is_relation else None
        key = self._key_in(serializer, model, data)
        if key is None:
            return to_one(owner, field.source_attrs[-1]) if owner and relation and not is_many(relation) else None
        row = self._find(model._base_manager.all(), key[1], model._meta.pk, back_field(relation))
        if row is not None and back_field(relation) and not relation.many_to_many:
            parent = owner and getattr(owner, relation.field.target_field.attname)
            row = row if owner is not None and getattr(row, relation.field.attname) == parent else None
        if row is not None:
            self.write_guard.remember([row])
        elif relation is not None and self._names_a_row(model, key[1]):
            forward = owner is not None and isinstance(relation, ForeignKey)
            row = to_one(owner, relation.name) if owner and forward else None
            if row is None or str(row.pk) != str(key[1]):
                raise ValidationError({key[0]: [_no_such_row(key[1])]}, "does_not_exist")
        return row

    def _key_in(self, serializer: Any, model: Any, data: Mapping[str, Any]) -> tuple[str, Any] | None:
        """Read from the raw data, as nested-write code does, since the key's field is usually read-only."""
        key = model._meta.pk
        names = [name for name, field in serializer.fields.items() if field.source in ("pk", key.name, key.attname)]
        names += [name for name in (key.name, "pk") if name not in serializer.fields]
        return next(((name, data[name]) for name in names if data.get(name) not in (None, "")), None)

    def _names_a_row(self, model: Any, key: Any) -> bool:
        """A key that callers choose may also be that of a new row."""
        if model._meta.auto_field is not None or model._meta.pk.is_relation:
            return model._meta.auto_field is not None
        try:
            return bool(model._base_manager.filter(pk=key).exists())
        except _MALFORMED:
            return True
