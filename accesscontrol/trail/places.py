"""Finds and stores the place of an audit event: the realm of the row that it is about, and the rows above that row.

The place decides who may see the event, even after the row is moved or deleted. The number of queries depends on the
models and on the depth of a tree, not on the number of rows.
"""

from __future__ import annotations

import secrets
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple
from uuid import UUID

from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group
from django.db import router, transaction
from django.db.models import Max, Model, Q, QuerySet

from accesscontrol.engine.holdings.statement import link_field
from accesscontrol.models import AuditEvent, Membership, Realm, Role
from accesscontrol.models.bulk_insert import insert
from accesscontrol.models.fixtures import database_of_targets
from accesscontrol.models.migrating import missing_columns
from accesscontrol.models.records import content_type_id, model_of
from accesscontrol.models.row_keys import KEY_COLUMNS, KEYED, from_stored, key_column, to_stored
from accesscontrol.models.trail import NOWHERE, AuditScope
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.lookups.paths import Field, Hop, base_field, key_aliases
from accesscontrol.policy.registry import registry
from accesscontrol.trail import stored_rows

Kind = AuditScope.Kind

#: What an event is about: a content type's id, then the three key columns, of which a row uses one.
Target = tuple[Any, ...]
#: The user model or `Group`, and a primary key.
Person = tuple[type[Model], Any]
_NOTHING: Target = (None, None, None, None)
_NO_REALM: tuple[int, Target] = (Kind.NO_REALM, _NOTHING)
#: Until a migration adds `target_deleted`, a deleted target is marked by setting a second key column: `key_uuid` to
#: this, or `key_int` to 0 if the row's own key is a UUID.
_DELETED = UUID("6c0f5d1e-93b7-4a52-8e64-d27a41c9b0f3")


class Place(NamedTuple):
    """The realm and the ancestors of an event's target, as `AuditScope` stores them. The default has neither."""

    scopes: frozenset[tuple[int, Target]] = frozenset([_NO_REALM])
    deleted: bool = False
    #: The `place` column of earlier events, to be used instead of `scopes`.
    stored: int | None = None

    def without(self, own: Target, deleted: Collection[Target]) -> Place:
        """Return the place of the target `own` as it is once the `deleted` rows are gone."""
        scopes = ((kind, (row[0], *_NOTHING[1:]) if row in deleted else row) for kind, row in self.scopes)
        return self._replace(scopes=frozenset(scopes), deleted=self.deleted or own in deleted)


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
            places = _find_rows(policy, set(keys.values()), using) if _is_readable(policy, using) else None
            found |= {row: None if places is None else places[key] for row, key in keys.items()}
    return found


def _is_readable(policy: BoundPolicy, using: str) -> bool:
    hops = [*(each.parent for _, each in policy.lineage if each.parent), *(policy.realm or ())]
    columns = [policy.key, *(end for hop in hops for end in (hop.local, hop.remote))]
    return all(missing_columns.has_column(column, database_of_targets(column.model, using)) for column in columns)


def _find_rows(policy: BoundPolicy, keys: set[Any], using: str) -> dict[Any, Place]:
    walk = _RelationWalker(using)
    first = policy.parent or next(iter(policy.realm or ()), None)
    present = keys if first is None else walk.step(policy.model, first, keys).keys() & keys
    # Rows with the same parent and realm share their place, which is worked out once.
    realms = walk.follow(policy.model, policy.realm, present) if policy.realm is not None else {}
    parents = walk.follow(policy.model, (policy.parent,), present) if policy.parent else {}
    ancestors = walk.ancestors(policy, set(parents.values()) - {None})
    shared = {}
    for parent, realm in {(parents.get(key), realms.get(key)) for key in present}:
        scopes = [(Kind.ABOVE, row) for row in ancestors.get(parent, ())]
        realm_scope = [_NO_REALM] if realm is None else [(Kind.REALM, target_of(registry.get(Realm), realm, using))]
        shared[parent, realm] = Place(frozenset([*scopes, *realm_scope]))
    places = {key: shared[parents.get(key), realms.get(key)] for key in present}
    return places | _last_known(policy, keys - present, using)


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


class _RelationWalker:
    """Follows relations from many rows at once. Rows are identified by their prepared keys, and none is read twice."""

    def __init__(self, using: str) -> None:
        self.using = using
        self._steps: dict[Hop, dict[Any, Any]] = defaultdict(dict)

    def _pairs(self, model: type[Model], column: Field, values: Iterable[Any], other: Field) -> dict[Any, Any]:
        rows = stored_rows.untracked(model, database_of_targets(model, self.using)).order_by()
        left, right = base_field(column).get_prep_value, base_field(other).get_prep_value
        return {
            left(one): None if two is None else right(two)
            for batch_filter in stored_rows.batch_filters(values, column.attname)
            for one, two in rows.filter(batch_filter).values_list(column.attname, other.attname)
        }

    def step(self, model: type[Model], hop: Hop, keys: set[Any]) -> dict[Any, Any]:
        """Map the key of each existing row, and perhaps of others, to the key of the row across the hop, or None."""
        cached, key = self._steps[hop], model._meta.pk
        found = self._pairs(model, key, keys - cached.keys(), hop.local)
        if not (hop.forward and hop.remote in key_aliases(hop.model)):
            across = self._pairs(hop.model, hop.remote, set(found.values()) - {None}, hop.model._meta.pk)
            found = {each: across.get(value) for each, value in found.items()}
        cached |= found
        return cached

    def follow(self, model: type[Model], hops: Iterable[Hop], keys: Iterable[Any]) -> dict[Any, Any]:
        """Map each key to the key of the row at the end of the hops, or None."""
        reached = {key: key for key in keys}
        for hop in hops:
            across = self.step(model, hop, set(reached.values()) - {None})
            reached, model = {key: across.get(at) for key, at in reached.items()}, hop.model
        return reached

    def ancestors(self, policy: BoundPolicy, parents: set[Any]) -> dict[Any, set[Target]]:
        """Map each of these parents of the policy's rows to the targets of itself and of every row above it."""
        ancestors: dict[Any, set[Target]] = {key: set() for key in parents}
        reached = {key: key for key in parents}
        while reached and policy.parent is not None:
            policy = registry.get(policy.parent.model)
            rows = {key: target_of(policy, row_key, self.using) for key, row_key in reached.items()}
            # Stop at a row that comes up again: the parents form a cycle.
            reached = {key: row_key for key, row_key in reached.items() if rows[key] not in ancestors[key]}
            for key in reached:
                ancestors[key].add(rows[key])
            if policy.parent is not None:
                across = self.step(policy.model, policy.parent, set(reached.values()))
                reached = {key: across[row_key] for key, row_key in reached.items() if across.get(row_key) is not None}
        return ancestors


def with_people(
    located: Sequence[tuple[Target, Place | None]], holders: Sequence[Sequence[Any]], author: Any, using: str
) -> list[Place | None]:
    """Return each event's place, adding the realms of the users and groups it names if its target is in no realm.

    `holders` has the `holder` from each side of each event, and `author` is a user's key.
    """
    user_model = get_user_model()
    uses_realms = any(policy.realm is not None and not policy.is_ours for policy in registry)
    models = {type_id: model_of(type_id, using) for type_id in {target[0] for target, _ in located} - {None}}

    def named(target: Target, place: Place | None, own: Sequence[Any]) -> tuple[Person, ...]:
        if place is None or _NO_REALM not in place.scopes:
            return ()
        model, key = models.get(target[0]), next((each for each in target[1:] if each is not None), None)
        on_project_row = key is not None and model not in (user_model, Group, Role)
        if not uses_realms and on_project_row:
            # Where no model of the project lies in a realm, realms do not divide its rows.
            return ()
        people = [(user_model, author), *([(model, key)] if model in (user_model, Group) else [])]
        people += [
            (Group if each["type"] == "group" else user_model, each["id"]) for each in own if _is_user_or_group(each)
        ]
        return tuple((person_model, pk) for person_model, pk in people if pk is not None)

    events = [(place, named(target, place, own)) for (target, place), own in zip(located, holders, strict=True)]
    keys = {person: (person[0], _prepared(*person)) for person in {each for _, people in events for each in people}}
    realms, final = _realms_of(set(keys.values()), using), {}
    for place, people in set(events):
        rows = {target_of(registry.get(Realm), realm, using) for each in people for realm in realms[keys[each]]}
        final[place, people] = place and place._replace(scopes=place.scopes | {(Kind.PEOPLE, row) for row in rows})
    return [final[event] for event in events]


def _is_user_or_group(holder: Mapping[str, object] | None) -> bool:
    return holder is not None and holder["type"] in ("user", "group")


def _prepared(model: type[Model], key: Any) -> Any:
    """Return a key as `get_prep_value` gives it, from that form or from its text."""
    column = base_field(model._meta.pk)
    return column.get_prep_value(column.to_python(key))


def _realms_of(people: set[Person], using: str) -> dict[Person, set[int]]:
    """Return the realm ids of each user, and of the members of each group."""
    user_model, found = get_user_model(), defaultdict(set)
    paths: dict[type[Model], str] = {user_model: "user__pk"}
    if link := link_field(user_model, Group):
        paths[Group] = f"user__{link.name}__pk"
    for model, path in paths.items():
        for batch_filter in stored_rows.batch_filters([key for each, key in people if each is model], path):
            for key, realm in (
                stored_rows.untracked(Membership, using).filter(batch_filter).values_list(path, "realm").distinct()
            ):
                found[model, _prepared(model, key)].add(realm)
    return found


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
    can_be_ancestor = policy.model is Realm or any(
        each.parent and registry.find(each.parent.model) is policy for each in registry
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


def of_dropped(type_id: int, records: Iterable[QuerySet[Model]], using: str) -> dict[Target, Place]:
    """Return the place of the latest event about each row that these records are on, whose table was dropped."""
    columns = ("content_type_id", *KEY_COLUMNS)
    found = {row: Place(deleted=True) for each in records for row in each.filter(KEYED).values_list(*columns)}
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
