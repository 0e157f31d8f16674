"""Keeps hidden names out of the admin's `LogEntry` log, which stores the names of rows that may since be hidden."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Callable
from typing import Any

from django.contrib.admin import AdminSite
from django.contrib.auth import get_user_model
from django.db.models import QuerySet
from django.http import HttpRequest
from django.utils import translation
from django.utils.functional import SimpleLazyObject
from django.utils.translation import gettext as _

from accesscontrol import bypass
from accesscontrol.enforcement.model_fields import has_policy
from accesscontrol.enforcement.reads.visibility import viewable
from accesscontrol.enforcement.wrapping import first_time, wrap
from accesscontrol.engine.access import Access, access
from accesscontrol.granting.user_input import key_or_none, visible_users
from accesscontrol.policy.registry import registry

#: How many of the latest log entries, and of the user's own latest, are considered for "Recent actions".
RECENT = 100


def guard_recent_actions(site: AdminSite) -> None:
    """Make the site's "Recent actions" leave out entries about hidden rows, except the user's own deletions."""
    if first_time(site, "log"):
        wrap(site, "get_log_entries", recent_actions)


def recent_actions(original: Callable[[Any], QuerySet[Any]], request: HttpRequest) -> Any:
    """Wraps a site's `get_log_entries`. It is lazy, since every page of the admin asks for them and few show them."""
    return SimpleLazyObject(lambda: bypass.unreported(_visible_entries)(original(request), access(request)))


def _visible_entries(entries: QuerySet[Any], viewer: Access) -> QuerySet[Any]:
    user, by_model, kept = viewer.principal.user, defaultdict(list), []
    for entry in {*entries.filter(user=user)[:RECENT], *entries[:RECENT]}:
        model = entry.content_type and entry.content_type.model_class()
        all_rows_visible = not has_policy(model) or viewer.can("view", model)
        if all_rows_visible or (entry.is_deletion() and entry.user_id == user.pk):
            kept.append(entry.pk)
        else:
            by_model[model].append(entry)
    for model, found in by_model.items():
        keys = {entry.pk: key_or_none(model, entry.object_id or "") for entry in found}
        visible = set(viewable(viewer, model._base_manager.filter(pk__in=keys.values())).values_list("pk", flat=True))
        kept += [entry for entry, key in keys.items() if key in visible]
    return entries.filter(pk__in=kept)


def redact_history(response: Any, viewer: Access) -> None:
    """Blank out hidden authors and the names of inline rows in a row's history. The entries are not saved.

    The log has only the text of an inline row, not its key, so its name is kept only if the viewer may view every row
    of its model.
    """
    shown = (getattr(response, "context_data", None) or {}).get("action_list", ())
    loaded: list[Any] = bypass.unreported(list)(shown)
    entries = [entry for entry in loaded if hasattr(entry, "change_message")]
    with translation.override(None):
        hideable = {str(policy.model._meta.verbose_name) for policy in registry if not viewer.can("view", policy.model)}
    visible_authors = set(
        visible_users(viewer).filter(pk__in={entry.user_id for entry in entries}).values_list("pk", flat=True)
    )
    for entry in entries:
        if entry.user_id not in {*visible_authors, viewer.principal.user.pk}:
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
