"""Makes each request's user the current principal."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from asgiref.sync import iscoroutinefunction, markcoroutinefunction
from django.http import HttpRequest, HttpResponseBase

from accesscontrol import current, internals
from accesscontrol.enforcement.response_caching import make_private

__all__ = ["AccessMiddleware"]


class AccessMiddleware:
    """Makes the request's user the current principal. Only the decorators need it.

    It reads neither the session nor the user until one of them asks.
    """

    sync_capable = async_capable = True

    def __init__(self, get_response: Callable[[HttpRequest], Any]) -> None:
        self.get_response = get_response
        self.is_async = iscoroutinefunction(get_response)
        if self.is_async:
            markcoroutinefunction(self)

    def __call__(self, request: HttpRequest) -> Any:
        if self.is_async:
            return self._acall(request)
        with current.principal_from(request):
            return _make_private_if_needed(request, self.get_response(request))

    async def _acall(self, request: HttpRequest) -> HttpResponseBase:
        with current.principal_from(request):
            return _make_private_if_needed(request, await self.get_response(request))


def _make_private_if_needed(request: HttpRequest, response: HttpResponseBase) -> HttpResponseBase:
    """Mark the response private if the request must stay out of the page cache.

    This covers responses that no guard sees, such as Django's 403 page, or that of a view that checks access itself.
    """
    return make_private(response) if internals.is_page_cache_forbidden(request) else response
