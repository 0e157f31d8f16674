"""The read-only admin of the audit trail."""

from __future__ import annotations

import json
from collections import defaultdict
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from django.apps import apps
from django.contrib import admin
from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group
from django.db import router
from django.db.models import Model, QuerySet
from django.http import HttpRequest
from django.utils import formats, timezone
from django.utils.html import format_html, format_html_join
from django.utils.text import capfirst
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from accesscontrol import bypass
from accesscontrol.admin.forms.picker_choices import Choices
from accesscontrol.admin.pages.base import ManagingAdmin
from accesscontrol.admin.pages.records import ModelFilter
from accesscontrol.engine.access import Access, access
from accesscontrol.granting import user_input
from accesscontrol.managing import visible_names
from accesscontrol.models import AuditEvent

#: The keys of an event's state that the changelist shows. Its target has a column of its own.
_SUMMARY = ("holder", "role", "slug", "includes", "group", "actions", "action", "permission", "note")


@dataclass(frozen=True)
class _EventText:
    """An audit event as text, without the names that are hidden from the viewer."""

    by: str
    target: str
    before: dict[str, str]
    after: dict[str, str]


@bypass.unenforced
def _hidden_keys(viewer: Access, model: type[Model], keys: set[Any]) -> set[Any]:
    """The keys whose rows exist and are hidden. A deleted row keeps the name that the audit trail has for it."""
    parsed = {key: user_input.key_or_none(model, str(key)) for key in keys - {None}}
    rows = model._base_manager.using(router.db_for_write(model)).filter(
        pk__in=[key for key in parsed.values() if key is not None]
    )
    hidden = set(
        rows.exclude(pk__in=visible_names.visible_rows(viewer, model).values("pk")).values_list("pk", flat=True)
    )
    return {key for key, pk in parsed.items() if pk in hidden}


def _kind_of(holder: dict[str, Any]) -> str:
    """The type of an event's holder or, for a team, the label of its model."""
    return str(holder.get("model") or holder.get("type"))


def _model_of(kind: str) -> type[Model] | None:
    """The model of a kind of holder whose name may be hidden."""
    known: dict[str, type[Model]] = {"user": get_user_model(), "group": Group}
    try:
        return known.get(kind) or apps.get_model(kind)
    except (LookupError, ValueError):
        return None


def _hidden_holders(viewer: Access, events: list[AuditEvent]) -> dict[str, set[Any]]:
    """By kind, the keys of the hidden users, groups and teams that the events name."""
    named: dict[str, set[Any]] = defaultdict(set, user={event.by_id for event in events})
    for state in (state for event in events for state in (event.before, event.after)):
        if holder := (state or {}).get("holder"):
            named[_kind_of(holder)].add(holder.get("id"))
    return {kind: _hidden_keys(viewer, model, keys) for kind, keys in named.items() if (model := _model_of(kind))}


def _state_as_text(state: dict[str, Any] | None, hidden: dict[str, set[Any]]) -> dict[str, str]:
    """An event's `before` or `after` with each value as text. Empty values are dropped."""

    def as_text(name: str, value: Any) -> str:
        if name == "holder":
            text = gettext("(hidden)") if value["id"] in hidden.get(_kind_of(value), ()) else value["name"]
            if value["type"] == "team":
                model = _model_of(_kind_of(value))
                return f"{gettext('Team') if model is None else visible_names.model_name(model)}: {text}"
            return f"{value['type']}: {text}" if value["type"] in ("group", "role") else str(text)
        if name == "expires":
            moment = datetime.fromisoformat(value)
            return formats.date_format(timezone.localtime(moment) if moment.tzinfo else moment, "DATETIME_FORMAT")
        if name == "actions":
            return ", ".join(value)
        return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)

    given = {name: value for name, value in (state or {}).items() if value is not None and value is not False}
    return {name: as_text(name, value) for name, value in given.items() if value != ""}


class AuditEventAdmin(ManagingAdmin):
    """Shows audit events, each with the state before and after the change. Nobody can edit them."""

    list_display = ["time", "author", "event", "target", "summary"]
    list_filter = ["time", "verb", ModelFilter]
    fields = readonly_fields = ("time", "author", "event", "target", "difference")
    ordering = ["-pk"]
    actions = None
    # This makes the box appear; `get_search_results` does the search.
    search_fields = ["kind"]
    search_help_text = _("Search by the name of the user who made the change.")

    def has_add_permission(self, request: HttpRequest, obj: Model | None = None) -> bool:
        """Nobody may add, change or delete an event, not even a superuser."""
        return False

    has_change_permission = has_delete_permission = has_add_permission

    def lookup_allowed(self, lookup: str, value: Any, request: Any = None) -> bool:
        """Allow only a few lookups in the URL, since any other could reveal a name that the page leaves out."""
        return lookup.split("__")[0] in ("time", "verb", "kind", "on") and super().lookup_allowed(
            lookup, value, request
        )

    def get_search_results(
        self, request: HttpRequest, queryset: QuerySet[Any], search_term: str
    ) -> tuple[QuerySet[Any], bool]:
        if not search_term.strip():
            return queryset, False
        return queryset.filter(
            by__in=Choices(self, request, get_user_model()).matching(search_term).values("pk")
        ), False

    def prepare_rows(self, request: HttpRequest, rows: list[Any]) -> None:
        viewer = access(request)
        hidden = _hidden_holders(viewer, rows)
        for event, target in zip(rows, visible_names.describe_targets(viewer, rows), strict=True):
            by = gettext("(hidden)") if event.by_id in hidden["user"] else event.by_name
            event._text = _EventText(
                by, target, _state_as_text(event.before, hidden), _state_as_text(event.after, hidden)
            )

    @admin.display(description=_("by"))
    def author(self, event: Any) -> Any:
        return event._text.by or self.get_empty_value_display()

    @admin.display(description=_("event"))
    def event(self, event: AuditEvent) -> str | None:
        return capfirst(str(event))

    @admin.display(description=_("on"))
    def target(self, event: Any) -> Any:
        return event._text.target

    @admin.display(description=_("details"))
    def summary(self, event: Any) -> str:
        before, after = event._text.before, event._text.after
        if not (before and after):
            return " · ".join(text for name in _SUMMARY if (text := (after or before).get(name)))
        changed = [name for name in before | after if before.get(name) != after.get(name)]
        kept = [after[name] for name in _SUMMARY if name in after and name not in changed]
        return " · ".join([*kept, *(f"{name}: {before.get(name, '-')} → {after.get(name, '-')}" for name in changed)])

    @admin.display(description=_("change"))
    def difference(self, event: Any) -> str:
        before, after = event._text.before, event._text.after
        rows = [(name.replace("_", " "), before.get(name, "-"), after.get(name, "-")) for name in before | after]
        return format_html(
            "<table><thead><tr><td></td><th>{}</th><th>{}</th></tr></thead><tbody>{}</tbody></table>",
            _("Before"),
            _("After"),
            format_html_join("", '<tr><th scope="row">{}</th><td>{}</td><td>{}</td></tr>', rows),
        )
