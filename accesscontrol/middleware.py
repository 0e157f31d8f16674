"""Middleware that makes each request's user the current principal, and enforces the policies for them."""

from __future__ import annotations

from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any

from asgiref.sync import iscoroutinefunction, markcoroutinefunction, sync_to_async
from django.contrib.auth.views import redirect_to_login
from django.core.exceptions import BadRequest
from django.core.handlers.exception import response_for_exception
from django.http import HttpRequest, HttpResponseBase, StreamingHttpResponse
from django.utils.functional import SimpleLazyObject
from django.utils.translation import gettext as _

from accesscontrol import bypass, current, internals
from accesscontrol.enforcement import activation, scope
from accesscontrol.enforcement.response_caching import make_private
from accesscontrol.exceptions import AUTHENTICATION_REQUIRED, AccessDenied, TooManyCandidates

__all__ = ["AccessMiddleware", "EnforcementMiddleware"]

Enter = Callable[[], AbstractContextManager[None]]


class AccessMiddleware:
    """Makes the request's user the current principal, which only the guard decorators need.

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
            return _finish(request, self.get_response(request))

    async def _acall(self, request: HttpRequest) -> Any:
        with current.principal_from(request):
            return _finish(request, await self.get_response(request))


class EnforcementMiddleware(AccessMiddleware):
    """Runs every view as if in `enforced(request)`, with its rendering and its streamed content.

    Put it after `AuthenticationMiddleware`. It does all that `AccessMiddleware` does.
    """

    def __init__(self, get_response: Callable[[HttpRequest], Any]) -> None:
        super().__init__(get_response)
        activation.install()

    def __call__(self, request: HttpRequest) -> Any:
        if self.is_async:
            return self._acall(request)
        entered = _begin(request)
        with _enforcing(entered):
            response = self.get_response(request)
            if (refusal := _swallowed_refusal(entered, response)) is not None:
                response = self._answer(request, refusal)
        return _end(request, entered, response)

    async def _acall(self, request: HttpRequest) -> Any:
        entered = _begin(request)
        with _enforcing(entered):
            response = await self.get_response(request)
            if (refusal := _swallowed_refusal(entered, response)) is not None:
                response = await sync_to_async(self._answer)(request, refusal)
        return _end(request, entered, response)

    def _answer(self, request: HttpRequest, refusal: Exception) -> HttpResponseBase:
        return self.process_exception(request, refusal) or response_for_exception(request, refusal)

    def process_exception(self, request: HttpRequest, exception: Exception) -> HttpResponseBase | None:
        """Send a visitor who is refused to the sign-in page. Django itself answers any other refusal with a 403."""
        if (entered := scope.current_scope()) is None or entered.reports_only:
            return None
        entered.refusal = None
        if isinstance(exception, AccessDenied) and exception.code == AUTHENTICATION_REQUIRED:
            return redirect_to_login(request.get_full_path())
        if isinstance(exception, TooManyCandidates):
            return response_for_exception(request, BadRequest(_("Too many rows match. Narrow the list with a filter.")))
        return None


def _begin(request: HttpRequest) -> scope.Scope:
    if type(user := getattr(request, "user", None)) is SimpleLazyObject:
        # However the project's own middleware finds the user, that is authentication.
        request.user = SimpleLazyObject(bypass.unenforced(partial(internals.unwrap, user)))  # type: ignore[assignment]  # as Django does
    return activation.new_scope(request)


@contextmanager
def _enforcing(entered: scope.Scope) -> Iterator[None]:
    with scope.entered(entered), current.principal_from(entered.request):
        yield


def _swallowed_refusal(entered: scope.Scope, response: HttpResponseBase) -> Exception | None:
    """The refused write behind a 500 that the view has made itself, as Django Ninja does while DEBUG is on."""
    return entered.refusal if response.status_code == 500 else None


def _end(request: HttpRequest, entered: scope.Scope, response: Any) -> Any:
    # A file makes no queries, and the server may have a quicker way to send it.
    if isinstance(response, StreamingHttpResponse) and getattr(response, "file_to_stream", None) is None:
        content: Any = response.streaming_content
        response.streaming_content = (_astream if response.is_async else _stream)(content, partial(_enforcing, entered))
        # What it will read is not known by the time its headers are sent.
        return response if entered.reports_only else make_private(response)
    return _finish(request, response)


def _stream(content: Iterator[bytes], enter: Enter) -> Iterator[bytes]:
    """Enforce while each part is made, and not in between, when the server runs its own code."""
    while True:
        with enter():
            part = next(content, None)
        if part is None:
            return
        yield part


async def _astream(content: AsyncIterator[bytes], enter: Enter) -> AsyncIterator[bytes]:
    while True:
        with enter():
            part = await anext(content, None)
        if part is None:
            return
        yield part


def _finish(request: HttpRequest, response: Any) -> Any:
    """Mark as private a response that depends on access but that no guard has marked, such as Django's 403 page."""
    return make_private(response) if internals.is_page_cache_forbidden(request) else response
