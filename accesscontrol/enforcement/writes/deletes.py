"""Checks `delete()`, on an instance or a queryset, with all that it cascades to."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import groupby
from typing import Any

from django.db.models import Model, ProtectedError, QuerySet, RestrictedError

from accesscontrol import bypass, internals
from accesscontrol.enforcement import scope, tables
from accesscontrol.enforcement.model_fields import has_policy
from accesscontrol.enforcement.writes import links, promotions, values
from accesscontrol.enforcement.writes.guard import WriteGuard, key_of
from accesscontrol.engine import delete_checks, write_checks
from accesscontrol.engine.access import engine_of
from accesscontrol.engine.denial_messages import denial
from accesscontrol.policy.lookups.paths import base_field, key_aliases
from accesscontrol.policy.registry import registry


def _checks_rows(guard: WriteGuard, model: type[Model]) -> bool:
    """A through model's own policy counts wherever its links are checked."""
    return guard.checks(model) or (has_policy(model) and bool(links.checked_links(guard, model)))


def concerns(guard: WriteGuard, model: type[Model]) -> bool:
    """Whether deleting a row of this model could delete anything that the guard checks."""
    reaches = any(guard.checks(each) or guard.accounts.caps(each) for each in tables.deleted_with(model))
    return reaches or bool(links.checked_links(guard, model))


def _check(guard: WriteGuard, stored: Sequence[Model], using: str, may_be_soft: bool) -> list[Model]:
    """Raise `AccessDenied` unless these locked rows, all of one model, may be deleted. Returns all that would go."""
    if not stored:
        return []
    model, nested = type(stored[0]), bool(guard.cleared_for_delete)
    for link in links.checked_links(guard, model):
        links.check(guard, link, stored, using, adding=False)
    try:
        if _checks_rows(guard, model):
            going = _check_rows(guard, stored, using, nested, cascade=True)
        else:
            going = _check_cascade(guard, stored, using)
    except (ProtectedError, RestrictedError):
        if not may_be_soft:
            raise
        # The model's own `delete()` may keep the row, or clear the way. What it does delete comes here again.
        going = _check_rows(guard, stored, using, nested, cascade=False) if _checks_rows(guard, model) else []
        guard.cleared_alone.update(map(key_of, going))
        return going
    guard.cleared_for_delete.update(key_of(row) for row in going if _checks_rows(guard, type(row)))
    return going


def _check_rows(guard: WriteGuard, stored: Sequence[Model], using: str, nested: bool, cascade: bool) -> list[Model]:
    def action_for(row: Model) -> str:
        return guard.deleting_as.get(key_of(row), "delete")

    rows = [row for row in stored if key_of(row) not in guard.cleared_for_delete]
    # A model's own `delete()` may take its dependants away by hand.
    following = [row for row in rows if _follows_cleared_row(guard, row)]
    going = _check_cascade(guard, following, using) if following and cascade else list(following)
    rows = [row for row in rows if not _follows_cleared_row(guard, row)] if following else rows
    # Code that replaces a list of rows would also delete those that the caller never saw.
    unasked = [] if nested and guard.enforcing else [row for row in rows if key_of(row) not in guard.deleting_as]
    if guard.hidden_among(unasked):
        raise denial(guard.access.principal, "view", model=type(rows[0]))
    for action, group in groupby(sorted(rows, key=action_for), action_for):
        going += delete_checks.check_stored_delete(engine_of(guard.access), list(group), using, action, cascade)
    return going


def _follows_cleared_row(guard: WriteGuard, row: Model) -> bool:
    """Whether a `delete()` is under way, and was allowed for a row that this one's `deleted_with` names."""
    if (block := bypass.current()) is None or block.mode is not bypass.DELETING:
        return False
    parents = (
        (parent, base_field(parent.key).get_prep_value(getattr(row, hop.local.attname)))
        for hop in registry.get(type(row)).deleted_with
        if (parent := registry.find(hop.model)) is not None and hop.remote in key_aliases(parent.model)
    )
    return any(key in guard.cleared_for_delete or key in guard.cleared_alone for key in parents)


def _check_cascade(guard: WriteGuard, stored: Sequence[Model], using: str) -> list[Model]:
    """For rows that need no permission themselves."""
    cascaded = delete_checks.cascaded_rows(stored, using) if len(tables.deleted_with(type(stored[0]))) > 1 else []
    delete_checks.check_cascade(engine_of(guard.access), stored, cascaded, guard.checks)
    # Links go with their ends.
    for row in (*stored, *(row for row in cascaded if not tables.links_in(type(row)))):
        if guard.accounts.caps(type(row)) and not links.checked_links(guard, type(row)):
            guard.accounts.before_delete(row)
    return [*stored, *cascaded]


def _count_hidden(going: Sequence[Model], roots: Sequence[Model], using: str) -> Counter[str]:
    """By model label, how many of the rows that a cascade takes along are hidden."""
    keys: dict[type[Model], set[Any]] = defaultdict(set)
    chosen = set(roots)
    for row in going if scope.hides() else ():
        if row not in chosen and tables.is_protected(type(row)):
            keys[type(row)].add(row.pk)
    seen = {model: values.only_keys(model._base_manager.using(using), keys[model]).count() for model in keys}
    return Counter({model._meta.label: len(keys[model]) - seen[model] for model in keys})


def _without(hidden: Counter[str], result: Any) -> Any:
    """What `delete()` returns, without the hidden rows in its counts."""
    if not +hidden or not (isinstance(result, tuple) and isinstance(result[-1], dict)):
        return result
    counts = Counter(result[-1]) - hidden
    return counts.total(), dict(counts)


@contextmanager
def _naming_only_visible(guard: WriteGuard) -> Iterator[None]:
    """Django's error for a protected row carries the rows that are in the way."""
    try:
        yield
    except (ProtectedError, RestrictedError) as error:
        if not guard.enforcing:
            raise
        message, blocking = error.args
        by_model: Any = groupby(sorted(blocking, key=lambda row: row._meta.label), type)
        found = (values.only_keys(model._base_manager.all(), [row.pk for row in rows]) for model, rows in by_model)
        raise type(error)(message, {row for rows in found for row in rows}) from None


class InstanceDelete:
    """The checks around `row.delete()`. It is checked as a delete whatever the model's own code makes of it."""

    def __init__(self, guard: WriteGuard, row: Model, using: str, overridden: bool, keep_parents: bool) -> None:
        self.guard, self.row, self.using, self.overridden = guard, row, using, overridden
        self._leaves_parent = keep_parents and guard.enforcing and has_policy(type(row))
        self._hidden: Counter[str] = Counter()

    def check(self) -> None:
        guard, model = self.guard, type(self.row)
        if not (_checks_rows(guard, model) and key_of(self.row) in guard.cleared_for_delete):
            self._check_row()
        for stored in values.locked_rows(model, self.using, [self.row.pk]) if self._leaves_parent else ():
            promotions.check_keeping_parents(guard, stored)

    def _check_row(self) -> None:
        guard, model = self.guard, type(self.row)
        stored = values.locked_rows(model, self.using, [self.row.pk])
        if not stored and guard.enforcing and has_policy(model):
            # As for a hidden row.
            raise denial(guard.access.principal, "view", model=model)
        for link in links.checked_links(guard, model):
            if len(links.without_hidden(guard, link, stored, self.using)) < len(stored):
                raise denial(guard.access.principal, "delete")
        self._hidden = _count_hidden(_check(guard, stored, self.using, self.overridden), stored, self.using)

    def review(self) -> None:
        pass

    def run(self, delete: Callable[[], Any]) -> Any:
        given = set(vars(self.row))
        with _naming_only_visible(self.guard), self.guard.writing(self.using):
            self.check()
            if has_policy(type(self.row)):
                self.guard.note_deleted(self.row)
            with bypass.Block(bypass.DELETING):
                result = delete()
        if self.guard.enforcing:
            values.forget_what_model_code_loaded(self.row, given)
        return _without(self._hidden, result)


class QuerysetDelete:
    """The checks around `queryset.delete()`, whatever the queryset's own code makes of it.

    Under enforcement, hidden rows are not among the queryset's.
    """

    def __init__(self, guard: WriteGuard, queryset: QuerySet[Any], using: str, overridden: bool) -> None:
        self.guard, self.queryset, self.using, self.overridden = guard, queryset, using, overridden
        self._hidden: Counter[str] = Counter()
        self.keys: list[Any] = []

    def check(self) -> None:
        guard, model = self.guard, self.queryset.model
        keys: Any = internals.matching_keys(self.queryset.using(self.using)).values_list("pk", flat=True)
        if not concerns(guard, model):
            self.keys = list(keys)
            return
        if tables.links_in(model) and scope.current_scope() is None:
            # No filter has to be enforced, so one query does.
            stored = list(write_checks.stored_rows(model, self.using, lock=True).filter(pk__in=keys))
        else:
            stored = values.locked_rows(model, self.using, list(keys))
        for link in links.checked_links(guard, model):
            stored = links.without_hidden(guard, link, stored, self.using)
        stored = guard.within_reach(stored)
        self.keys = [row.pk for row in stored]
        self._hidden = _count_hidden(_check(guard, stored, self.using, self.overridden), stored, self.using)

    def review(self) -> None:
        pass

    def run(self, delete: Callable[[QuerySet[Any]], Any]) -> Any:
        with _naming_only_visible(self.guard), self.guard.writing(self.using):
            self.check()
            # The filters have been applied, and would mean something else where hidden values are seen.
            rows = values.only_keys(internals.without_filters(self.queryset.using(self.using)), self.keys)
            with bypass.Block(bypass.DELETING):
                result = delete(rows)
        internals.forget_results(self.queryset)
        return _without(self._hidden, result)
