"""Rows as the admin may display them."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from django.core.exceptions import ObjectDoesNotExist
from django.db.models import Model

from accesscontrol import internals
from accesscontrol.enforcement.reads.template_rows import RowBatch, RowProxy, batch_of
from accesscontrol.enforcement.reads.visibility import Visibility
from accesscontrol.enforcement.relations import back_field, is_many, relation_at, to_one
from accesscontrol.engine.access import Access


class _Hidden(ObjectDoesNotExist):
    """The admin shows its empty value for this, from a field and from a display method alike."""


class _Strict(RowBatch):
    def __init__(self, visibility: Visibility, rows: list[Model]) -> None:
        super().__init__(visibility, rows)
        self._beyond: dict[str, _Strict] = {}

    def read(self, row: Model, attribute: str) -> Any:
        value, relation = super().read(row, attribute), relation_at(type(row), attribute)
        if not self.visibility.can_view_attribute(row, attribute):
            raise _Hidden
        if relation is None or is_many(relation) or (other := to_one(row, attribute)) is None:
            return value
        if not self.visibility.can_view(other, back_field(relation)):
            raise _Hidden
        if attribute not in self._beyond:
            self._beyond[attribute] = _Strict(self.visibility, batch_of(value).rows)
        return RowProxy(other, self._beyond[attribute])


def masked(access: Access, rows: Iterable[Any]) -> list[Any]:
    """Stand-ins for visible rows."""
    batch = _Strict(Visibility(access), [internals.unwrap(row) for row in rows])
    batch.visibility.assume_visible(batch.rows)
    return [RowProxy(row, batch) for row in batch.rows]
