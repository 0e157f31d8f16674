"""Decides which of the users, groups and teams that audit events name a viewer may know by name.

The name in an event is not enough: whoever may give access to a user's key could then read anybody's name.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

from django.apps import apps
from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group
from django.db import router
from django.db.models import CharField, Model, Q, QuerySet
from django.db.models.fields.json import KT
from django.db.models.functions import Cast
from django.db.models.lookups import Exact, In

from accesscontrol import bypass
from accesscontrol.batching import chunks
from accesscontrol.engine.access import Access
from accesscontrol.granting import user_input
from accesscontrol.managing import visible_names
from accesscontrol.models import AuditEvent
from accesscontrol.models.records import content_type_id, primary_database
from accesscontrol.models.roles import short_slug
from accesscontrol.models.row_keys import canonical_text
from accesscontrol.policy.registry import registry
from accesscontrol.trail.members import MEMBERSHIP, REMOVAL

USER = "user"
SIDES = ("before", "after")


class Named(NamedTuple):
    """A holder or an author, as an event stores them."""

    #: The holder's `type` or, for a team, the label of its model.
    kind: str
    key: str | None
    name: str


def holder_named(holder: Mapping[str, Any]) -> Named:
    """Read the `holder` of an event."""
    kind, key, name = str(holder.get("model") or holder.get("type")), holder.get("id"), str(holder.get("name") or "")
    return Named(kind, None if key is None else str(key), short_slug(name) if kind == "role" else name)


def author_named(key: Any, name: str) -> Named:
    """Read the `by_id` and `by_name` of an event."""
    return Named(USER, None if key is None else canonical_text(key), name)


def model_for(kind: str) -> type[Model] | None:
    """The model of a kind of holder whose name may be hidden."""
    known: dict[str, type[Model]] = {USER: get_user_model(), "group": Group}
    try:
        return known.get(kind) or apps.get_model(kind)
    except (LookupError, ValueError):
        return None


def held_by(kind: str, keys: Collection[str | None]) -> Q:
    """A filter for the events whose holder, before or after, is of this kind and has one of these keys."""

    def part(side: str, name: str) -> Cast:
        # As text, since the databases compare JSON values in different ways.
        return Cast(KT(f"{side}__holder__{name}"), CharField())

    def on(side: str) -> Q:
        same_kind = Q(Exact(part(side, "model" if "." in kind else "type"), kind))
        return same_kind if None in keys else same_kind & Q(In(part(side, "id"), list(keys)))

    return on("before") | on("after")


def visible_events(viewer: Access) -> QuerySet[AuditEvent]:
    """All the events that the viewer may view, unordered."""
    return viewer.filter("view", AuditEvent.objects.using(primary_database())).order_by()


@bypass.unenforced
def shown_names(viewer: Access, everyone: Iterable[Named]) -> dict[Named, str | None]:
    """Return the name to show for each, or None if it is hidden.

    Someone who is visible or deleted has the name that the event stores. A former member of one of the viewer's
    tenants has a name that they had as a member.
    """
    named, keys = set(everyone), defaultdict(set)
    for each in named:
        if each.key is not None:
            keys[each.kind].add(each.key)
    hidden = {kind: _hidden(viewer, model, own) for kind, own in keys.items() if (model := model_for(kind))}
    as_members = _names_as_members(viewer, hidden.get(USER, set()))

    def shown(each: Named) -> str | None:
        if each.key not in hidden.get(each.kind, ()):
            return each.name
        known = as_members.get(each.key, []) if each.kind == USER else []
        return each.name if each.name in known else next(reversed(known), None)

    return {each: shown(each) for each in named}


def _hidden(viewer: Access, model: type[Model], keys: set[str]) -> set[str]:
    """The keys whose rows exist and are hidden."""
    parsed = {key: user_input.key_or_none(model, key) for key in keys}
    rows = model._base_manager.using(router.db_for_write(model))
    others = rows.exclude(pk__in=visible_names.visible_rows(viewer, model).values("pk")).values_list("pk", flat=True)
    hidden = {pk for batch in chunks(list(set(parsed.values()) - {None})) for pk in others.filter(pk__in=batch)}
    return {key for key, pk in parsed.items() if pk in hidden}


def _names_as_members(viewer: Access, keys: set[str]) -> dict[str | None, list[str]]:
    """By user, the names that visible events about a tenant's members give them, the latest last.

    Teams do not count, since anybody's key may be added to one without making them known.
    """
    found: dict[str | None, list[str]] = defaultdict(list)
    if not keys:
        return found
    tenants = [content_type_id(each.model) for each in registry if each.tenant is each]
    events = visible_events(viewer).filter(kind__in=[MEMBERSHIP, REMOVAL], content_type__in=tenants).order_by("pk")
    for batch in chunks(list(keys)):
        for holders in events.filter(held_by(USER, batch)).values_list("before__holder", "after__holder"):
            for member in map(holder_named, filter(None, holders)):
                found[member.key].append(member.name)
    return found
