"""Works out which rows a many-to-many change links or unlinks, from the arguments of `m2m_changed`."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from django.contrib.contenttypes.fields import GenericForeignKey
from django.contrib.contenttypes.models import ContentType
from django.db.models import ManyToManyField, Model, QuerySet

from accesscontrol.batching import chunks
from accesscontrol.enforcement.reads.visibility import Visibility
from accesscontrol.engine.access import Access


@dataclass
class LinkChange:
    """One `add`, `remove` or `clear` that is about to happen. The fields are the signal's; `keys` is its `pk_set`."""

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
        """The `ManyToManyField`, from whichever side the change is made."""
        owner = self.model if self.reverse else type(self.instance)
        return next(field for field in owner._meta.many_to_many if field.remote_field.through is self.through)

    @cached_property
    def _far(self) -> Any:
        """The through model's foreign key to the other rows."""
        name = self.field.m2m_field_name() if self.reverse else self.field.m2m_reverse_field_name()
        return self.through._meta.get_field(name)

    @property
    def _other_key(self) -> str:
        """The attribute of the other rows that the through model points at."""
        return str(self._far.target_field.attname)

    def _stored_links(self) -> QuerySet[Any]:
        """The instance's through rows."""
        links = self.through._base_manager.using(self.using)
        if isinstance(self.field, ManyToManyField):
            near = self.field.m2m_reverse_field_name() if self.reverse else self.field.m2m_field_name()
            return links.filter(**{near: self.instance})
        # A field of another package, such as django-taggit's. Its links may point here by a generic foreign key.
        for key in self.through._meta.private_fields:
            if isinstance(key, GenericForeignKey):
                kind = ContentType.objects.db_manager(self.using).get_for_model(self.instance, key.for_concrete_model)
                return links.filter(**{key.ct_field: kind, key.fk_field: self.instance.pk})
        return links.filter(**{self.field.path_infos[0].join_field.field.name: self.instance})

    @cached_property
    def _links(self) -> dict[Any, list[Model]]:
        """The through rows that are about to go, by the key of the other row."""
        far, found = self._far, defaultdict(list)
        for link in self._stored_links():
            if self.keys is None or getattr(link, far.attname) in self.keys:
                found[getattr(link, far.attname)].append(link)
        return found

    @cached_property
    def others(self) -> list[Model]:
        """The rows that are being linked or unlinked."""
        keys = list((self.keys or ()) if self.adding else self._links)
        rows, lookup = self.model._base_manager.using(self.using), f"{self._other_key}__in"
        return [row for batch in chunks(keys) for row in rows.filter(**{lookup: batch})]

    def hidden(self, access: Access) -> list[Model]:
        """The rows being unlinked that the principal cannot see, and so cannot have meant."""
        if self.adding:
            return []
        visible = set(Visibility(access).only_visible(self.others, self.field.name if self.reverse else None))
        return [row for row in self.others if row not in visible]

    def rows_for(self, others: Iterable[Model]) -> list[Model]:
        """The through rows that link the instance to these rows."""
        return [link for row in others for link in self._links[getattr(row, self._other_key)]]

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
        ends = [field.attname for field in link._meta.concrete_fields if field.is_relation]
        ends += [key.fk_field for key in link._meta.private_fields if isinstance(key, GenericForeignKey)]
        if not stored.filter(**{name: getattr(link, name) for name in ends}).exists():
            stored.bulk_create([link])
