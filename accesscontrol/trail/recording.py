"""Writes audit events, in the same database and transaction as the change that they describe."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from django.db import router
from django.db.models import Model
from django.utils import timezone

from accesscontrol.current import current_access
from accesscontrol.models import AuditEvent, change_tracking
from accesscontrol.models.bulk_insert import insert
from accesscontrol.models.migrating import missing_columns
from accesscontrol.models.row_keys import KEY_COLUMNS
from accesscontrol.signals import access_changed
from accesscontrol.trail import people, places, row_names, tenant_places
from accesscontrol.trail.event_json import Describer, State, kind_of
from accesscontrol.trail.places import Place, Target
from accesscontrol.trail.stored_rows import Row
from accesscontrol.trail.teams import TeamId

#: A row before and after. None stands for a row that does not exist.
Change = tuple[State | None, State | None]

# Keeps a statement well under MySQL's packet size.
_EVENTS_AT_ONCE = 3000


@dataclass
class BeforeDelete:
    """What events say of deleted rows, and can no longer read from them."""

    places: dict[Target, Place | None] = field(default_factory=dict)
    team_names: dict[TeamId, str | None] = field(default_factory=dict)
    team_tenants: dict[TeamId, set[Target]] = field(default_factory=dict)
    target_names: dict[Target, str | None] = field(default_factory=dict)


_paused: ContextVar[bool] = ContextVar("accesscontrol.audit.paused", default=False)
_remembered: ContextVar[BeforeDelete | None] = ContextVar("accesscontrol.audit.places", default=None)


@contextmanager
def paused() -> Iterator[None]:
    """Write no audit events inside the block."""
    token = _paused.set(True)
    try:
        yield
    finally:
        _paused.reset(token)


@contextmanager
def remembering(before: BeforeDelete) -> Iterator[None]:
    """Have the events in the block describe these deleted rows as they were."""
    token = _remembered.set(before)
    try:
        yield
    finally:
        _remembered.reset(token)


def is_kept(using: str) -> bool:
    """Whether changes to this database are recorded now."""
    return (
        not _paused.get()
        and router.allow_migrate_model(using, AuditEvent)
        and missing_columns.has_table(AuditEvent, using)
    )


def author() -> Any:
    """Return the user that was named as making this change, else the current principal's user, else None."""
    if (user := change_tracking.author.get()) is not None:
        return user
    access = current_access()
    return None if access is None else access.principal.user


def record(
    model: type[Model],
    before: Mapping[Any, Row],
    after: Mapping[Any, Row],
    using: str,
    bits: Mapping[int, str] | None = None,
) -> None:
    """Write an event for each row that differs between two snapshots, which map keys to rows.

    `bits` gives the names of action bits that the policy no longer declares.
    """
    if (before or after) and is_kept(using):
        write(kind_of(model), changes(model, before, after, using, bits), using)


def changes(
    model: type[Model],
    before: Mapping[Any, Row],
    after: Mapping[Any, Row],
    using: str,
    bits: Mapping[int, str] | None = None,
) -> list[Change]:
    """Describe the rows that differ between two snapshots, with their places, without writing anything."""
    pairs = [(before.get(key), after.get(key)) for key in {**before, **after}]
    # By repr, since to Python a condition on 1 equals one on True.
    pairs = [(old, new) for old, new in pairs if old != new or repr(old) != repr(new)]
    known = (_remembered.get() or BeforeDelete()).team_names
    describe = Describer(model, [row for pair in pairs for row in pair if row], using, bits, known)
    found: list[Change] = []
    for old, new in pairs:
        was, now = describe(old) if old else None, describe(new) if new else None
        if was and now and (was.target != now.target or was.tenant != now.tenant):
            # An event is shown to the managers of one target, who must not learn of the other.
            found += [(was, None), (None, now)]
        else:
            found.append((was, now))
    return with_places(found, using)


def with_places(found: Sequence[Change], using: str) -> list[Change]:
    """Return the changes with the current places and names of their targets filled in."""
    if not found or not places.are_kept(using):
        return list(found)
    states: list[Any] = [now or was for was, now in found]
    before = _remembered.get() or BeforeDelete()
    old_places = before.places
    current_places = places.find({state.target for state in states} - old_places.keys(), using)
    located = [
        (each.target, (old_places if each.target in old_places else current_places)[each.target]) for each in states
    ]
    known = row_names.of_targets(current_places, using) | before.target_names
    names = [known.get(each.target) for each in states]
    of_tenants = tenant_places.find({each.tenant for each in states} - {None}, using)
    for position, state in enumerate(states if of_tenants else ()):
        target, place = located[position]
        if state.tenant is not None and not (home := of_tenants[state.tenant]).contains(place):
            located[position] = target, home.place._replace(deleted=bool(place and place.deleted))
            if "tenant" not in state.content:
                # The record is on a row outside the tenant, whose name is not the tenant's to know.
                names[position] = None
    holders = [[state.content.get("holder") for state in change if state] for change in found]
    user = author()
    final = people.with_people(located, holders, user and user.pk, before.team_tenants, using)
    return [
        (
            was and State(was.target, was.content, place, was.tenant, name),
            now and State(now.target, now.content, place, now.tenant, name),
        )
        for (was, now), place, name in zip(found, final, names, strict=True)
    ]


def write(kind: str, found: Sequence[Change], using: str) -> None:
    """Insert an `AuditEvent` of this kind for each change, and send `access_changed`."""
    if found:
        events = list(_events(kind, found, using))
        insert(events, using, most=_EVENTS_AT_ONCE)
        access_changed.send(AuditEvent, events=events, using=using)


def _events(kind: str, found: Sequence[Change], using: str) -> Iterator[AuditEvent]:
    numbers = places.store((state.place for change in found for state in change if state and state.place), using)
    values: dict[str, Any] = dict.fromkeys(field.attname for field in AuditEvent._meta.concrete_fields)
    values |= {"time": timezone.now(), "kind": kind, "by_name": ""}
    if (user := author()) is not None and user.is_authenticated:
        values |= {"by_id": user.pk, "by_name": str(user.get_username())[:255]}
    created, changed, deleted = AuditEvent.Verb.values
    build: Any = AuditEvent
    for was, now in found:
        state: Any = now or was
        values.update(zip(("content_type_id", *KEY_COLUMNS), state.target, strict=True))
        values["place"], values["target_deleted"] = numbers.get(state.place), bool(state.place and state.place.deleted)
        values["target_name"] = state.name
        if was is None:
            values["verb"] = created
        else:
            values["verb"] = deleted if now is None else changed
        values["before"], values["after"] = was and was.content, now and now.content
        # Positional arguments build a model instance in half the time of keywords.
        yield build(*values.values())
