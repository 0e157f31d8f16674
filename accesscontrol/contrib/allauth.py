"""Lets django-allauth's page for confirming an e-mail address name the account, which the key in its URL authorizes."""

from __future__ import annotations

from collections.abc import Callable
from importlib import import_module
from typing import Any

from accesscontrol import current
from accesscontrol.internals.hooks import intercept


def _context(original: Callable[..., Any], view: Any, **kwargs: Any) -> Any:
    """The template is rendered after `unrestricted()` has ended, so it is handed the user and need not look them up."""
    context = original(view, **kwargs)
    if current.is_unrestricted() and (confirmation := context.get("confirmation")) is not None:
        address = confirmation.email_address
        # A related row that has been assigned stays, where one that has been read would be looked up again.
        confirmation.email_address = type(address).objects.get(pk=address.pk)
        confirmation.email_address.user = address.user
    return context


def install() -> None:
    intercept(import_module("allauth.account.views").ConfirmEmailView, "get_context_data", _context)
