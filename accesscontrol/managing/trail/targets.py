"""Says in words what audit events are about, without the names that are hidden from the viewer."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

from django.utils.translation import gettext as _

from accesscontrol.engine.access import Access
from accesscontrol.granting import user_input
from accesscontrol.managing import visible_names
from accesscontrol.managing.hidden_values import without_hidden_values
from accesscontrol.models import AuditEvent, Grant
from accesscontrol.models.row_keys import all_from_stored, to_stored
from accesscontrol.policy.bound import BoundPolicy


def may_read_stored_names(viewer: Access) -> bool:
    """Whether the viewer is shown what an event's target was called, as whoever may view grants is shown its name."""
    return viewer.can_any("view", Grant)


def current_names(viewer: Access, policy: BoundPolicy, keys: Iterable[Any]) -> dict[Any, str]:
    """By primary key as it is stored, the names of those of these rows that exist and that the viewer may know."""
    rows = user_input.visible_rows(viewer, policy, keys)
    visible_names.hide_related_names(viewer, without_hidden_values(viewer, rows))
    return {to_stored(policy.key, getattr(row, policy.key.attname)): str(row) for row in rows}


def describe(viewer: Access, events: Sequence[AuditEvent]) -> list[str]:
    """The text for each event's target. A row that has no name to show is called by its key."""
    wanted = defaultdict(set)
    for event in events:
        if event.key is not None and not event.target_deleted and (policy := visible_names.policy_of(event)):
            wanted[policy].add(event.key)
    names = {each: current_names(viewer, each, all_from_stored(each.key, keys)) for each, keys in wanted.items()}
    reads_stored = may_read_stored_names(viewer)

    def text(event: AuditEvent) -> str:
        if event.key is None or (model := event.target_model) is None:
            return _without_row(event)
        policy = None if event.target_deleted else visible_names.policy_of(event)
        now, then = names[policy].get(event.key) if policy else None, event.target_name if reads_stored else None
        if now and then and then not in now:
            now = _("%(now)s (then %(then)s)") % {"now": now, "then": then}
        kind = visible_names.model_name(model)
        return f"{kind}: {now or then}" if now or then else f"{kind} #{event.key}"

    return [text(event) for event in events]


def _without_row(event: AuditEvent) -> str:
    if event.content_type_id is None or event.kind == "actor":
        return _("Everywhere")
    if (model := event.target_model) is None:
        return _("A model that no longer exists")
    things = str(model._meta.verbose_name_plural)
    if tenant := (event.after or event.before or {}).get("tenant"):
        return _("All %(things)s of %(tenant)s") % {"things": things, "tenant": tenant["name"]}
    return _("All %s") % things
