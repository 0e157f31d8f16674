"""Decides which rows the admin's autocomplete widgets offer.

The same rule limits the search, the label of a chosen row and the key that may be posted.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from django.contrib.admin import ModelAdmin
from django.db.models import CharField, Model, Q, QuerySet, TextField
from django.http import HttpRequest

from accesscontrol import bypass
from accesscontrol.enforcement.reads.filters_and_ordering import QueryGuard
from accesscontrol.enforcement.reads.visibility import viewable
from accesscontrol.engine.access import access, engine_of
from accesscontrol.engine.plan.nodes import FALSE
from accesscontrol.exceptions import ConfigurationError
from accesscontrol.granting import user_input
from accesscontrol.managing import offers, roles, visible_names
from accesscontrol.managing.hidden_values import without_hidden_values
from accesscontrol.models import Assignment, Grant, Restriction, Role
from accesscontrol.models.tenants import HAS_TENANT
from accesscontrol.policy.lookups.paths import lookup_path
from accesscontrol.policy.registry import registry

PAGE_SIZE, MAX_PAGES, MAX_WORDS = 20, 25, 10
#: How many matches are checked in Python, among rows whose access may be managed but which may not be viewed.
MAX_CHECKED_IN_PYTHON = 500

#: What rows are picked for: as a related row, a role to give or to restrict, or the target of a new record.
RELATED, ROLE_TO_GIVE, ROLE_TO_RESTRICT = "related", "given", "limited"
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
        if self.purpose == ROLE_TO_GIVE:
            return visible_names.known_roles(self.access)
        return visible_names.visible_rows(self.access, self.model)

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
                without_hidden_values(self.access, rows)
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
        visible_names.hide_related_names(self.access, without_hidden_values(self.access, found))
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


class RoleChoices(Choices):
    """Offers the roles that can be assigned on one row. Any other known role may be posted, and is refused with why."""

    def __init__(self, admin: ModelAdmin[Any], request: HttpRequest, row: Model) -> None:
        policy = registry.get(type(row))
        super().__init__(
            admin, request, Role, f"{ROLE_TO_GIVE}:{policy.label.lower()}:{getattr(row, policy.key.attname)}"
        )
        self.row = row

    def _assignable(self, among: QuerySet[Any]) -> list[Any]:
        found = roles.assignable(self.access, self.row, Q(pk__in=among.values("pk")))
        visible_names.hide_related_names(self.access, found)
        return found

    def get(self, texts: Iterable[Any]) -> list[Any]:
        wanted = [str(text) for text in texts if text]
        known = Choices(self.admin, self.request, Role, ROLE_TO_GIVE).get(wanted)
        keys = [user_input.key_or_none(Role, text) for text in wanted]
        return known if known or not wanted else self._assignable(user_input.rows_in_write_db(Role).filter(pk__in=keys))

    def search(self, term: str, limit: int) -> list[Any]:
        with visible_names.naming(Role):
            matching = self._search(user_input.rows_in_write_db(Role), term, ["name", "slug"])
        return self._assignable(matching)[:limit]


class RestrictableChoices(Choices):
    """Offers only tenants' roles to someone who cannot restrict a global one."""

    def __init__(self, admin: ModelAdmin[Any], request: HttpRequest) -> None:
        super().__init__(admin, request, Role, ROLE_TO_RESTRICT)

    def _rows(self) -> Any:
        return visible_names.known_roles(self.access)

    def matching(self, term: str) -> QuerySet[Any]:
        rows = super().matching(term)
        return rows if offers.on_whole_models(self.access, Restriction, registry) else rows.filter(HAS_TENANT)
