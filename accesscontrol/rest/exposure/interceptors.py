"""Runs the `INTERCEPTORS` setting: project code that may refuse a request before its handler, or once authorized."""

from __future__ import annotations

from functools import cache
from inspect import iscoroutinefunction
from typing import Any

from django.utils.module_loading import import_string
from rest_framework.request import Request

from accesscontrol.conf import settings
from accesscontrol.engine.access import access
from accesscontrol.exceptions import ConfigurationError
from accesscontrol.rest.operations import Operation

METHODS = ("is_suitable", "before_handler", "success")


def has_method(interceptor: object, name: str) -> bool:
    return callable(getattr(interceptor, name, None))


def flaw_of(interceptor: object) -> str | None:
    """Why a class or an object cannot serve as an interceptor, as the end of a sentence. None if it can."""
    present = [name for name in METHODS if has_method(interceptor, name)]
    if "is_suitable" not in present or len(present) < 2:
        return "needs the method is_suitable, and success or before_handler."
    if late := [name for name in present if iscoroutinefunction(getattr(interceptor, name))]:
        return f"cannot have an async {late[0]}: nothing would await it, so it would never refuse."
    return None


@cache
def _load(path: str) -> Any:
    try:
        found = import_string(path)
    except ImportError as error:
        raise ConfigurationError(f"The interceptor {path!r} cannot be imported: {error}") from error
    if flaw := flaw_of(found):
        raise ConfigurationError(f"The interceptor {path!r} {flaw}")
    return found


class Interceptors:
    """The interceptors of one request. Each is made, and asked whether it is suitable, when its first hook is due."""

    def __init__(self, operation: Operation, request: Request) -> None:
        self.operation = operation
        self.request = request
        self._suitable: dict[int, Any] = {}

    def run(self, hook: str) -> None:
        """Call `before_handler` or `success` on each suitable interceptor that has it. One refuses by raising."""
        for position, path in enumerate(settings.INTERCEPTORS):
            if not has_method(found := _load(path), hook):
                continue
            principal = access(self.request).principal
            if position not in self._suitable:
                # A new one for each request, so that what it keeps on itself reaches no other.
                made = found() if isinstance(found, type) else found
                self._suitable[position] = made if made.is_suitable(self.operation, principal) else None
            if (interceptor := self._suitable[position]) is None:
                continue
            answer = getattr(interceptor, hook)(self.operation, principal, self.request)
            looks_like_refusal = answer is not None and answer is not True
            if hook == "before_handler" and looks_like_refusal:
                raise ConfigurationError(f"before_handler of {path!r} returned a value. To refuse, raise an exception.")
