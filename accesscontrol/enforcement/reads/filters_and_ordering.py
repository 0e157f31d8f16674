"""Filters and orderings that a caller chooses, rewritten so that they say nothing of what the caller cannot see.

A hidden field matches nothing and sorts as NULL. A hidden related row is as if it were not there.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from django.db.models import Case, F, ForeignKey, Model, OrderBy, Q, QuerySet, When
from django.db.models.expressions import BaseExpression

from accesscontrol.enforcement.reads.visibility import Visibility, viewable
from accesscontrol.enforcement.relations import back_field, is_many
from accesscontrol.engine.access import Access
from accesscontrol.exceptions import ConfigurationError
from accesscontrol.policy.lookups.paths import Path, lookup_path


def _is_bare(named: Sequence[Any]) -> bool:
    """It reads a column of the row itself: a value, or the key in a foreign key."""
    first = named[0]
    if isinstance(first, ForeignKey):
        return len(named) == 1 or (len(named) == 2 and named[1] == first.target_field)
    return not first.is_relation


def _spelled(named: Sequence[Any], suffix: Sequence[str] = ()) -> str:
    return "__".join([*(field.name for field in named), *suffix])


def _keys(value: Any) -> Any:
    if isinstance(value, list | tuple | set):
        return [_keys(item) for item in value]
    return value.pk if isinstance(value, Model) else value


def _path(queryset: Any, lookup: str) -> Path | None:
    """None for an annotation, and for a name that Django is about to refuse."""
    try:
        return None if lookup in queryset.query.annotations else lookup_path(queryset.model, lookup)
    except ConfigurationError:
        return None


class _Masked(Case):
    """A value that is NULL where it is hidden."""


def _named_in(term: Any) -> Iterator[Any]:
    """The columns that an ordering expression reads unmasked."""
    if isinstance(term, F):
        yield term
    elif isinstance(term, BaseExpression) and not isinstance(term, _Masked):
        for part in term.get_source_expressions():
            yield from _named_in(part)


def _same(one: Sequence[Any], other: Sequence[Any]) -> bool:
    """By identity, since a changed copy of an expression still equals it."""
    return len(one) == len(other) and all(a is b for a, b in zip(one, other, strict=True))


class QueryGuard:
    def __init__(self, access: Access) -> None:
        self.access = access
        self.visibility = Visibility(access)

    def may_hide(self, model: type[Model], named: Sequence[Any]) -> bool:
        """Whether anything along a path could be hidden."""
        first = named[0]
        if self._field_hides(model, first):
            return True
        if _is_bare(named):
            return False
        other = first.related_model
        if self.visibility.view_plan(other) or self.visibility.view_plan(other, back_field(first)):
            return True
        return len(named) > 1 and self.may_hide(other, named[1:])

    def _field_hides(self, model: type[Model], field: Any) -> bool:
        return back_field(field) is None and self.visibility.view_plan(model, field.name) is not None

    def _showing(self, model: type[Model], field: Any) -> Q:
        """A subquery rather than the plan itself, since NULL under an `exclude()` would let the value decide."""
        if not self._field_hides(model, field):
            return Q()
        return Q(pk__in=viewable(self.access, model._base_manager.all(), field.name).values("pk"))

    def _lookup(self, model: type[Model], named: Sequence[Any], suffix: Sequence[str], value: Any) -> Q:
        first = named[0]
        if _is_bare(named) or not self.may_hide(model, named):
            return self._showing(model, first) & Q((_spelled(named, suffix), value))
        other = first.related_model

        def linked(condition: Q) -> Q:
            rows = viewable(self.access, other._base_manager.filter(condition), back_field(first))
            across = Q((f"{first.name}__in", rows))
            return (
                across if isinstance(first, ForeignKey) else Q(pk__in=model._base_manager.filter(across).values("pk"))
            )

        if len(named) > 1:
            found = linked(self._lookup(other, named[1:], suffix, value))
        else:
            found = linked(Q(("__".join(["pk", *suffix]), _keys(value))))
        if (suffix[-1] == "isnull" and value) or value is None:
            found |= ~linked(Q())
        return self._showing(model, first) & found

    def rewrite(self, queryset: QuerySet[Any], condition: Q) -> Q:
        """`condition`, over what is visible."""
        guarded = copy.copy(condition)
        guarded.children = []
        for child in condition.children:
            path = _path(queryset, child[0]) if isinstance(child, tuple) else None
            if isinstance(child, Q):
                child = self.rewrite(queryset, child)
            elif isinstance(child, tuple) and path is not None and self.may_hide(queryset.model, path.named):
                child = self._lookup(queryset.model, path.named, path.suffix, child[1])
            guarded.children.append(child)
        return guarded

    def run_filters(self, queryset: QuerySet[Any], apply: Callable[[QuerySet[Any]], Any]) -> Any:
        """Run `apply` on a queryset whose `filter()` and `exclude()` go through the veil."""
        plain: Any = type(queryset)

        def through(name: str) -> Callable[..., Any]:
            def method(rows: QuerySet[Any], *args: Any, **kwargs: Any) -> Any:
                return getattr(plain, name)(rows, self.rewrite(rows, Q(*args, **kwargs)))

            return method

        guarded = type(plain.__name__, (plain,), {name: through(name) for name in ("filter", "exclude")})
        queryset = queryset.all()
        queryset.__class__ = guarded
        result = apply(queryset)
        if type(result) is guarded:
            result.__class__ = plain
        return result

    def mask_ordering(self, queryset: QuerySet[Any]) -> QuerySet[Any]:
        """The queryset, with whatever is hidden in its ordering masked."""
        query = queryset.query
        given = list(query.order_by or (queryset.model._meta.ordering or () if query.default_ordering else ()))
        terms = [masked for term in given for masked in self._order_terms(queryset, term)]
        if query.is_sliced or query.combinator or _same(terms, given):
            return queryset
        # Without a tie-break, the order of masked rows would be the database's to choose.
        return queryset.order_by(*terms, "pk")

    def _order_terms(self, queryset: QuerySet[Any], term: Any, depth: int = 0) -> Iterator[Any]:
        if not isinstance(term, str):
            masks = {part: self._masked(queryset, part.name) for part in _named_in(term)}
            if all(mask is not None for mask in masks.values()):
                yield term if all(isinstance(mask, F) for mask in masks.values()) else term.replace_expressions(masks)
            return
        name, descending = term.lstrip("-"), term.startswith("-")
        path = _path(queryset, name)
        last = path.named[-1] if path else None
        if last and last.is_relation and name.split("__")[-1] == last.name and last.related_model._meta.ordering:
            # Django orders by a relation as the related model orders itself.
            inner = [each for each in last.related_model._meta.ordering if isinstance(each, str) and depth < 5]
            spelled = [f"{'-' * (descending != each.startswith('-'))}{name}__{each.lstrip('-')}" for each in inner]
            terms = [masked for each in spelled for masked in self._order_terms(queryset, each, depth + 1)]
            whole = _same(terms, spelled) and len(inner) == len(last.related_model._meta.ordering)
            yield from [term] if whole else terms
        elif (masked := self._masked(queryset, name)) is not None:
            yield term if isinstance(masked, F) else OrderBy(masked, descending, nulls_last=True)

    def _masked(self, queryset: QuerySet[Any], name: str) -> Any:
        """The value at a path, or NULL where it is hidden. None if the path has no single value."""
        path = _path(queryset, name)
        if path is None or not self.may_hide(queryset.model, path.named):
            return F(name)
        if any(field.is_relation and is_many(field) for field in path.named):
            return None
        # The second branch never holds. Without it this may fold to a bare NULL, which PostgreSQL won't sort by.
        shown = self._lookup(queryset.model, path.named, ("isnull",), False)
        return _Masked(When(shown, then=F(name)), When(pk__isnull=True, then=F(name)))

    def is_visible_on_every_row(self, queryset: QuerySet[Any], term: str) -> bool:
        """Whether every row of the queryset shows what an ordering term reads."""
        name = term.lstrip("-")
        path = _path(queryset, name)
        if path is None:
            return True
        across = len(path.named) > 1 or (path.named[0].is_relation and name == path.named[0].name)
        if across and not _same(list(self._order_terms(queryset, term)), [term]):
            return False
        showing = self._showing(queryset.model, path.named[0])
        return not showing or not queryset.exclude(showing).exists()

    def visible_values(self, queryset: QuerySet[Any], lookup: str) -> list[Any]:
        """The distinct visible values at a path from these rows, in order."""
        path = _path(queryset, lookup)
        named = list(path.named) if path else []
        while named:
            queryset = queryset.filter(self._showing(queryset.model, named[0]))
            if _is_bare(named):
                break
            first = named.pop(0)
            rows = first.related_model._base_manager.filter(pk__in=queryset.order_by().values(f"{first.name}__pk"))
            queryset = viewable(self.access, rows, back_field(first))
        if path is not None:
            transforms = () if path.suffix == ("exact",) else path.suffix
            lookup = _spelled(named, transforms) or "pk"
        return list(queryset.order_by(lookup).values_list(lookup, flat=True).distinct())
