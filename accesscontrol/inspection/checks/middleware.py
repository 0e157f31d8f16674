"""Reads `MIDDLEWARE` to tell whether requests are enforced, and has the system check of that."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from django.conf import settings as django_settings
from django.utils.module_loading import import_string

from accesscontrol.conf import CHOICES, settings
from accesscontrol.inspection.checks.messages import Messages, error

_ENFORCEMENT = "accesscontrol.middleware.EnforcementMiddleware"
_AUTHENTICATION = "django.contrib.auth.middleware.AuthenticationMiddleware"


def _positions(path: str) -> list[int]:
    """Where the class at this path, or a subclass of it, is in `MIDDLEWARE`."""
    found = []
    for position, each in enumerate(django_settings.MIDDLEWARE or ()):
        # Django reports a path that leads nowhere when it starts to serve.
        with suppress(ImportError):
            if isinstance(kind := import_string(each), type) and issubclass(kind, import_string(path)):
                found.append(position)
    return found


def enforcement_mode() -> str:
    """What the middleware does to requests: "enforce" or "report", or "off" if it is missing or cannot run."""
    return (
        settings.ENFORCEMENT if _positions(_ENFORCEMENT) and settings.ENFORCEMENT in CHOICES["ENFORCEMENT"] else "off"
    )


def check_middleware(**kwargs: Any) -> Messages:
    """Report `ENFORCEMENT` without the middleware (E019), and the middleware before authentication (E020)."""
    given, ours = getattr(django_settings, "ACCESSCONTROL", {}), _positions(_ENFORCEMENT)
    if not ours and isinstance(given, Mapping) and "ENFORCEMENT" in given:
        message = "ACCESSCONTROL['ENFORCEMENT'] is set, but without the middleware no request is enforced or reported."
        hint = f"Add {_ENFORCEMENT!r} to MIDDLEWARE. If you use only enforced(), silence this check."
        return [error("E019", message, hint)]
    if ours and any(position > ours[0] for position in _positions(_AUTHENTICATION)):
        message = "EnforcementMiddleware comes before AuthenticationMiddleware, so it starts before there is a user."
        return [error("E020", message, "Move it below AuthenticationMiddleware in MIDDLEWARE.")]
    return []
