"""Makes each request's user the current principal."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from asgiref.sync import iscoroutinefunction, markcoroutinefunction
from django.http import HttpRequest

from accesscontrol import current, internals
from accesscontrol.enforcement.response_caching import make_private

__all__ = ["AccessMiddleware"]


class AccessMiddleware:
    """Only the decorators need it. It reads neither the session nor the user until one of them asks."""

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
            return _finish(request, self.get_response(request))

    async def _acall(self, request: HttpRequest) -> Any:
        with current.principal_from(request):
            return _finish(request, await self.get_response(request))


def _finish(request: HttpRequest, response: Any) -> Any:
    """Mark what a guard could not, such as Django's page for a refusal, or that of a view which asks for itself."""
    return make_private(response) if internals.is_page_cache_forbidden(request) else response
