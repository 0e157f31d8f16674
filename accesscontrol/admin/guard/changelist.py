"""Keeps hidden rows and fields out of the admin's changelist: its results, filters, facets and ordering."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import Any

from django.contrib.admin import AllValuesFieldListFilter, RelatedFieldListFilter, RelatedOnlyFieldListFilter
from django.contrib.admin.options import IncorrectLookupParameters
from django.contrib.admin.utils import get_model_from_relation
from django.contrib.admin.views.main import ChangeList
from django.db import DataError
from django.db.models import Count, Model, Q, QuerySet
from django.http import HttpRequest

from accesscontrol import bypass
from accesscontrol.enforcement import scope
from accesscontrol.enforcement.model_fields import has_policy
from accesscontrol.enforcement.reads.filters_and_ordering import QueryGuard
from accesscontrol.enforcement.reads.visibility import viewable
from accesscontrol.enforcement.wrapping import wrap
from accesscontrol.engine.access import access
from accesscontrol.exceptions import ConfigurationError
from accesscontrol.policy.lookups.paths import lookup_path


def would_reveal(query_guard: QueryGuard, model: type[Model], lookup: str) -> bool:
    """Whether a query that `QueryGuard` cannot rewrite could read something hidden by this lookup, if it resolves."""
    try:
        named = lookup_path(model, lookup).named
    except ConfigurationError:
        return False
    return query_guard.may_hide(model, named) and not query_guard.is_left_to_enforcement(named)


class _GuardedChangeList:
    """A mixin for `ChangeList` that lists only the rows that allow `list`, and filters only by visible values."""

    model: Any
    result_list: Any
    root_queryset: QuerySet[Any]
    date_hierarchy: str | None

    def get_queryset(self, request: HttpRequest, *args: Any, **kwargs: Any) -> QuerySet[Any]:
        inherited: Any = super()
        query_guard = QueryGuard(access(request))
        if self.date_hierarchy and would_reveal(query_guard, self.model, self.date_hierarchy):
            # Its template reads the dates of every listed row.
            self.date_hierarchy = None
        listed = access(request).filter("list", self.root_queryset) if has_policy(self.model) else self.root_queryset

        def build(guarded: QuerySet[Any]) -> Any:
            self.root_queryset = guarded
            try:
                return inherited.get_queryset(request, *args, **kwargs)
            finally:
                self.root_queryset = listed

        return query_guard.mask_ordering(query_guard.run_filters(listed, build))

    def get_results(self, request: HttpRequest) -> None:
        inherited: Any = super()
        try:
            inherited.get_results(request)
            if scope.reports():
                # The hidden related rows that it loads are withheld when the page is rendered.
                bypass.unreported(len)(self.result_list)
        except (OverflowError, DataError) as error:
            # A value in the URL that the database cannot take, such as a huge number or a NUL.
            raise IncorrectLookupParameters(error) from error

    def get_filters(self, request: HttpRequest) -> Any:
        inherited: Any = super()
        found, query_guard = bypass.unreported(inherited.get_filters)(request), QueryGuard(access(request))
        for spec in found[0]:
            _guard_filter(spec, query_guard, self.root_queryset)
        return found


@cache
def guarded_changelist(declared: type[ChangeList]) -> type[ChangeList]:
    """A guarded subclass of a `ChangeList` class."""
    return type(declared.__name__, (_GuardedChangeList, declared), {})


def _guard_filter(spec: Any, query_guard: QueryGuard, listed: QuerySet[Any]) -> None:
    """Make a sidebar filter offer and count only the values that the user may see."""

    def get_facet_counts(original: Callable[..., Any], key: str, rows: QuerySet[Any]) -> Any:
        counts = query_guard.run_filters(rows, partial(original, key))
        conditions = {name: getattr(count.filter, "condition", count.filter) for name, count in counts.items()}
        return counts | {
            name: Count(key, filter=query_guard.rewrite(rows, q)) for name, q in conditions.items() if isinstance(q, Q)
        }

    if hasattr(spec, "get_facet_counts"):
        wrap(spec, "get_facet_counts", get_facet_counts)
    if isinstance(spec, AllValuesFieldListFilter):
        _set_choices(spec, query_guard.visible_values(listed, spec.field_path))
    elif isinstance(spec, RelatedFieldListFilter):
        model: Any = get_model_from_relation(spec.field)
        choices = list(spec.lookup_choices)
        if has_policy(model) and not query_guard.is_enforced:
            key = getattr(spec.field, "target_field", model._meta.pk).attname
            visible = set(viewable(query_guard.access, model._base_manager.all()).values_list(key, flat=True))
            choices = [choice for choice in choices if choice[0] in visible]
        if isinstance(spec, RelatedOnlyFieldListFilter):
            used = set(query_guard.visible_values(listed, spec.field_path))
            choices = [choice for choice in choices if choice[0] in used]
        _set_choices(spec, choices)


def _set_choices(spec: Any, choices: list[Any]) -> None:
    spec.lookup_choices = choices
