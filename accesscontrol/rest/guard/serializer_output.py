"""Leaves hidden rows and fields out of what a serializer renders."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from django.db.models import Manager, Model, QuerySet
from rest_framework import fields, relations, serializers
from rest_framework.fields import SkipField

from accesscontrol import internals
from accesscontrol.enforcement.reads.filters_and_ordering import QueryGuard
from accesscontrol.enforcement.reads.visibility import Visibility, filter_allowed
from accesscontrol.enforcement.relations import attributes, back_field, has_policy, is_many, relation_at, to_one
from accesscontrol.enforcement.wrapping import first_time, overrides, was_done, wrap
from accesscontrol.engine.access import Access
from accesscontrol.exceptions import ConfigurationError
from accesscontrol.policy.lookups.paths import lookup_path
from accesscontrol.rest import errors
from accesscontrol.rest.field_sources import item_of, label_path, model_of, on_new_field, shows_key_only, source_path

_STOCK_READERS = (
    fields.Field.get_attribute,
    relations.RelatedField.get_attribute,
    relations.ManyRelatedField.get_attribute,
)
_STOCK_LISTS = (serializers.ListSerializer.to_representation, relations.ManyRelatedField.to_representation)
_ON_LISTS: dict[str, Callable[[list[Any]], Any]] = {"all": list, "count": len, "exists": bool}


@dataclass
class _Batch:
    """Rows that one serializer renders together, and the attributes that have been learnt about for all of them."""

    # Both are kept so that their ids stay theirs.
    serializer: Any
    rows: list[Any]
    followed: set[str]


def _holds_rows(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(isinstance(item, Model) for item in value)
    return isinstance(value, Model | Manager) or (isinstance(value, QuerySet) and internals.yields_rows(value))


def _renders_by_hand(serializer: Any) -> bool:
    return overrides(serializer, serializers.Serializer, "to_representation")


def _correct(data: dict[str, Any], rendered: Iterable[str], guarded: dict[str, Any]) -> None:
    """Keys that the view's code added are its own business, and stay."""
    for key in data.keys() & rendered:
        if key in guarded:
            data[key] = guarded[key]
        else:
            del data[key]


class Reader:
    """Learns about a whole page in a few queries, then checks each value as it is read.

    The checks do not depend on the learning: what was not foreseen is asked for when it is met.
    """

    def __init__(self, access: Access, wrote: Callable[[Any], bool], listing: Callable[[Any], list[str]]) -> None:
        self.access = access
        #: A row that this request wrote is echoed back even if it is now hidden, without its protected fields.
        self.wrote = wrote
        self.listing = listing
        self._vouched: dict[int, Any] = {}
        self._visibility: Visibility | None = None
        self._prepared: dict[tuple[int, int], _Batch] = {}

    @property
    def visibility(self) -> Visibility:
        return self._visibility or Visibility(self.access)

    def vouch(self, page: Iterable[Any]) -> None:
        self._vouched.update({id(row): row for row in page})

    def is_hidden(self, row: Any) -> bool:
        if not has_policy(type(row)) or row._state.adding or id(row) in self._vouched or self.wrote(row):
            return False
        return not self.visibility.can_view(row)

    def arm(self, serializer: Any, model: Any = None) -> None:
        """`model` is what plain dicts given to this serializer are rows of, if it does not say."""
        if first_time(serializer, "read"):
            wrap(
                serializer,
                "to_representation",
                partial(self._represent, serializer, model_of(item_of(serializer)) or model),
            )
            if isinstance(serializer, serializers.ListSerializer):
                self.arm(serializer.child, model)

    def _represent(self, serializer: Any, model: Any, original: Callable[..., Any], value: Any) -> Any:
        outermost = self._visibility is None
        if outermost:
            self._visibility = Visibility(self.access)
            self._visibility.assume_visible(self._vouched.values())
        try:
            # What reaches a nested serializer has been screened by the field that holds it.
            if outermost or serializer.parent is None:
                if isinstance(serializer, serializers.ListSerializer):
                    value = self._listed(value)
                elif self.is_hidden(internals.unwrap(value)):
                    raise errors.not_found(value.__class__)
            return self._render(serializer, model, original, value)
        finally:
            if outermost:
                self._visibility, self._prepared = None, {}

    def _listed(self, rows: Any) -> Any:
        """Only the rows that this operation may list, however they came here."""
        if isinstance(rows, Manager) or (isinstance(rows, QuerySet) and not internals.is_evaluated(rows)):
            for action in self.listing(rows.model):
                rows = filter_allowed(self.access, rows, action)
            self.visibility.assume_visible(rows)
            return rows
        found = [internals.unwrap(row) for row in rows]
        kept = doubtful = [
            r for r in found if isinstance(r, Model) and id(r) not in self._vouched and not self.wrote(r)
        ]
        for action in self.listing(type(doubtful[0])) if doubtful else ():
            kept = filter_allowed(self.access, kept, action)
        self.visibility.assume_visible(kept)
        denied = {id(row) for row in doubtful} - {id(row) for row in kept}
        return [row for row in found if id(row) not in denied]

    def _render(self, serializer: Any, model: Any, original: Callable[..., Any], value: Any) -> Any:
        if isinstance(serializer, serializers.ListSerializer):
            value = value.all() if isinstance(value, Manager) else value if isinstance(value, QuerySet) else list(value)
            self._prepare(serializer.child, list(value), model)
            return original(value)
        if (id(serializer), id(value)) not in self._prepared:
            self._prepare(serializer, [value], model)
        data = original(value)
        if not _renders_by_hand(serializer):
            return data
        # Now, since `.data` copies the result and so loses sight of a serializer that this one handed over to.
        data = self._recheck_or_null(data)
        if data is None and serializer.parent is None:
            # `.data` cannot be null.
            return {}
        if isinstance(value, Model) and isinstance(data, dict):
            self._screen_keys(serializer, internals.unwrap(value), data, self._prepared[id(serializer), id(value)])
        return data

    def _screen_keys(self, serializer: Any, row: Model, data: dict[str, Any], batch: _Batch) -> None:
        """A key that a serializer's own code writes is taken to show the field or the related row of that name."""
        declared = getattr(getattr(data, "serializer", serializer), "fields", {})
        for key in data.keys() & attributes(type(row)).keys():
            if key in declared and source_path(declared[key]) != [key]:
                continue
            relation = relation_at(type(row), key)
            nested = relation is not None and not is_many(relation) and isinstance(data[key], dict)
            if key not in batch.followed:
                batch.followed.add(key)
                self.visibility.prefetch(batch.rows, key, load=nested)
            if not self.visibility.can_view_attribute(row, key):
                del data[key]
            elif nested and (other := to_one(row, key)) and not self.visibility.can_view(other, back_field(relation)):
                data[key] = None

    def _prepare(self, serializer: Any, rows: list[Any], model: Any) -> None:
        rows = [row for row in rows if (id(serializer), id(row)) not in self._prepared]
        batch = _Batch(serializer, rows, set())
        self._prepared.update({(id(serializer), id(row)): batch for row in rows})
        if not rows or not isinstance(serializer, serializers.Serializer):
            return
        if first_time(serializer, "fields"):
            on_new_field(serializer, partial(self._arm_field, model))
        rows = [internals.unwrap(row) for row in rows]
        kinds = {type(row) for row in rows}
        for field in serializer.fields.values():
            if field.write_only or all(self._is_plain(kind, field) for kind in kinds):
                continue
            self._arm_field(model, field)
            reached, path = rows, source_path(field) + label_path(field)
            for position, attribute in enumerate(path, 1):
                leaf = position == len(path) and (
                    shows_key_only(field) or path != field.source_attrs + label_path(field)
                )
                reached = self.visibility.prefetch(reached, attribute, load=not leaf) if attribute != "all" else reached
            if hasattr(field, "prepare_rows"):
                field.prepare_rows(self.access, reached)
            self._prepare(item_of(field), reached, model_of(item_of(field)))

    def _is_plain(self, kind: type, field: Any) -> bool:
        """It shows a column of the row that nobody can hide, so it needs no guard."""
        path = field.source_attrs
        if not issubclass(kind, Model) or len(path) != 1 or path[0] not in attributes(kind):
            return False
        if type(field).get_attribute not in _STOCK_READERS or self.visibility.hideable_field(kind, path[0]):
            return False
        return relation_at(kind, path[0]) is None or (shows_key_only(field) and attributes(kind)[path[0]].concrete)

    def _arm_field(self, model: Any, field: Any) -> None:
        if first_time(field, "attribute"):
            wrap(field, "get_attribute", partial(self._get_attribute, field, model))
            for nested in {field, item_of(field)}:
                if isinstance(nested, serializers.BaseSerializer):
                    self.arm(nested, None if field.source_attrs else model)

    def _get_attribute(self, field: Any, model: Any, original: Callable[[Any], Any], row: Any) -> Any:
        visibility, path = self.visibility, source_path(field)
        if isinstance(row, Mapping) and path and self._hides_key(model, path[0], row.get(path[0])):
            raise SkipField
        # These read the last attribute in their own way, so it is checked here and left to them.
        delegated = (
            shows_key_only(field) or path != field.source_attrs or type(field).get_attribute not in _STOCK_READERS
        )
        value, position = internals.unwrap(row), 0
        while position < len(path):
            attribute, position = path[position], position + 1
            if isinstance(value, Model) and not visibility.can_view_attribute(value, attribute):
                raise SkipField
            relation = relation_at(type(value), attribute) if isinstance(value, Model) else None
            if (
                position == len(path)
                and delegated
                and (relation is None or not shows_key_only(field) or relation.concrete)
            ):
                found = original(row)
                if found is row or isinstance(field, serializers.SerializerMethodField):
                    return found
                return self._labelled(field, visibility.without_hidden(found, back_field(relation)))
            if relation is not None and is_many(relation) and self._takes_list(field, path[position:]):
                value = visibility.visible_members(value, attribute)
                value, position = (_ON_LISTS[path[position]](value) if path[position:] else value), len(path)
                continue
            try:
                found = fields.get_attribute(value, [attribute])
            except (KeyError, AttributeError):
                return self._labelled(field, visibility.without_hidden(original(row)))
            if (value := visibility.without_hidden(found, back_field(relation))) is None:
                # DRF has rules of its own for a link that is not set. A hidden one is just null.
                return original(row) if found is None and position < len(path) else None
            if isinstance(value, Manager | QuerySet) and path[position:] and path[position] == "all":
                position += 1
        if not path and delegated:
            found = original(row)
            value = found if found is row else visibility.without_hidden(found)
        return self._labelled(field, value.all() if isinstance(value, Manager) else value)

    def _takes_list(self, field: Any, rest: list[str]) -> bool:
        """Whether a list will do for what reads this relation, or it may want a queryset."""
        if rest and (len(rest) > 1 or rest[0] not in _ON_LISTS):
            return False
        return rest not in ([], ["all"]) or type(field).to_representation in _STOCK_LISTS

    def _labelled(self, field: Any, value: Any) -> Any:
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
        """A dict from `values()` cannot be judged row by row, so it keeps only what no row could hide."""
        if not has_policy(model):
            return False
        try:
            named = lookup_path(model, lookup).named
        except ConfigurationError:
            return False
        # Rows are judged one by one. Under the name of a column, an empty list is that column's value.
        if _holds_rows(value) and (named[-1].is_relation or value not in ([], ())):
            return False
        return QueryGuard(self.access).may_hide(model, named)

    def recheck(self, data: Any, model: Any) -> Any:
        """Render again, guarded, whatever came from a serializer that the view's own code made."""
        serializer = getattr(data, "serializer", None)
        if isinstance(serializer, serializers.BaseSerializer) and not was_done(serializer, "read"):
            data = self._again(data, serializer, model)
        if isinstance(data, dict | list):
            for key, item in list(data.items() if isinstance(data, dict) else enumerate(data)):
                if isinstance(item, dict | list):
                    data[key] = self._recheck_or_null(item)
        return data

    def _recheck_or_null(self, data: Any) -> Any:
        try:
            return self.recheck(data, None)
        except errors.Hidden:
            return None

    def _again(self, data: Any, serializer: Any, model: Any) -> Any:
        if serializer.instance is None or internals.has_errors(serializer):
            return data
        self.arm(serializer, model)
        if isinstance(data, list):
            data[:] = self._again_each(data, serializer)
            return data
        before, after = serializer.data, serializer.to_representation(serializer.instance)
        _correct(data, [key for key in before if key not in after or after[key] != before[key]], after)
        return data

    def _again_each(self, data: list[Any], serializer: Any) -> Any:
        """Item by item where they can be matched with their rows, so that what the view did to the list stays."""
        rows, child = serializer.instance, serializer.child
        if (
            overrides(serializer, serializers.ListSerializer, "to_representation")
            or _renders_by_hand(child)
            or not (isinstance(rows, list) or (isinstance(rows, QuerySet) and internals.is_evaluated(rows)))
            or len(rows) != len(serializer.data)
        ):
            return serializer.to_representation(rows)
        row_of = {id(item): internals.unwrap(row) for item, row in zip(serializer.data, rows, strict=True)}
        if not all(id(item) in row_of for item in data):
            return serializer.to_representation(rows)
        self.vouch(kept := self._listed(rows))
        guarded = dict(zip(map(id, kept), serializer.to_representation(kept), strict=True))
        items = [item for item in data if id(row_of[id(item)]) in guarded]
        for item in items:
            _correct(item, child.fields, guarded[id(row_of[id(item)])])
        return items
