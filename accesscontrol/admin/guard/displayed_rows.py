"""Wraps rows in proxies, so that the admin displays its empty value in place of a hidden field or related row."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from django.core.exceptions import ObjectDoesNotExist
from django.db.models import Model, QuerySet

from accesscontrol import bypass, internals
from accesscontrol.enforcement.model_fields import attributes, back_field, is_many, relation_at, to_one
from accesscontrol.enforcement.reads.template_rows import RowBatch, RowProxy, batch_of
from accesscontrol.enforcement.reads.visibility import Visibility
from accesscontrol.engine.access import Access


class _HiddenValue(ObjectDoesNotExist):
    """Raised on reading something hidden. The admin shows its empty value, for a field and a display method alike."""


class _AdminRowBatch(RowBatch):
    """A `RowBatch` that raises `_HiddenValue` where the one for templates would give a blank."""

    def __init__(self, visibility: Visibility, rows: list[Model]) -> None:
        super().__init__(visibility, rows)
        self._related_batches: dict[str, _AdminRowBatch] = {}

    def read(self, row: Model, attribute: str) -> Any:
        is_field = attribute in attributes(type(row))
        # What a property reads is not withheld, and so is still reported.
        return bypass.unreported(self._read)(row, attribute) if is_field else self._read(row, attribute)

    def _read(self, row: Model, attribute: str) -> Any:
        value, relation = super().read(row, attribute), relation_at(type(row), attribute)
        if not self.visibility.can_view_attribute(row, attribute):
            raise _HiddenValue
        if relation is None or is_many(relation) or (other := to_one(row, attribute)) is None:
            return value
        if not self.visibility.can_view(other, back_field(relation)):
            raise _HiddenValue
        if attribute not in self._related_batches:
            self._related_batches[attribute] = _AdminRowBatch(self.visibility, batch_of(value).rows)
        return RowProxy(other, self._related_batches[attribute])


def proxies_for(access: Access, rows: Iterable[Model]) -> list[Any]:
    """A proxy for each row, which withholds its hidden attributes. The rows themselves must be visible."""
    batch = _AdminRowBatch(Visibility(access), [internals.unwrap(row) for row in rows])
    batch.visibility.assume_visible(batch.rows)
    return [RowProxy(row, batch) for row in batch.rows]


def listed_proxies(access: Access, rows: Iterable[Model]) -> Any:
    """Like `proxies_for`, but a queryset stays one, since an add-on's template may go on to refine it."""

    def convert(found: list[Any]) -> list[Any]:
        return proxies_for(access, found) if all(isinstance(row, Model) for row in found) else found

    return internals.with_converted_results(rows, convert) if isinstance(rows, QuerySet) else proxies_for(access, rows)
