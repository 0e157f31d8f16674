"""The values that rules read as `given.…`: passed to `access()`, or made from a request by the setting `GIVEN`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from django.http import HttpRequest
from django.utils.module_loading import import_string

from accesscontrol import bypass
from accesscontrol.conf import settings
from accesscontrol.engine.plan import me_values
from accesscontrol.exceptions import ConfigurationError

_ATTRIBUTE = "_accesscontrol_given"


class Given(dict[str, Any]):
    """A copy of the values, so that plans can be kept under its `fingerprint`."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        super().__init__({name: me_values.copied(values[name]) for name in values})
        self.fingerprint = me_values.fingerprint(dict(self))


def given_of(values: object, source: str = "given=") -> Given | None:
    """The values as a `Given`, or None if there are none."""
    if not isinstance(values, Mapping | None):
        raise ConfigurationError(f"{source} must be a dict, not a {type(values).__name__}.")
    return Given(values) if values else None


def for_request(request: HttpRequest) -> Given | None:
    """What the `GIVEN` function says of the request. It is asked again only once the route or the user has changed."""
    if settings.GIVEN is None:
        return None
    state = vars(request).get("resolver_match"), vars(request).get("user")
    before, found = vars(request).get(_ATTRIBUTE, ((), None))
    if not before or any(one is not other for one, other in zip(before, state, strict=True)):
        function = import_string(settings.GIVEN) if isinstance(settings.GIVEN, str) else settings.GIVEN
        # Set first, since the function may itself ask `access(request)`.
        vars(request)[_ATTRIBUTE] = state, None
        try:
            found = given_of(bypass.unenforced(function)(request), "The result of the GIVEN function")
        finally:
            del vars(request)[_ATTRIBUTE]
        vars(request)[_ATTRIBUTE] = state, found
    kept: Given | None = found
    return kept
