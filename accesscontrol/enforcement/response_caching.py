"""Keeps a response that depends on the caller's access out of every cache that other callers share."""

from __future__ import annotations

from typing import TypeVar

from django.http import HttpResponseBase
from django.utils.cache import patch_cache_control, patch_vary_headers

R = TypeVar("R", bound=HttpResponseBase)


def make_private(response: R) -> R:
    """Tell proxies not to store the response, and a browser not to show it to whoever signs in next.

    `Vary` alone would miss a caller who is identified by some other header, and would let a page outlive a revoke.
    """
    patch_cache_control(response, private=True)
    patch_vary_headers(response, ("Cookie", "Authorization"))
    return response
