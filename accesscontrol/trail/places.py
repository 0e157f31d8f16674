"""Finds and stores the place of an audit event: the tenants of the row that it is about, and the rows above that row.

The place decides who may see the event, even after the row is moved or deleted.
"""

from __future__ import annotations

import secrets
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from functools import cache
from typing import Any, NamedTuple
from uuid import UUID

from django.db import router, transaction
from django.db.models import Max, Model, Q, QuerySet

from accesscontrol.models import AuditEvent, Realm
from accesscontrol.models.bulk_insert import insert
from accesscontrol.models.migrating import missing_columns
from accesscontrol.models.records import content_type_id, model_of
from accesscontrol.models.row_keys import KEY_COLUMNS, KEYED, from_stored, key_column, to_stored
from accesscontrol.models.trail import NOWHERE, AuditScope
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.registry import registry
from accesscontrol.trail import hierarchy, stored_rows

Kind = AuditScope.Kind

#: What an event is about: a content type's id, then the three key columns, of which a row uses one.
Target = tuple[Any, ...]
_NOTHING: Target = (None, None, None, None)
_NO_REALM: tuple[int, Target] = (Kind.NO_REALM, _NOTHING)
#: Until a migration adds `target_deleted`, a deleted target is marked by setting a second key column: `key_uuid` to
#: this, or `key_int` to 0 if the row's own key is a UUID.
_DELETED = UUID("6c0f5d1e-93b7-4a52-8e64-d27a41c9b0f3")


class Place(NamedTuple):
    """The tenants and the ancestors of an event's target, as `AuditScope` stores them. The default has neither."""

    scopes: frozenset[tuple[int, Target]] = frozenset([_NO_REALM])
    deleted: bool = False
    #: The `place` column of earlier events, to be used instead of `scopes`.
    stored: int | None = None

    @property
    def is_outside(self) -> bool:
        """Whether the target is in no tenant."""
        return self.stored is None and _NO_REALM in self.scopes

    def without(self, own: Target, deleted: Collection[Target]) -> Place:
        """Return the place of the target `own` as it is once the `deleted` rows are gone."""
        scopes = ((kind, forgotten(row) if row in deleted else row) for kind, row in self.scopes)
        return self._replace(scopes=frozenset(scopes), deleted=self.deleted or own in deleted)


def forgotten(row: Target) -> Target:
    """Return what a scope keeps of a deleted row: its model."""
    return (row[0], *_NOTHING[1:])


def unknown_tenant(using: str) -> Target:
    """Stands for a tenant that cannot be told. It is like a deleted realm, of which nobody is a member."""
    return (content_type_id(Realm, using), *_NOTHING[1:])


def are_kept(using: str) -> bool:
    """Whether the database has the table that stores places."""
    return missing_columns.has_table(AuditScope, using)


def target_of(policy: BoundPolicy, key: Any, using: str) -> Target:
    """Return the `Target` for the policy's row with this key."""
    return targets_of(policy, [key], using).pop()


def targets_of(policy: BoundPolicy, keys: Iterable[Any], using: str) -> set[Target]:
    """Return the `Target` for each of the policy's rows with these keys."""
    type_id, index = content_type_id(policy.model, using), KEY_COLUMNS.index(key_column(policy.key))
    return {(type_id, *_NOTHING[:index], to_stored(policy.key, key), *_NOTHING[index + 2 :]) for key in keys}


def find(targets: Iterable[Target], using: str) -> dict[Target, Place | None]:
    """Return the current place of each target; None where a migration has yet to add the columns that would tell."""
    found: dict[Target, Place | None] = dict.fromkeys(targets, Place())
    wanted: dict[int, list[Target]] = defaultdict(list)
    for target in found:
        if target[1:] != _NOTHING[1:]:
            wanted[target[0]].append(target)
    for type_id, rows in wanted.items():
        model = model_of(type_id, using)
        if (policy := None if model is None else registry.find(model)) is not None and not policy.has_target:
            index = KEY_COLUMNS.index(key_column(policy.key)) + 1
            keys = {row: from_stored(policy.key, row[index]) for row in rows if row[index] is not None}
            places = _find_rows(policy, set(keys.values()), using) if hierarchy.is_readable(policy, using) else None
            found |= {row: None if places is None else places[key] for row, key in keys.items()}
    return found


def _find_rows(policy: BoundPolicy, keys: set[Any], using: str) -> dict[Any, Place]:
    rows = hierarchy.Hierarchy(using)

    @cache
    def target(row: hierarchy.RowId) -> Target:
        return target_of(*row, using)

    @cache
    def place(links: hierarchy.Links) -> Place:
        tenants: list[tuple[int, Target]] = [(Kind.REALM, target(row)) for row in rows.tenants(links)] or [_NO_REALM]
        return Place(frozenset([*tenants, *((Kind.ABOVE, target(row)) for row in rows.above(links))]))

    places = {key: place(links) for key, links in rows.load(policy, keys).items()}
    return places | _last_known(policy, keys - places.keys(), using)


def _last_known(policy: BoundPolicy, keys: set[Any], using: str) -> dict[Any, Place]:
    """For rows that were deleted without a signal, return the place of their latest event."""
    places, column = dict.fromkeys(keys, Place(deleted=True)), key_column(policy.key)
    events = stored_rows.untracked(AuditEvent, using).filter(content_type_id=content_type_id(policy.model, using))
    for batch_filter in stored_rows.batch_filters([to_stored(policy.key, key) for key in keys], column):
        placed = events.filter(batch_filter, place__isnull=False, target_deleted=False)
        latest = placed.order_by().values(column).annotate(last=Max("pk")).values("last")
        for key, place in events.filter(pk__in=latest).values_list(column, "place"):
            places[from_stored(policy.key, key)] = Place(deleted=True, stored=place)
    return places


def store(places: Iterable[Place], using: str) -> dict[Place, int]:
    """Insert the `AuditScope` rows of these places, and return the value of `AuditEvent.place` for each.

    Calls share no rows, so that none waits for another.
    """
    numbers = {place: NOWHERE if place.scopes == {_NO_REALM} else None for place in set(places)}
    numbers |= {place: place.stored for place in numbers if place.stored is not None}
    new = {place: secrets.randbits(62) + 1 for place, number in numbers.items() if number is None}
    rows = [
        AuditScope(place=number, kind=int(kind), **dict(zip(("content_type_id", *KEY_COLUMNS), row, strict=True)))
        for place, number in new.items()
        for kind, row in place.scopes
    ]
    if rows:
        insert(rows, using)
    return {place: new[place] if number is None else number for place, number in numbers.items()}


def mark_deleted(policy: BoundPolicy, keys: Iterable[Any], using: str) -> None:
    """Mark the events about the rows with these stored keys as about deleted rows.

    A later row that takes one of the keys then has nothing to do with them.
    """
    column = key_column(policy.key)
    can_be_ancestor = policy.tenant is not None or any(
        registry.find(hop.model) is policy for each in registry for hop in each.parents
    )
    for batch_filter in stored_rows.batch_filters(keys, column):
        named = batch_filter & Q(content_type_id=content_type_id(policy.model, using))
        _mark_deleted(named, column, can_be_ancestor, using)


def mark_all_deleted(type_id: int, using: str) -> None:
    """Mark the events about every row of this content type as about deleted rows."""
    for column in KEY_COLUMNS:
        _mark_deleted(Q(content_type_id=type_id, **{f"{column}__isnull": False}), column, True, using)


def _mark_deleted(named: Q, column: str, can_be_ancestor: bool, using: str) -> None:
    events = stored_rows.untracked(AuditEvent, using).filter(named)
    if not are_kept(using):
        events.update(**({"key_int": 0} if column == "key_uuid" else {"key_uuid": _DELETED}))
        return
    events.filter(target_deleted=False).update(target_deleted=True)
    if can_be_ancestor:
        stored_rows.untracked(AuditScope, using).filter(named).update(**{column: None})


def of_dropped(type_id: int, records: Iterable[QuerySet[Model]], using: str) -> dict[Target, Place | None]:
    """Return the place of the latest event about each row that these records are on, whose table was dropped."""
    columns, on_rows = ("content_type_id", *KEY_COLUMNS), KEYED & Q(content_type_id=type_id)
    found: dict[Target, Place | None] = {
        row: Place(deleted=True) for each in records for row in each.filter(on_rows).values_list(*columns)
    }
    events = stored_rows.untracked(AuditEvent, using).filter(
        content_type_id=type_id, place__isnull=False, target_deleted=False
    )
    for row in events.order_by("pk").values_list(*columns, "place").iterator():
        if row[:-1] in found:
            found[row[:-1]] = Place(deleted=True, stored=row[-1])
    return found


def read_second_keys(using: str) -> None:
    """For the migration that adds `target_deleted`: set it on the events that were marked by a second key."""
    events = stored_rows.untracked(AuditEvent, using)
    closed = {"target_deleted": True, "place": NOWHERE}
    events.filter(key_uuid=_DELETED).update(key_uuid=None, **closed)
    events.filter(key_uuid__isnull=False, key_int=0).update(key_int=None, **closed)


def after_migrate(using: str, **kwargs: Any) -> None:
    """The `post_migrate` receiver that runs `place_old_events`."""
    if router.allow_migrate_model(using, AuditEvent):
        place_old_events(using)


def place_old_events(using: str) -> int:
    """Give each event about a row that has no place its target's current place, and return how many there were."""
    columns = ("pk", "content_type_id", *KEY_COLUMNS)
    events = stored_rows.untracked(AuditEvent, using)
    unplaced = events.filter(KEYED, place=None, content_type__isnull=False, target_deleted=False).order_by("pk")
    count = last = 0
    while are_kept(using) and (batch := list(unplaced.filter(pk__gt=last).values_list(*columns)[:10_000])):
        last, found = batch[-1][0], find((row[1:] for row in batch), using)
        keys: Mapping[Place, list[int]] = defaultdict(list)
        for row in batch:
            if (place := found[row[1:]]) is not None:
                keys[place].append(row[0])
        with transaction.atomic(using=using):
            for place, number in store(keys, using).items():
                count += events.filter(pk__in=keys[place]).update(place=number, target_deleted=place.deleted)
    return count
