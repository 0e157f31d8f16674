"""Decides which rows the admin's autocomplete widgets offer, and serves their searches.

The same rule limits the search, the label of a chosen row and the key that may be posted.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from django.apps import apps
from django.contrib.admin import ModelAdmin
from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group
from django.core.exceptions import PermissionDenied
from django.db.models import CharField, Model, Q, QuerySet, TextField
from django.http import Http404, HttpRequest, JsonResponse
from django.utils.translation import gettext as _

from accesscontrol import bypass
from accesscontrol.enforcement.model_fields import has_policy
from accesscontrol.enforcement.reads.filters_and_ordering import QueryGuard
from accesscontrol.enforcement.reads.visibility import viewable
from accesscontrol.engine.access import access, engine_of
from accesscontrol.engine.plan.nodes import FALSE
from accesscontrol.exceptions import ConfigurationError
from accesscontrol.granting import teams, user_input
from accesscontrol.managing import visible_names
from accesscontrol.models import Actor, Assignment, Grant, Membership, Realm, Role
from accesscontrol.policy.lookups.paths import lookup_path
from accesscontrol.policy.registry import registry

PAGE_SIZE, MAX_PAGES, MAX_WORDS = 20, 25, 10
#: How many matches are checked in Python, among rows whose access may be managed but which may not be viewed.
MAX_CHECKED_IN_PYTHON = 500

#: What rows are picked for: as a related row, a role to give, a team to give to, or the target of a new record.
RELATED, ROLE_TO_GIVE, TEAM = "related", "given", "team"
TARGETS: dict[str, type[Model]] = {"grant": Grant, "assignment": Assignment}


class Choices:
    """The rows of one model that a request may pick. `admin` is the ModelAdmin whose page asks."""

    def __init__(self, admin: ModelAdmin[Any], request: HttpRequest, model: Any, purpose: str = RELATED) -> None:
        self.admin, self.request, self.model, self.purpose = admin, request, model, purpose
        self.access = access(request)
        self._found: dict[Any, Any] = {}
        self._expected: Iterable[Any] = ()

    @property
    def kind(self) -> str:
        """What an error calls one of the rows."""
        return str(self.model._meta.verbose_name)

    def value_of(self, row: Model) -> str:
        """The text that a form posts for the row, and that `get` takes."""
        return str(row.pk)

    def label(self, row: Model) -> str:
        return visible_names.label(row)

    def _rows(self) -> Any:
        if self.purpose in TARGETS:
            return viewable(self.access, user_input.rows_in_write_db(self.model))
        return (
            visible_names.assignable_roles(self.access)
            if self.purpose == ROLE_TO_GIVE
            else visible_names.visible_rows(self.access, self.model)
        )

    def prefetch(self, keys: Iterable[Any]) -> None:
        """Have the next `get` that queries fetch these keys too, since each form of an inline asks for its own."""
        self._expected = keys

    def get(self, texts: Iterable[Any]) -> list[Any]:
        """The rows with these keys, leaving out those that are hidden or do not exist."""
        parsed = (user_input.key_or_none(self.model, text) for text in map(str, texts) if text)
        keys = list(dict.fromkeys(key for key in parsed if key is not None))
        if any(key not in self._found for key in keys):
            wanted = list({*keys, *self._expected} - self._found.keys())
            if self.purpose in TARGETS:
                rows = user_input.visible_rows(self.access, registry.get(self.model), wanted, TARGETS[self.purpose])
                visible_names.without_hidden_values(self.access, rows)
            else:
                with visible_names.naming(self.model):
                    rows = list(self._rows().filter(pk__in=wanted))
            visible_names.hide_related_names(self.access, rows)
            self._found |= dict.fromkeys(wanted) | {row.pk: row for row in rows}
        return [self._found[key] for key in keys if self._found[key] is not None]

    def matching(self, term: str) -> QuerySet[Any]:
        """A queryset of the visible rows whose key is `term`, or whose text fields contain all of its words."""
        return self._search(self._rows(), term, self._admin_fields() or self._own_fields())

    def search(self, term: str, limit: int) -> list[Any]:
        """Up to `limit` matching rows, ready to be labelled. The visible ones come first, sorted by name."""
        with visible_names.naming(self.model):
            ordered = self.matching(term).order_by(*self._name_field(), "pk")
            rows = list(QueryGuard(self.access).mask_ordering(ordered)[:limit])
        visible_names.hide_related_names(self.access, rows)
        if self.purpose in TARGETS and len(rows) < limit and not self.access.can("view", self.model):
            rows += self._search_manageable(term)
        return rows[:limit]

    def _search_manageable(self, term: str) -> list[Any]:
        """The matching rows that the user may not view, but whose grants or assignments they may manage.

        The user may see only the name and the key of such a row, so nothing else may decide a match.
        """
        engine, policy, record = engine_of(self.access), registry.get(self.model), TARGETS[self.purpose]
        rows = user_input.rows_in_write_db(self.model).exclude(pk__in=self._rows().values("pk"))
        if any(engine.coverage.granted(registry.get(record), action) is not FALSE for action in user_input.MANAGING):
            rows = engine.prefilter(engine.plan_from_node(engine.coverage.wall(policy)), rows)
        else:
            rows = self.access.prefilter("share", rows)
        with bypass.Block(bypass.LIBRARY):
            candidates = self._search(rows, term, self._own_fields()).order_by("pk")[:MAX_CHECKED_IN_PYTHON]
        found = user_input.visible_among(self.access, policy, candidates, record)
        key = user_input.key_or_none(self.model, term)
        visible_names.hide_related_names(self.access, visible_names.without_hidden_values(self.access, found))
        words = term.casefold().split()
        return [row for row in found if row.pk == key or all(word in str(row).casefold() for word in words)]

    def _search(self, rows: QuerySet[Any], term: str, fields: list[str]) -> QuerySet[Any]:
        if not (words := term.split()[:MAX_WORDS]):
            return rows
        if "\0" in term:
            return rows.none()
        everything, key = self.model._base_manager.all(), user_input.key_or_none(self.model, term)
        condition = Q(pk__in=[] if key is None else [key])
        if fields:
            by_word = Q(*(Q(*((f"{name}__icontains", word) for name in fields), _connector=Q.OR) for word in words))
            guarded = QueryGuard(self.access).rewrite(everything, by_word)
            # A path across a to-many relation would repeat rows.
            across = any("__" in name for name in fields)
            condition |= Q(pk__in=everything.filter(guarded).values("pk")) if across else guarded
        return rows.filter(condition)

    def _own_fields(self) -> list[str]:
        """The names of the model's text fields, except for protected ones and a password."""
        policy = registry.find(self.model)
        return [
            field.name
            for field in self.model._meta.concrete_fields
            if isinstance(field, CharField | TextField)
            and field.name != "password"
            and not (policy and policy.protects(field))
        ]

    def _name_field(self) -> list[str]:
        """The field to sort by: the first one searched that is the row's own."""
        own = self._own_fields()
        return [name for name in self._admin_fields() or own if name in own][:1]

    def _admin_fields(self) -> list[str]:
        """The text fields in the `search_fields` of the model's admin, except for those matched exactly."""
        site, found = self.admin.admin_site, []
        declared = (
            site.get_model_admin(self.model).get_search_fields(self.request) if site.is_registered(self.model) else ()
        )
        for lookup in declared:
            try:
                path = lookup_path(self.model, lookup.lstrip("^=@")).named
            except ConfigurationError:
                continue
            # A field that is searched only for its whole value must not be found piece by piece.
            whole = lookup.startswith("=") or lookup.endswith(("__exact", "__iexact"))
            if isinstance(path[-1], CharField | TextField) and not whole:
                found.append("__".join(field.name for field in path))
        return found


class TeamChoices:
    """The same for the teams of all models in one picker. A team is posted as `app_label.model:key`."""

    # Django's autocomplete script has to send some model.
    model, purpose = Grant, TEAM

    def __init__(self, admin: ModelAdmin[Any], request: HttpRequest) -> None:
        self.admin, self.kind = admin, _("team")
        self.by_model = {each.label.lower(): Choices(admin, request, each.model) for each in teams.team_policies()}

    def value_of(self, row: Model) -> str:
        team = registry.get(type(row)).team or registry.get(type(row))
        return f"{team.label.lower()}:{getattr(row, team.key.attname)}"

    def label(self, row: Model) -> str:
        return f"{visible_names.model_name(type(row))}: {row}"

    def get(self, texts: Iterable[Any]) -> list[Any]:
        parts = (str(text).partition(":") for text in texts)
        return [row for name, _colon, key in parts if name in self.by_model for row in self.by_model[name].get([key])]

    def search(self, term: str, limit: int) -> list[Any]:
        return [row for source in self.by_model.values() for row in source.search(term, limit)][:limit]


def _requested_choices(admin: ModelAdmin[Any], request: HttpRequest) -> Choices | TeamChoices:
    """The `Choices` named by the parameters that Django's autocomplete script sends.

    Raises `Http404` if no picker has those parameters, and `PermissionDenied` if the user could not use the picker.
    """
    try:
        model = apps.get_model(request.GET["app_label"], request.GET["model_name"])
        purpose = request.GET["field_name"]
    except LookupError as error:
        raise Http404 from error
    picks_related = purpose == RELATED and model in (Role, Realm, Actor)
    picks_role_to_give = purpose == ROLE_TO_GIVE and model is Role
    if purpose in TARGETS and has_policy(model) and not registry.get(model).has_target:
        needed = [TARGETS[purpose]]
        model = registry.get(model).model
    elif purpose == RELATED and model in (get_user_model(), Group):
        needed = [Grant, Assignment, Membership]
    elif purpose == TEAM and model is TeamChoices.model:
        needed = [Grant, Assignment]
    elif picks_related or picks_role_to_give:
        needed = [model, Grant, Assignment, Membership]
    else:
        raise Http404
    if not engine_of(access(request)).could_allow_any(
        (each, action) for each in needed for action in user_input.MANAGING
    ):
        raise PermissionDenied
    return TeamChoices(admin, request) if purpose == TEAM else Choices(admin, request, model, purpose)


def choices_view(admin: ModelAdmin[Any], request: HttpRequest) -> JsonResponse:
    """Answer a picker's search with a page of rows, in the JSON format of Django's own autocomplete view."""
    choices, text = _requested_choices(admin, request), request.GET.get("page", "1")
    page = int(text) if text.isdecimal() and len(text) < 5 and int(text) else 1
    rows = choices.search(request.GET.get("term", "")[:200].strip(), page * PAGE_SIZE + 1) if page <= MAX_PAGES else []
    results = [
        {"id": choices.value_of(row), "text": choices.label(row)}
        for row in rows[(page - 1) * PAGE_SIZE : page * PAGE_SIZE]
    ]
    return JsonResponse({"results": results, "pagination": {"more": len(rows) > page * PAGE_SIZE and page < MAX_PAGES}})
