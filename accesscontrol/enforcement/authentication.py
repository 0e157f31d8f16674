"""Exempts Django's authentication from enforcement. Nobody is signed in yet, so no policy could let it find them."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from inspect import isfunction
from typing import Any

from django.contrib import auth
from django.contrib.auth import forms, views
from django.contrib.auth.backends import BaseBackend
from django.contrib.auth.middleware import RemoteUserMiddleware

from accesscontrol import bypass
from accesscontrol.internals.hooks import intercept

_BACKEND_METHODS = [*(name for name in vars(BaseBackend) if not name.startswith("_")), "has_module_perms"]
_BACKEND_METHODS += ["ahas_module_perms", "with_perm"]

_EXEMPT: list[tuple[type, str]] = [
    (forms.UserCreationForm, "clean_username"),
    (forms.PasswordResetForm, "save"),
    # The token in its URL is what authorizes the new password.
    (views.PasswordResetConfirmView, "get_user"),
    (views.PasswordResetConfirmView, "form_valid"),
    # It finds the user through a backend, whose own `clean_username` it calls from here.
    (RemoteUserMiddleware, "clean_username"),
]


def exempt(owner: type, name: str) -> None:
    """Let a method that the class itself defines see the whole database, and write unchecked."""
    if isfunction(method := vars(owner).get(name)):
        setattr(owner, name, bypass.unenforced(method))


@cache
def _exempt_backend(kind: type) -> None:
    for name in _BACKEND_METHODS:
        exempt(kind, name)


def _load_backend(original: Callable[[str], Any], path: str) -> Any:
    backend = original(path)
    for kind in type(backend).__mro__:
        _exempt_backend(kind)
    return backend


def install() -> None:
    intercept(auth, "load_backend", _load_backend)
    for owner, name in _EXEMPT:
        exempt(owner, name)
