"""The admin's own log, which keeps the names of rows that may since have been hidden."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

from django.contrib.auth import get_user_model
from django.db.models import QuerySet
from django.utils import translation
from django.utils.functional import SimpleLazyObject
from django.utils.translation import gettext as _

from accesscontrol.enforcement.reads.visibility import viewable
from accesscontrol.enforcement.relations import has_policy
from accesscontrol.enforcement.wrapping import first_time, wrap
from accesscontrol.engine.access import Access, access
from accesscontrol.granting.user_input import key_or_none, known_users
from accesscontrol.policy.registry import registry

#: How far back the recent actions are looked for.
RECENT = 100


def guard_recent_actions(site: Any) -> None:
    def get_log_entries(original: Callable[[Any], QuerySet[Any]], request: Any) -> Any:
        # Every page of the admin asks for these, and few show them.
        return SimpleLazyObject(lambda: _visible(original(request), access(request)))

    if first_time(site, "log"):
        wrap(site, "get_log_entries", get_log_entries)


def _visible(entries: QuerySet[Any], mine: Access) -> QuerySet[Any]:
    user, by_model, kept = mine.principal.user, defaultdict(list), []
    for entry in {*entries.filter(user=user)[:RECENT], *entries[:RECENT]}:
        model = entry.content_type and entry.content_type.model_class()
        if not has_policy(model) or mine.can("view", model) or (entry.is_deletion() and entry.user_id == user.pk):
            kept.append(entry.pk)
        else:
            by_model[model].append(entry)
    for model, found in by_model.items():
        keys = {entry.pk: key_or_none(model, entry.object_id or "") for entry in found}
        visible = set(viewable(mine, model._base_manager.filter(pk__in=keys.values())).values_list("pk", flat=True))
        kept += [entry for entry, key in keys.items() if key in visible]
    return entries.filter(pk__in=kept)


def redact(entries: Iterable[Any], mine: Access) -> None:
    """Hide the authors that are not known. Inline rows are named by their text alone, so they cannot be judged."""
    entries = list(entries)
    with translation.override(None):
        hideable = {str(policy.model._meta.verbose_name) for policy in registry if not mine.can("view", policy.model)}
    known = set(known_users(mine).filter(pk__in={entry.user_id for entry in entries}).values_list("pk", flat=True))
    for entry in entries:
        if entry.user_id not in {*known, mine.principal.user.pk}:
            users: Any = get_user_model()
            entry.user = users(**{users.USERNAME_FIELD: _("(hidden)")})
        try:
            messages = json.loads(entry.change_message)
        except ValueError:
            continue
        for message in messages if isinstance(messages, list) else ():
            for change in message.values() if isinstance(message, dict) else ():
                if isinstance(change, dict) and change.get("name") in hideable:
                    change["object"] = "…"
        entry.change_message = json.dumps(messages)
