"""The system checks that `has_perm()` answers as the policies do."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from django.conf import settings
from django.contrib.auth import get_backends, get_user_model
from django.contrib.auth.backends import ModelBackend

from accesscontrol.backends import AccessBackend, AccessModelBackend, superusers
from accesscontrol.inspection.checks.messages import Messages, warning
from accesscontrol.policy.registry import registry


def check_backend(**kwargs: Any) -> Messages:
    """Warn if neither of our backends is among the authentication backends (W001)."""
    if any(isinstance(backend, AccessBackend | AccessModelBackend) for backend in get_backends()):
        return []
    message = "AccessBackend is not in AUTHENTICATION_BACKENDS, so has_perm() ignores the policies."
    hint = "Add 'accesscontrol.backends.AccessBackend', or put AccessModelBackend in the place of ModelBackend."
    return [warning("W001", message, hint)]


def check_model_backends(**kwargs: Any) -> Messages:
    """Warn of a backend that takes Django's permission as enough, where a policy does not (W013)."""
    options = getattr(settings, "ACCESSCONTROL", {})
    default = options.get("DJANGO_PERMISSIONS") if isinstance(options, Mapping) else None
    labels = [each.label for each in registry if (each.declared.django_permissions or default) in ("require", "ignore")]
    models = ", ".join(labels[-3:]) + (f" and {len(labels) - 3} more" if labels[3:] else "")
    return [
        warning(
            "W013",
            f"{type(backend).__name__} answers has_perm() with yes to whoever holds Django's permission, though "
            f"django_permissions says that this is not enough for {models}.",
            "Use 'accesscontrol.backends.AccessModelBackend' in place of ModelBackend. For a subclass of ModelBackend, "
            "use a class that has AccessModelBackend as its first base and that subclass as its second.",
        )
        for backend in get_backends()
        if labels and isinstance(backend, ModelBackend) and not isinstance(backend, AccessModelBackend)
    ]


def check_superusers(**kwargs: Any) -> Messages:
    """Warn of a method of the user model that may say yes to a superuser who has no bypass (W014)."""
    return [
        warning(
            "W014",
            f"The superuser bypass is off, but {name}() cannot be made to follow the policies for a superuser.",
            "Make it a plain method, with the names of parameters that Django's PermissionsMixin has.",
            get_user_model(),
        )
        for name in (superusers.uncovered_methods() if superusers.is_bypass_off() else ())
    ]
