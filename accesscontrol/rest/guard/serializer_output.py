"""Leaves hidden rows and fields out of what a serializer renders."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

from django.db.models import Manager, Model, QuerySet
from rest_framework import fields, relations, serializers
from rest_framework.fields import SkipField

from accesscontrol import internals
from accesscontrol.enforcement.model_fields import attributes, back_field, has_policy, is_many, relation_at
from accesscontrol.enforcement.reads.filters_and_ordering import QueryGuard
from accesscontrol.enforcement.reads.visibility import HiddenField, HiddenRow, RowBatch, Visibility, filter_allowed
from accesscontrol.enforcement.wrapping import first_time, overrides, wrap, wrap_with_twin
from accesscontrol.engine.access import Access
from accesscontrol.exceptions import ConfigurationError
from accesscontrol.policy.lookups.paths import lookup_path
from accesscontrol.rest import errors
from accesscontrol.rest.field_sources import (
    delegates_of,
    item_of,
    label_path,
    model_of,
    on_new_field,
    shows_key_only,
    source_path,
)
from accesscontrol.rest.guard.own_serializers import recheck_or_null

_STOCK_GET_ATTRIBUTE = (
    fields.Field.get_attribute,
    relations.RelatedField.get_attribute,
    relations.ManyRelatedField.get_attribute,
)
_STOCK_LIST_REPRESENTATIONS = (
    serializers.ListSerializer.to_representation,
    relations.ManyRelatedField.to_representation,
)
#: The manager methods that a `source` may end in, each with what gives the same answer from a list of rows.
_LIST_EQUIVALENTS: dict[str, Callable[[list[Any]], Any]] = {"all": list, "count": len, "exists": bool}


def _get_or_empty(value: Any, attribute: str) -> Any:
    try:
        return fields.get_attribute(value, [attribute])
    except (KeyError, AttributeError):
        return fields.empty


def _holds_rows(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(isinstance(item, Model) for item in value)
    return isinstance(value, Model | Manager) or (isinstance(value, QuerySet) and internals.yields_rows(value))


def _has_custom_representation(serializer: Any) -> bool:
    return overrides(serializer, serializers.Serializer, "to_representation")


def _needs_no_related_row(field: Any) -> bool:
    """Whether the field renders only a key, or is a method field, which loads what it needs by itself."""
    return shows_key_only(field) or source_path(field) != field.source_attrs


def _shows_key_of_other_row(field: Any, relation: Any) -> bool:
    """Whether the field renders a key that is no column of its own row, as for a reverse one-to-one."""
    return relation is not None and shows_key_only(field) and not relation.concrete


class OutputGuard:
    """Wraps serializers so that they leave out hidden fields and rows, and render a hidden related row as null.

    It loads and checks a whole page in a few queries, then checks each value as it is read. The checks do not depend on
    the first step: what was not foreseen is asked for when it is met.
    """

    def __init__(
        self, access: Access, wrote: Callable[[Any], bool], listing_actions: Callable[[type[Model]], list[str]]
    ) -> None:
        self.access = access
        #: A row that this request wrote is echoed back even if it is now hidden, without its protected fields.
        self.wrote = wrote
        #: The actions that a row of a model needs to be listed by this operation.
        self.listing_actions = listing_actions
        self._assumed_visible: dict[int, Any] = {}
        self._visibility: Visibility | None = None
        # By the ids of a serializer and a row. Both are kept, so that Python cannot reuse their ids.
        self._prepared: dict[tuple[int, int], tuple[Any, RowBatch]] = {}

    @property
    def visibility(self) -> Visibility:
        """The one for the rendering that is under way, or else a new one, since rows may have been written."""
        return self._visibility or Visibility(self.access)

    def assume_visible(self, rows: Iterable[Any]) -> None:
        """Render these rows without checking that they are visible. Their fields are still checked."""
        self._assumed_visible.update({id(row): row for row in rows})

    def is_hidden(self, row: Any) -> bool:
        """Whether this is a stored row that must not be rendered. Any other value gives False."""
        if not has_policy(type(row)) or row._state.adding or self._needs_no_check(row):
            return False
        return not self.visibility.can_view(row)

    def _needs_no_check(self, row: Model) -> bool:
        return id(row) in self._assumed_visible or self.wrote(row)

    def guard(self, serializer: Any, model: Any = None) -> None:
        """Install the checks on a serializer. `model` is what plain dicts given to it are rows of, if it names none."""
        if first_time(serializer, "read"):
            wrap_with_twin(
                serializer,
                "to_representation",
                partial(self._represent, serializer, model_of(item_of(serializer)) or model),
            )
            if isinstance(serializer, serializers.ListSerializer):
                self.guard(serializer.child, model)
            for delegate in delegates_of(serializer):
                self.guard(delegate, model)

    def _represent(self, serializer: Any, model: Any, original: Callable[..., Any], value: Any) -> Any:
        outermost = self._visibility is None
        if outermost:
            self._visibility = Visibility(self.access)
            self._visibility.assume_visible(self._assumed_visible.values())
        try:
            # What reaches a nested serializer has been checked by the field that holds it.
            if outermost or serializer.parent is None:
                if isinstance(serializer, serializers.ListSerializer):
                    value = self.only_listable(value)
                elif self.is_hidden(internals.unwrap(value)):
                    raise errors.not_found(value.__class__)
            return self._render(serializer, model, original, value)
        finally:
            if outermost:
                self._visibility, self._prepared = None, {}

    def only_listable(self, rows: Any) -> Any:
        """Only the rows that this operation may list, however they came here."""
        if isinstance(rows, Manager) or (isinstance(rows, QuerySet) and not internals.is_evaluated(rows)):
            for action in self.listing_actions(rows.model):
                rows = filter_allowed(self.access, rows, action)
            self.visibility.assume_visible(rows)
            return rows
        found = [internals.unwrap(row) for row in rows]
        kept = unchecked = [row for row in found if isinstance(row, Model) and not self._needs_no_check(row)]
        for action in self.listing_actions(type(unchecked[0])) if unchecked else ():
            kept = filter_allowed(self.access, kept, action)
        self.visibility.assume_visible(kept)
        denied = {id(row) for row in unchecked} - {id(row) for row in kept}
        return [row for row in found if id(row) not in denied]

    def _render(self, serializer: Any, model: Any, original: Callable[..., Any], value: Any) -> Any:
        if isinstance(serializer, serializers.ListSerializer):
            if isinstance(value, Manager):
                value = value.all()
            elif not isinstance(value, QuerySet):
                value = list(value)
            self._prepare(serializer.child, list(value), model)
            return original(value)
        if (id(serializer), id(value)) not in self._prepared:
            self._prepare(serializer, [value], model)
        data = original(value)
        if not _has_custom_representation(serializer):
            return data
        # Now, since `.data` copies the result and so loses track of a serializer that this one handed over to.
        data = recheck_or_null(self, data)
        if data is None and serializer.parent is None:
            # `.data` cannot be null.
            return {}
        if isinstance(value, Model) and isinstance(data, dict):
            _serializer, batch = self._prepared[id(serializer), id(value)]
            self._hide_custom_keys(serializer, internals.unwrap(value), data, batch)
        return data

    def _hide_custom_keys(self, serializer: Any, row: Model, data: dict[str, Any], batch: RowBatch) -> None:
        """A key that a serializer's own code writes is taken to show the field or the related row of that name."""
        declared = getattr(getattr(data, "serializer", serializer), "fields", {})
        for key in data.keys() & attributes(type(row)).keys():
            if key in declared and source_path(declared[key]) != [key]:
                continue
            relation = relation_at(type(row), key)
            nested = relation is not None and not is_many(relation) and isinstance(data[key], dict)
            batch.prefetch(key, load=nested)
            try:
                (self.visibility.read if nested else self.visibility.check_attribute)(row, key)
            except HiddenField:
                del data[key]
            except HiddenRow:
                data[key] = None

    def _prepare(self, serializer: Any, rows: list[Any], model: Any) -> None:
        """Guard the serializer's fields, and load and check what they will read, for all these rows at once."""
        rows = [row for row in rows if (id(serializer), id(row)) not in self._prepared]
        batch = RowBatch(self.visibility, rows)
        self._prepared.update({(id(serializer), id(row)): (serializer, batch) for row in rows})
        if not rows or not isinstance(serializer, serializers.Serializer):
            return
        if first_time(serializer, "fields"):
            on_new_field(serializer, partial(self._guard_field, model))
        for delegate in delegates_of(serializer):
            self._prepare(delegate, [row for row in rows if isinstance(row, model_of(delegate) or ())], model)
        rows = [internals.unwrap(row) for row in rows]
        kinds = {type(row) for row in rows}
        for field in serializer.fields.values():
            if field.write_only or all(self._is_plain(kind, field) for kind in kinds):
                continue
            self._guard_field(model, field)
            reached, path = rows, source_path(field) + label_path(field)
            for position, attribute in enumerate(path, 1):
                check_only = position == len(path) and _needs_no_related_row(field)
                if attribute != "all":
                    reached = self.visibility.prefetch(reached, attribute, load=not check_only)
            if hasattr(field, "prepare_rows"):
                field.prepare_rows(self.access, reached)
            self._prepare(item_of(field), reached, model_of(item_of(field)))

    def _is_plain(self, kind: type, field: Any) -> bool:
        """Whether the field shows a column of the row that no row could hide, so that it needs no guard."""
        path = field.source_attrs
        if not issubclass(kind, Model) or len(path) != 1 or path[0] not in attributes(kind):
            return False
        if type(field).get_attribute not in _STOCK_GET_ATTRIBUTE or self.visibility.hideable_field(kind, path[0]):
            return False
        return relation_at(kind, path[0]) is None or (shows_key_only(field) and attributes(kind)[path[0]].concrete)

    def _guard_field(self, model: Any, field: Any) -> None:
        if first_time(field, "attribute"):
            wrap(field, "get_attribute", partial(self._get_attribute, field, model))
            for nested in {field, item_of(field)}:
                if isinstance(nested, serializers.BaseSerializer):
                    self.guard(nested, None if field.source_attrs else model)

    def _get_attribute(self, field: Any, model: Any, original: Callable[[Any], Any], row: Any) -> Any:
        """What the field renders. A hidden field is skipped, and a hidden row gives None."""
        path = source_path(field)
        if isinstance(row, Mapping) and path and self._hides_key(model, path[0], row.get(path[0])):
            raise SkipField
        try:
            return self._with_visible_labels(field, self._follow(field, path, original, row))
        except HiddenField:
            raise SkipField from None
        except HiddenRow:
            return None

    def _follow(self, field: Any, path: list[str], original: Callable[[Any], Any], row: Any) -> Any:
        """Read a field's source, one attribute at a time."""
        visibility, value = self.visibility, internals.unwrap(row)
        # These read the last attribute in their own way, so it is checked here and left to them.
        delegated = _needs_no_related_row(field) or type(field).get_attribute not in _STOCK_GET_ATTRIBUTE
        if delegated and not path:
            return self._read_by_field(field, original, row, None)
        for position, attribute in enumerate(path, 1):
            relation = relation_at(type(value), attribute) if isinstance(value, Model) else None
            rest = path[position:]
            if attribute == "all" and position > 1 and isinstance(value, Manager | QuerySet):
                continue
            if delegated and not rest and not _shows_key_of_other_row(field, relation):
                visibility.check_attribute(value, attribute)
                return self._read_by_field(field, original, row, relation)
            if relation is not None and is_many(relation) and self._takes_list(field, rest):
                members = visibility.read(value, attribute)
                return _LIST_EQUIVALENTS[rest[0]](members) if rest else members
            found = visibility.read(value, attribute, partial(_get_or_empty, value, attribute))
            if found is fields.empty:
                # DRF has rules of its own for a missing attribute, and for a link that is not set.
                return visibility.without_hidden(original(row))
            value = visibility.without_hidden(found, back_field(relation))
        return value.all() if isinstance(value, Manager) else value

    def _read_by_field(self, field: Any, original: Callable[[Any], Any], row: Any, relation: Any) -> Any:
        found = original(row)
        is_own_row = found is row or isinstance(field, serializers.SerializerMethodField)
        return found if is_own_row else self.visibility.without_hidden(found, back_field(relation))

    def _takes_list(self, field: Any, rest: list[str]) -> bool:
        """Whether a list will do for what reads this relation, or it may want a queryset."""
        if rest and (len(rest) > 1 or rest[0] not in _LIST_EQUIVALENTS):
            return False
        return rest not in ([], ["all"]) or type(field).to_representation in _STOCK_LIST_REPRESENTATIONS

    def _with_visible_labels(self, field: Any, value: Any) -> Any:
        """Without the rows whose slug or link would show something hidden."""
        path = label_path(field)
        if not path or value is None:
            return value
        if isinstance(value, Model):
            return value if self.visibility.can_view_path(value, path) else None
        if isinstance(value, list | QuerySet):
            return [row for row in value if self.visibility.can_view_path(row, path)]
        return value

    def _hides_key(self, model: Any, lookup: str, value: Any) -> bool:
        """Whether to drop this key of a dict from `values()`, which is no row and so keeps only what none can hide."""
        if not has_policy(model):
            return False
        try:
            named = lookup_path(model, lookup).named
        except ConfigurationError:
            return False
        # Rows are checked one by one. Under the name of a column, an empty list is that column's value.
        if _holds_rows(value) and (named[-1].is_relation or value not in ([], ())):
            return False
        return QueryGuard(self.access).may_hide(model, named)
