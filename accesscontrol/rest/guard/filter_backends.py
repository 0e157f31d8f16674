"""Keeps DRF's filter backends and cursor pagination from giving away hidden rows or values."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

from django.core.exceptions import ValidationError
from django.db import DataError
from django.db.models import QuerySet
from django_filters.rest_framework import DjangoFilterBackend
from rest_framework.exceptions import NotFound
from rest_framework.filters import SearchFilter
from rest_framework.pagination import CursorPagination
from rest_framework.request import Request
from rest_framework.views import APIView

from accesscontrol.enforcement.inputs.filtersets import guard_filterset
from accesscontrol.enforcement.reads.filters_and_ordering import QueryGuard
from accesscontrol.enforcement.wrapping import first_time, wrap
from accesscontrol.engine.access import Access, access


class _GuardedFilterSetMixin:
    def get_filterset(self, request: Request, queryset: Any, view: APIView) -> Any:
        backend: Any = super()
        filterset = backend.get_filterset(request, queryset, view)
        return None if filterset is None else guard_filterset(filterset, access(request))


class _GuardedSearchMixin:
    def filter_queryset(self, request: Request, queryset: Any, view: APIView) -> Any:
        backend: Any = super()
        if not isinstance(queryset, QuerySet):
            return backend.filter_queryset(request, queryset, view)
        return QueryGuard(access(request)).run_filters(
            queryset, lambda rows: backend.filter_queryset(request, rows, view)
        )


def guard_backends(view: Any) -> bool:
    """Swap the view's django-filter and search backends for guarded subclasses. True if any was not guarded yet.

    Backends of other kinds are the application's own rules, and stay. `ViewGuard` masks the ordering once all backends
    have run.
    """
    given = list(view.filter_backends)
    guarded = [_guarded_backend(backend) for backend in given]
    if guarded == given:
        return False
    if isinstance(type(view).filter_backends, property):
        view.__class__ = _with_guarded_property(view.__class__)
    else:
        view.filter_backends = guarded
    return True


@cache
def _guarded_backend(backend: Any) -> Any:
    for kind, guarded in [(DjangoFilterBackend, _GuardedFilterSetMixin), (SearchFilter, _GuardedSearchMixin)]:
        if isinstance(backend, type) and issubclass(backend, kind) and not issubclass(backend, guarded):
            return type(backend.__name__, (guarded, backend), {})
    return backend


@cache
def _with_guarded_property(kind: Any) -> Any:
    """An instance cannot override a property, so the request's view gets a subclass."""
    declared = kind.filter_backends
    guarded = declared.getter(lambda view: [_guarded_backend(backend) for backend in declared.fget(view)])
    return type(kind.__name__, (kind,), {"filter_backends": guarded, "__doc__": kind.__doc__})


def guard_paginator(paginator: Any, caller: Access) -> None:
    """Make a `CursorPagination` order only by values that are visible on every listed row.

    A cursor spells out a value of the ordering. Paginators of other kinds are left alone.
    """

    def get_ordering(
        original: Callable[..., Any], request: Request, queryset: QuerySet[Any], view: APIView
    ) -> tuple[str, ...]:
        query_guard, given = QueryGuard(caller), original(request, queryset, view)
        shown = tuple(term for term in given if query_guard.is_visible_on_every_row(queryset, term))
        return shown if len(shown) == len(given) else (*shown, "pk")

    def paginate(original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        try:
            return original(*args, **kwargs)
        except (ValueError, ValidationError, DataError) as error:
            # Such as a cursor made under an ordering that is no longer visible.
            if getattr(getattr(paginator, "cursor", None), "position", None) is None:
                raise
            raise NotFound(paginator.invalid_cursor_message) from error

    if isinstance(paginator, CursorPagination) and first_time(paginator, "cursor"):
        wrap(paginator, "get_ordering", get_ordering)
        wrap(paginator, "paginate_queryset", paginate)
