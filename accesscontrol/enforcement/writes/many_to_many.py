"""A change to a many-to-many relation, as `m2m_changed` announces it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from django.db.models import Model

from accesscontrol.batching import chunks
from accesscontrol.enforcement.reads.visibility import Visibility
from accesscontrol.engine.access import Access


@dataclass
class LinkChange:
    through: type[Model]
    instance: Model
    action: str
    model: type[Model]
    reverse: bool
    keys: Collection[Any] | None
    using: str

    @property
    def adding(self) -> bool:
        return self.action == "pre_add"

    @cached_property
    def field(self) -> Any:
        owner = self.model if self.reverse else type(self.instance)
        return next(field for field in owner._meta.many_to_many if field.remote_field.through is self.through)

    @cached_property
    def _sides(self) -> tuple[Any, Any]:
        """The through model's foreign keys: to the instance, and to the other rows."""
        names = [self.field.m2m_field_name(), self.field.m2m_reverse_field_name()]
        near, far = (self.through._meta.get_field(name) for name in (names[::-1] if self.reverse else names))
        return near, far

    @cached_property
    def _links(self) -> dict[Any, list[Model]]:
        """The through rows that are about to go, by the key of the other row."""
        near, far = self._sides
        found = defaultdict(list)
        for link in self.through._base_manager.using(self.using).filter(**{near.name: self.instance}):
            if self.keys is None or getattr(link, far.attname) in self.keys:
                found[getattr(link, far.attname)].append(link)
        return found

    @cached_property
    def others(self) -> list[Model]:
        """The rows that are being linked or unlinked."""
        keys = list(self.keys or () if self.adding else self._links)
        rows, lookup = self.model._base_manager.using(self.using), f"{self._sides[1].target_field.attname}__in"
        return [row for batch in chunks(keys) for row in rows.filter(**{lookup: batch})]

    def hidden(self, access: Access) -> list[Model]:
        """The rows being unlinked that the principal cannot see, and so cannot have meant."""
        if self.adding:
            return []
        visible = set(Visibility(access).only_visible(self.others, self.field.name if self.reverse else None))
        return [row for row in self.others if row not in visible]

    def rows_for(self, others: Iterable[Model]) -> list[Model]:
        return [link for row in others for link in self._links[getattr(row, self._sides[1].target_field.attname)]]

    def by_owner(self, without: Collection[Model]) -> list[tuple[Model, list[Model]]]:
        """Each row whose field changes, with the rows that the field gains or loses."""
        left_out = set(without)
        others = [row for row in self.others if row not in left_out]
        if self.reverse:
            return [(row, [self.instance]) for row in others]
        return [(self.instance, others)] if others else []


def restore(links: Iterable[Model]) -> None:
    """Put back through rows, where their two ends have not been linked again since."""
    for link in links:
        stored = type(link)._base_manager.using(link._state.db)
        ends = {
            field.attname: getattr(link, field.attname) for field in link._meta.concrete_fields if field.is_relation
        }
        if not stored.filter(**ends).exists():
            stored.bulk_create([link])
