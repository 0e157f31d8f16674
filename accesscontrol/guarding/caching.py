"""Keeps a response that depends on the caller's access out of every cache that other callers share."""

from __future__ import annotations

from functools import cache
from typing import Any

from django.utils.cache import patch_cache_control, patch_vary_headers

from accesscontrol import internals


def make_private(response: Any) -> Any:
    """Tell proxies not to store the response, and a browser not to show it to whoever signs in next.

    `Vary` alone would miss a caller who is known by some other header, and would let a page outlive a revoke.
    """
    patch_cache_control(response, private=True)
    patch_vary_headers(response, ("Cookie", "Authorization"))
    return response


def forbid_page_cache(request: Any) -> None:
    """Stop `cache_page` and the cache middleware from storing the response to this request, be it DRF's or Django's.

    Headers come too late for a `cache_page` on the handler itself. It notes on the request that it means to store
    the response, so the request gets a class on which that note always reads False.
    """
    for each in (request, internals.http_request(request)):
        if not is_page_cache_forbidden(each):
            each.__class__ = _never_cached(each.__class__)


def is_page_cache_forbidden(request: Any) -> bool:
    return isinstance(getattr(type(request), "_cache_update_cache", None), property)


@cache
def _never_cached(kind: type) -> type:
    note = property(lambda request: False, lambda request, value: None)
    return type(kind.__name__, (kind,), {"_cache_update_cache": note, "__module__": kind.__module__})
