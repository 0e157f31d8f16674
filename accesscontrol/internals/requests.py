"""Private attributes of requests, serializers and filtersets."""

from __future__ import annotations

from functools import cache
from typing import Any

from django.db.models import QuerySet


def http_request(request: Any) -> Any:
    """The Django `HttpRequest` inside a DRF `Request`. Anything else is returned as it is."""
    return getattr(request, "_request", request)


def forbid_page_cache(request: Any) -> None:
    """Stop `cache_page` and the cache middleware from storing the response to this request, be it DRF's or Django's.

    Headers come too late for a `cache_page` on the handler itself. It notes on the request that it means to store
    the response, so the request gets a class on which that note always reads False.
    """
    for each in (request, http_request(request)):
        if not is_page_cache_forbidden(each):
            each.__class__ = _never_cached(each.__class__)


def is_page_cache_forbidden(request: object) -> bool:
    """Whether `forbid_page_cache` has been called for this request."""
    return isinstance(getattr(type(request), "_cache_update_cache", None), property)


@cache
def _never_cached(kind: type) -> type:
    note = property(lambda request: False, lambda request, value: None)
    return type(kind.__name__, (kind,), {"_cache_update_cache": note, "__module__": kind.__module__})


def has_errors(serializer: object) -> bool:
    """Whether the serializer has been validated and has errors. Unlike `errors`, it is safe before `is_valid()`."""
    return bool(getattr(serializer, "_errors", None))


def readable_fields(serializer: Any) -> Any:
    """The fields that the serializer renders. Some packages override this to let a caller choose among them."""
    return serializer._readable_fields


def set_filtered(filterset: Any, queryset: QuerySet[Any]) -> None:
    """Make `filterset.qs` start from this queryset, as if its filters had given it."""
    filterset._qs = queryset


def drop_queued_messages(request: Any) -> None:
    """Forget the messages that this request has added."""
    if (storage := getattr(request, "_messages", None)) is not None:
        storage._queued_messages = []
