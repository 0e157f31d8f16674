"""Turns audit events into plain text, without the names that are hidden from the viewer.

The number of queries depends on how many models are involved, not on how many events.
"""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from django.utils import formats, timezone
from django.utils.translation import gettext as _

from accesscontrol import bypass
from accesscontrol.engine.access import Access
from accesscontrol.managing import visible_names
from accesscontrol.managing.condition_text import describe_conditions
from accesscontrol.managing.trail import people, targets, words
from accesscontrol.managing.trail.people import Named
from accesscontrol.models import AuditEvent
from accesscontrol.models.holders import Audience
from accesscontrol.models.roles import short_slug
from accesscontrol.policy.bound import ALL_FIELDS

#: In a summary, these need no label, and are shown even if they have not changed.
_SELF_EVIDENT = ("slug", "claim", "value", "role", "includes", "group", "actions", "action", "permission", "note")
#: What else a summary says of something that is created or deleted.
_LIMITS = ("field", "condition", "expires")
_DIGESTS = ("subject_digest", "public_key_digest")


@dataclass(frozen=True)
class Change:
    """One detail of an event. It is blank on the side where it has no value."""

    name: str
    label: str
    before: str
    after: str


@dataclass(frozen=True)
class EventText:
    """An audit event as text. `author` and `recipient` are blank where there is none."""

    title: str
    author: str
    recipient: str
    target: str
    summary: str
    changes: list[Change]


@bypass.unreported
def describe_events(viewer: Access, events: Sequence[AuditEvent]) -> list[EventText]:
    """Describe events that the viewer may view, in order."""
    states = [(event, state) for event in events for state in (event.before, event.after) if state]
    authors = [people.author_named(event.by_id, event.by_name) for event in events]
    holders = [people.holder_named(state["holder"]) for _event, state in states if state.get("holder")]
    names = people.shown_names(viewer, [*authors, *holders])
    limited = [(event, state) for event, state in states if state.get("condition")]
    texts = describe_conditions(viewer, [(visible_names.policy_of(it), state["condition"]) for it, state in limited])
    conditions = {id(state): text for (_event, state), text in zip(limited, texts, strict=True)}
    found = []
    for event, author, target in zip(events, authors, targets.describe(viewer, events), strict=True):
        changes = _changes(event, names, conditions)
        recipient = next((each.after or each.before for each in changes if each.name == "holder"), "")
        summary = _summary(changes, is_edit=bool(event.before and event.after))
        found.append(EventText(words.title(event), _name(names[author]), recipient, target, summary, changes))
    return found


def _name(shown: str | None) -> str:
    return _("(hidden)") if shown is None else shown


def recipient_text(holder: Named, shown: str | None) -> str:
    """The text for a holder, given the name that may be shown for it."""
    if holder.kind in Audience.values:
        return str(Audience(holder.kind).label)
    if holder.kind == people.USER:
        return _name(shown)
    if holder.kind == "role":
        return _("Role: %s") % _name(shown)
    model = people.model_for(holder.kind)
    return f"{_('Team') if model is None else visible_names.model_name(model)}: {_name(shown)}"


def _changes(event: AuditEvent, names: Mapping[Named, str | None], conditions: Mapping[int, str]) -> list[Change]:
    before, after = event.before or {}, event.after or {}

    def text(state: Mapping[str, Any], name: str) -> str:
        if (value := state.get(name)) is None or (value is False and name != "value"):
            return ""
        if name == "holder":
            return recipient_text(holder := people.holder_named(value), names[holder])
        if name == "condition":
            return conditions.get(id(state), "")
        if name in _DIGESTS:
            return _("replaced") if state is after and before.get(name) not in (None, value) else _("set")
        return _value_as_text(name, value)

    found = ((name, text(before, name), text(after, name)) for name in words.DETAILS if name in before or name in after)
    return [Change(name, str(words.DETAILS[name]), was, now) for name, was, now in found if was or now]


def _value_as_text(name: str, value: Any) -> str:
    if name == "value":
        return json.dumps(value, ensure_ascii=False)
    if name == "expires":
        moment = datetime.fromisoformat(value)
        return formats.date_format(timezone.localtime(moment) if moment.tzinfo else moment, "DATETIME_FORMAT")
    if name == "actions":
        return ", ".join(value)
    if name == "tenant":
        return str(value["name"])
    if name in ("slug", "role", "includes"):
        return short_slug(value)
    if name == "field" and value == ALL_FIELDS:
        return _("every protected field")
    return _("yes") if value is True else str(value)


def _summary(changes: list[Change], is_edit: bool) -> str:
    """One line for a list, which has the recipient and the target in columns of their own."""
    parts = []
    for each in changes:
        if is_edit and each.before != each.after:
            parts.append(f"{each.label}: {each.before or '-'} → {each.after or '-'}")
        elif each.name in _SELF_EVIDENT:
            parts.append(each.after or each.before)
        elif each.name in _LIMITS:
            parts.append(f"{each.label}: {each.after or each.before}")
    return " · ".join(parts)
