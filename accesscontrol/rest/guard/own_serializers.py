"""Guards the output of serializers that a view's code has built and rendered by itself, by rendering them again."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from asgiref.sync import async_to_sync
from django.db.models import QuerySet
from rest_framework import serializers

from accesscontrol import internals
from accesscontrol.enforcement.wrapping import overrides, was_done
from accesscontrol.rest import errors

if TYPE_CHECKING:
    from accesscontrol.rest.guard.serializer_output import OutputGuard


def recheck(output: OutputGuard, data: Any, model: Any) -> Any:
    """Render again, guarded, whatever came from a serializer that the view's own code made."""
    serializer = getattr(data, "serializer", None)
    if isinstance(serializer, serializers.BaseSerializer) and not was_done(serializer, "read"):
        data = _render_again(output, data, serializer, model)
    if isinstance(data, dict | list):
        for key, item in list(data.items() if isinstance(data, dict) else enumerate(data)):
            if isinstance(item, dict | list):
                data[key] = recheck_or_null(output, item)
    return data


def recheck_or_null(output: OutputGuard, data: Any) -> Any:
    try:
        return recheck(output, data, None)
    except errors.Hidden:
        return None


def _render(serializer: Any, value: Any) -> Any:
    twin = getattr(serializer, "ato_representation", None)
    return serializer.to_representation(value) if twin is None else async_to_sync(twin)(value)


def _render_again(output: OutputGuard, data: Any, serializer: Any, model: Any) -> Any:
    if serializer.instance is None or internals.has_errors(serializer):
        return data
    output.guard(serializer, model)
    if isinstance(data, list):
        data[:] = _render_list_again(output, data, serializer)
        return data
    before, after = serializer.data, _render(serializer, serializer.instance)
    _overwrite_rendered(data, [key for key in before if key not in after or after[key] != before[key]], after)
    return data


def _render_list_again(output: OutputGuard, data: list[Any], serializer: Any) -> Any:
    """Render item by item where items can be matched with rows, so that what the view did to the list stays."""
    rows, child = serializer.instance, serializer.child
    if not _can_match_items_to_rows(serializer):
        return _render(serializer, rows)
    row_of = {id(item): internals.unwrap(row) for item, row in zip(serializer.data, rows, strict=True)}
    if not all(id(item) in row_of for item in data):
        return _render(serializer, rows)
    output.assume_visible(kept := output.only_listable(rows))
    guarded = dict(zip(map(id, kept), _render(serializer, kept), strict=True))
    items = [item for item in data if id(row_of[id(item)]) in guarded]
    for item in items:
        _overwrite_rendered(item, child.fields, guarded[id(row_of[id(item)])])
    return items


def _can_match_items_to_rows(serializer: Any) -> bool:
    """Whether a list serializer has rendered exactly one item for each of its loaded rows, in their order."""
    if overrides(serializer, serializers.ListSerializer, "to_representation"):
        return False
    if overrides(serializer.child, serializers.Serializer, "to_representation"):
        return False
    rows = serializer.instance
    is_loaded = isinstance(rows, list) or (isinstance(rows, QuerySet) and internals.is_evaluated(rows))
    return is_loaded and len(rows) == len(serializer.data)


def _overwrite_rendered(data: dict[str, Any], rendered: Iterable[str], guarded: dict[str, Any]) -> None:
    """Replace or drop the `rendered` keys of `data` as `guarded` has them. Keys that the view's code added stay."""
    for key in data.keys() & rendered:
        if key in guarded:
            data[key] = guarded[key]
        else:
            del data[key]
