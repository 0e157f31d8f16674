"""Searches audit events by recipient, target, author, date and kind. A name that is hidden matches nothing."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from datetime import date, datetime, time, timedelta
from functools import cached_property
from typing import Any

from django import forms
from django.conf import settings
from django.contrib.auth import get_user_model
from django.core.exceptions import ValidationError
from django.core.validators import MaxValueValidator, MinValueValidator
from django.db import connections, router
from django.db.models import CharField, Model, Q, QuerySet, TextField
from django.utils import timezone
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from accesscontrol import bypass
from accesscontrol.engine.access import Access
from accesscontrol.granting import user_input
from accesscontrol.managing.trail import people, targets, text, words
from accesscontrol.managing.trail.people import Named
from accesscontrol.models import AuditEvent
from accesscontrol.models.records import model_of
from accesscontrol.models.row_keys import canonical_text, is_native, key_column
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.registry import registry
from accesscontrol.trail.row_names import NAME_COLUMNS

MAX_LENGTH, MAX_WORDS = 200, 10
#: The keys of those who match are written into the query, and a database takes only so many.
MAX_PEOPLE = 2000
#: How many rows of a model are looked at for their present name. Any number is found by the name in the event.
MAX_RENAMED = 500

_NOTHING = Q(pk__in=[])


def _term(label: Any) -> forms.CharField:
    return forms.CharField(label=label, required=False, max_length=MAX_LENGTH)


def _day(label: Any) -> forms.DateField:
    # A day at either end of the calendar cannot be converted to another time zone.
    limits = [MinValueValidator(date(1900, 1, 1)), MaxValueValidator(date(9000, 1, 1))]
    widget = forms.DateInput({"type": "date"})
    return forms.DateField(label=label, required=False, input_formats=["%Y-%m-%d"], validators=limits, widget=widget)


def _choice(label: Any, choices: Iterable[tuple[str, Any]]) -> forms.ChoiceField:
    errors = {"invalid_choice": _("This is not one of the choices.")}
    return forms.ChoiceField(label=label, required=False, choices=[("", _("All")), *choices], error_messages=errors)


class EventSearch(forms.Form):
    """The parameters of a search. All that are given must match; `q` matches a recipient, a target or an author."""

    q = _term(_("Search"))
    recipient = _term(_("Recipient"))
    target = _term(_("On"))
    author = _term(_("Changed by"))
    since = _day(_("From"))
    until = _day(_("To"))
    kind = _choice(_("Kind of change"), ((kind, each.label) for kind, each in words.KINDS.items()))
    verb = _choice(
        _("What happened"), zip(AuditEvent.Verb.values, (_("Added"), _("Changed"), _("Removed")), strict=True)
    )

    def __init__(self, viewer: Access, data: Any) -> None:
        super().__init__(data, auto_id="id_search_%s")
        self._matcher = _Matcher(viewer)
        #: Once the form is valid, the filter for the events that match.
        self.condition = Q()

    def clean(self) -> None:
        given, matcher = self.cleaned_data, self._matcher
        if given.get("since") and given.get("until") and given["since"] > given["until"]:
            self.add_error("until", gettext("The last day must not be before the first."))
        if self.errors:
            return
        self.condition = Q(**{name: given[name] for name in ("kind", "verb") if given[name]})
        if given["since"]:
            self.condition &= Q(time__gte=_start_of(given["since"]))
        if given["until"]:
            self.condition &= Q(time__lt=_start_of(given["until"] + timedelta(days=1)))
        ways = {"recipient": [matcher.recipient], "target": [matcher.target], "author": [matcher.author]}
        for name, own in {**ways, "q": [matcher.recipient, matcher.target, matcher.author]}.items():
            if terms := given[name].split()[:MAX_WORDS]:
                try:
                    self.condition &= _any_of(bypass.unenforced(each)(terms) for each in own)
                except ValidationError as error:
                    self.add_error(name, error)


def _start_of(day: date) -> datetime:
    return datetime.combine(day, time(), timezone.get_current_timezone() if settings.USE_TZ else None)


def _any_of(conditions: Iterable[Q]) -> Q:
    return Q(_NOTHING, *conditions, _connector=Q.OR)


def _has_all(terms: list[str], name: str) -> bool:
    return all(term.casefold() in name.casefold() for term in terms)


def _containing(terms: list[str], columns: list[str], using: str) -> Q:
    """A filter for the rows that have each term in one of the columns, in any case."""

    def contains(column: str, term: str) -> Q:
        # SQLite's LIKE knows the case of ASCII letters alone.
        if connections[using].vendor == "sqlite" and not term.isascii():
            return Q((f"{column}__iregex", re.escape(term)))
        return Q((f"{column}__icontains", term))

    return Q(*(_any_of(contains(column, term) for column in columns) for term in terms))


def _open_columns(model: type[Model], names: Iterable[str]) -> list[str]:
    """Those of the names that are unprotected text columns of the model."""
    policy, wanted = registry.find(model), set(names)
    texts = (each for each in model._meta.concrete_fields if isinstance(each, CharField | TextField))
    return [each.name for each in texts if each.name in wanted and not (policy and policy.protects(each))]


class _Matcher:
    """Builds the filter for each thing that is searched by name. Call its methods without enforcement.

    Names of people are compared in Python, after the same step that hides them on a page.
    """

    def __init__(self, viewer: Access) -> None:
        self._viewer = viewer

    @cached_property
    def _events(self) -> QuerySet[AuditEvent]:
        return people.visible_events(self._viewer)

    def recipient(self, terms: list[str]) -> Q:
        stored = (each for side in people.SIDES for each in self._events.values_list(f"{side}__holder").distinct())
        holders = {people.holder_named(holder) for (holder,) in stored if holder}
        keys = defaultdict(set)
        for each in self._matching(holders, terms, lambda it: text.recipient_text(it, it.name)):
            keys[each.kind].add(each.key)
        return _any_of(people.held_by(kind, own) for kind, own in keys.items())

    def author(self, terms: list[str]) -> Q:
        stored = self._events.values_list("by_id", "by_name").distinct()
        keys = {people.author_named(key, name): key for key, name in stored}
        found = self._matching(set(keys), terms, lambda it: it.name)
        # A fixture keeps an author's name alone.
        keyless = Q(by=None, by_name__in=[each.name for each in found if each.key is None])
        return Q(by__in={keys[each] for each in found if each.key is not None}) | keyless

    def _matching(self, named: set[Named], terms: list[str], as_text: Callable[[Named], str]) -> set[Named]:
        """Those who are shown by a name that matches, and the visible users whose account matches."""
        shown = people.shown_names(self._viewer, (each for each in named if _has_all(terms, as_text(each))))
        found = {each for each, name in shown.items() if name == each.name}
        accounts = self._accounts(terms) if named else set()
        found |= {each for each in named if each.kind == people.USER and each.key in accounts}
        if len(found) > MAX_PEOPLE:
            raise ValidationError(gettext("Too many people match. Type more of the name."))
        return found

    def _accounts(self, terms: list[str]) -> set[str]:
        model, users = get_user_model(), user_input.visible_users(self._viewer)
        columns = _open_columns(model, [getattr(model, "USERNAME_FIELD", ""), "first_name", "last_name", "email"])
        matching = users.filter(_containing(terms, columns, users.db)).order_by()
        return set(map(canonical_text, matching.values_list("pk", flat=True)))

    def target(self, terms: list[str]) -> Q:
        found = []
        if targets.may_read_stored_names(self._viewer):
            found.append(_containing(terms, ["target_name"], self._events.db))
        for type_id in self._events.exclude(content_type=None).values_list("content_type", flat=True).distinct():
            if (model := model_of(type_id)) is None:
                continue
            if _has_all(terms, gettext("All %s") % str(model._meta.verbose_name_plural)):
                found.append(Q(content_type=type_id, key_int=None, key_uuid=None, key_text=None))
            if (policy := registry.find(model)) and (keys := self._now_called(terms, policy, type_id)):
                found.append(Q((f"{key_column(policy.key)}__in", keys), content_type=type_id, target_deleted=False))
        return _any_of(found)

    def _now_called(self, terms: list[str], policy: BoundPolicy, type_id: int) -> list[Any]:
        """The stored keys of the targets that are shown by a present name which matches."""
        model, using = policy.model, router.db_for_write(policy.model)
        columns = _open_columns(model, [*NAME_COLUMNS, getattr(model, "USERNAME_FIELD", "")])
        if not columns or not is_native(policy.key) or using != self._events.db:
            return []
        named = self._events.filter(content_type=type_id, target_deleted=False).values(key_column(policy.key))
        rows = model._base_manager.using(using).filter(_containing(terms, columns, using), pk__in=named)
        if not (keys := list(rows.order_by("-pk").values_list("pk", flat=True)[:MAX_RENAMED])):
            return []
        with bypass.as_caller():
            # As on the page, where a name must not read what enforcement hides.
            names = bypass.unreported(targets.current_names)(self._viewer, policy, keys)
        return [key for key, name in names.items() if _has_all(terms, name)]
