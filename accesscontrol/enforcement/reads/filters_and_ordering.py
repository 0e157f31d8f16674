"""Rewrites the filters and orderings that a caller chooses, so that the results give away nothing that is hidden.

A hidden field matches nothing and sorts as NULL. A hidden related row is as if it were not there. Throughout, `named`
is the fields that a lookup such as `project__name__icontains` names, and `suffix` is its transforms and operator.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from django.db.models import Case, F, ForeignKey, Func, Model, OrderBy, Q, QuerySet, When
from django.db.models.expressions import BaseExpression

from accesscontrol import bypass, internals
from accesscontrol.enforcement import scope
from accesscontrol.enforcement.model_fields import back_field, is_many
from accesscontrol.enforcement.reads.visibility import Visibility, viewable
from accesscontrol.engine.access import Access
from accesscontrol.exceptions import ConfigurationError
from accesscontrol.policy.lookups.paths import Path, lookup_path


def _is_own_column(named: Sequence[Any]) -> bool:
    """Whether the lookup reads a column of the row itself: a value, or the key in a foreign key."""
    first = named[0]
    if isinstance(first, ForeignKey):
        return len(named) == 1 or (len(named) == 2 and named[1] == first.target_field)
    return not first.is_relation


def _lookup_name(named: Sequence[Any], suffix: Sequence[str] = ()) -> str:
    return "__".join([*(field.name for field in named), *suffix])


def _as_keys(value: Any) -> Any:
    if isinstance(value, list | tuple | set):
        return [_as_keys(item) for item in value]
    return value.pk if isinstance(value, Model) else value


def _field_path(queryset: Any, lookup: str) -> Path | None:
    """The parsed lookup. None for an annotation, and for a name that Django is about to refuse."""
    try:
        return None if internals.is_annotation(queryset, lookup) else lookup_path(queryset.model, lookup)
    except ConfigurationError:
        return None


class _Masked(Func):
    """Marks a value that is NULL where it is hidden."""

    template = "%(expressions)s"


def _unmasked_columns(term: Any) -> Iterator[Any]:
    """The columns that an ordering expression reads unmasked."""
    if isinstance(term, F):
        yield term
    elif isinstance(term, BaseExpression) and not isinstance(term, _Masked):
        for part in term.get_source_expressions():
            yield from _unmasked_columns(part)


def _same_terms(one: Sequence[Any], other: Sequence[Any]) -> bool:
    """Compare two orderings by identity, since a changed copy of an expression still equals it."""
    return len(one) == len(other) and all(a is b for a, b in zip(one, other, strict=True))


class QueryGuard:
    """Rewrites a queryset's filters and ordering to use only the rows and fields that one principal may view."""

    def __init__(self, access: Access) -> None:
        self.access = access
        self.visibility = Visibility(access)

    @property
    def is_enforced(self) -> bool:
        """Whether the queries will be enforced when they run. An `enforced()` block may end before a page renders."""
        return self.visibility.is_enforced and getattr(scope.current_scope(), "request", None) is not None

    def is_left_to_enforcement(self, named: Sequence[Any]) -> bool:
        """Whether enforcement will do for a lookup. Across a relation, it may ask a predicate about the whole table."""
        plans = (self.visibility.view_plan(field.related_model) for field in named if field.is_relation)
        return self.is_enforced and not any(plan and plan.node.needs_python for plan in plans)

    def may_hide(self, model: type[Model], named: Sequence[Any]) -> bool:
        """Whether any field or related row along a lookup's path could be hidden from the principal."""
        first = named[0]
        if self._field_may_hide(model, first):
            return True
        if _is_own_column(named):
            return False
        other = first.related_model
        if self.visibility.view_plan(other) or self.visibility.view_plan(other, back_field(first)):
            return True
        return len(named) > 1 and self.may_hide(other, named[1:])

    def _field_may_hide(self, model: type[Model], field: Any) -> bool:
        return back_field(field) is None and self.visibility.view_plan(model, field.name) is not None

    def _where_field_visible(self, model: type[Model], field: Any) -> Q:
        """A condition for the rows on which the field may be viewed. Empty if no row could hide it.

        It is a subquery rather than the plan itself, since NULL under an `exclude()` would let the value decide.
        """
        if not self._field_may_hide(model, field):
            return Q()
        return Q(pk__in=viewable(self.access, model._base_manager.all(), field.name).values("pk"))

    def _visible_lookup(self, model: type[Model], named: Sequence[Any], suffix: Sequence[str], value: Any) -> Q:
        """One lookup as a condition that takes hidden related rows for missing, and matches no hidden field."""
        first = named[0]
        asks_for_null = (suffix[-1] == "isnull" and value) or value is None
        # Enforcement makes a hidden value NULL, which no other lookup matches.
        is_masked = self.is_enforced and not asks_for_null
        shown = Q() if is_masked else self._where_field_visible(model, first)
        if (
            _is_own_column(named)
            or not self.may_hide(model, named)
            or (is_masked and self.is_left_to_enforcement(named))
        ):
            return shown & Q((_lookup_name(named, suffix), value))
        other = first.related_model

        def linked(condition: Q) -> Q:
            rows = viewable(self.access, other._base_manager.filter(condition), back_field(first))
            across = Q((f"{first.name}__in", rows))
            return (
                across if isinstance(first, ForeignKey) else Q(pk__in=model._base_manager.filter(across).values("pk"))
            )

        if len(named) > 1:
            found = linked(self._visible_lookup(other, named[1:], suffix, value))
        else:
            found = linked(Q(("__".join(["pk", *suffix]), _as_keys(value))))
        if asks_for_null:
            found |= ~linked(Q())
        return shown & found

    def rewrite(self, queryset: QuerySet[Any], condition: Q) -> Q:
        """A copy of `condition` whose lookups match only on visible fields and visible related rows."""
        guarded = copy.copy(condition)
        guarded.children = []
        for child in condition.children:
            path = _field_path(queryset, child[0]) if isinstance(child, tuple) else None
            if isinstance(child, Q):
                child = self.rewrite(queryset, child)
            elif isinstance(child, tuple) and path is not None and self.may_hide(queryset.model, path.named):
                child = self._visible_lookup(queryset.model, path.named, path.suffix, child[1])
            guarded.children.append(child)
        return guarded

    def run_filters(self, queryset: QuerySet[Any], apply: Callable[[QuerySet[Any]], Any]) -> Any:
        """Return `apply(queryset)`, with each `filter()` and `exclude()` that it makes passed through `rewrite`."""
        plain: Any = type(queryset)

        def rewriting(name: str) -> Callable[..., Any]:
            def method(rows: QuerySet[Any], *args: Any, **kwargs: Any) -> Any:
                return getattr(plain, name)(rows, self.rewrite(rows, Q(*args, **kwargs)))

            return method

        guarded = type(plain.__name__, (plain,), {name: rewriting(name) for name in ("filter", "exclude")})
        queryset = queryset.all()
        queryset.__class__ = guarded
        result = apply(queryset)
        if type(result) is guarded:
            result.__class__ = plain
        return result

    def mask_ordering(self, queryset: QuerySet[Any]) -> QuerySet[Any]:
        """The queryset, ordered so that hidden values sort as NULL. A sliced or combined one is returned as it is."""
        given = internals.ordering_of(queryset)
        terms = [masked for term in given for masked in self._order_terms(queryset, term)]
        if not internals.can_be_filtered(queryset) or _same_terms(terms, given):
            return queryset
        # Without a tie-break, the order of masked rows would be the database's to choose.
        return queryset.order_by(*terms, "pk")

    def _order_terms(self, queryset: QuerySet[Any], term: Any, depth: int = 0) -> Iterator[Any]:
        """What to order by in place of one term: the term itself, masked terms, or nothing if it cannot be masked."""
        if not isinstance(term, str):
            masks = {part: self._masked_value(queryset, part.name) for part in _unmasked_columns(term)}
            if all(mask is not None for mask in masks.values()):
                yield term if all(isinstance(mask, F) for mask in masks.values()) else term.replace_expressions(masks)
            return
        name, descending = term.lstrip("-"), term.startswith("-")
        path = _field_path(queryset, name)
        last: Any = path.named[-1] if path else None
        ends_in_relation = last and last.is_relation and name.split("__")[-1] == last.name
        if ends_in_relation and last.related_model._meta.ordering:
            # Django orders by a relation as the related model orders itself.
            inner = [each for each in last.related_model._meta.ordering if isinstance(each, str) and depth < 5]
            expanded = [f"{'-' * (descending != each.startswith('-'))}{name}__{each.lstrip('-')}" for each in inner]
            terms = [masked for each in expanded for masked in self._order_terms(queryset, each, depth + 1)]
            unchanged = _same_terms(terms, expanded) and len(inner) == len(last.related_model._meta.ordering)
            yield from [term] if unchanged else terms
        elif (masked := self._masked_value(queryset, name)) is not None:
            yield term if isinstance(masked, F) else OrderBy(masked, descending, nulls_last=True)

    def _masked_value(self, queryset: QuerySet[Any], name: str) -> Any:
        """The value at a path, or NULL where it is hidden. None if the path has no single value."""
        path = _field_path(queryset, name)
        if path is None or not self.may_hide(queryset.model, path.named):
            return F(name)
        if any(field.is_relation and is_many(field) for field in path.named):
            return None
        if self.is_enforced:
            return _Masked(F(name))
        # The second branch never holds. Without it this may fold to a bare NULL, which PostgreSQL won't sort by.
        shown = self._visible_lookup(queryset.model, path.named, ("isnull",), False)
        return _Masked(Case(When(shown, then=F(name)), When(pk__isnull=True, then=F(name))))

    @bypass.unreported
    def is_visible_on_every_row(self, queryset: QuerySet[Any], term: str) -> bool:
        """Whether the value that an ordering term reads may be viewed on every row of the queryset."""
        name = term.lstrip("-")
        path = _field_path(queryset, name)
        if path is None:
            return True
        first = path.named[0]
        reads_related_row = len(path.named) > 1 or (first.is_relation and name == first.name)
        if reads_related_row and not _same_terms(list(self._order_terms(queryset, term)), [term]):
            return False
        field_visible = self._where_field_visible(queryset.model, first)
        return not field_visible or not queryset.exclude(field_visible).exists()

    def visible_values(self, queryset: QuerySet[Any], lookup: str) -> list[Any]:
        """The distinct visible values at a path from these rows, in order."""
        path = _field_path(queryset, lookup)
        named = list(path.named) if path else []
        is_never_null = path and path.suffix == ("exact",) and not (named[-1].null or named[-1].is_relation)
        if is_never_null and self.is_left_to_enforcement(named):
            queryset = queryset.order_by(lookup).values_list(lookup, flat=True).distinct()
            return [value for value in queryset if value is not None]
        while named:
            queryset = queryset.filter(self._where_field_visible(queryset.model, named[0]))
            if _is_own_column(named):
                break
            first = named.pop(0)
            rows = first.related_model._base_manager.filter(pk__in=queryset.order_by().values(f"{first.name}__pk"))
            queryset = viewable(self.access, rows, back_field(first))
        if path is not None:
            transforms = () if path.suffix == ("exact",) else path.suffix
            lookup = _lookup_name(named, transforms) or "pk"
        return list(queryset.order_by(lookup).values_list(lookup, flat=True).distinct())
