"""Lets a guarded view answer for a hidden row in the same way, whether or not enforcement has kept it from loading."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from django.db.models import Model
from django.http import Http404

from accesscontrol import bypass
from accesscontrol.enforcement import report, scope
from accesscontrol.exceptions import AccessDenied
from accesscontrol.policy.registry import registry


def fetch_row(view: Any, fetch_and_check: Callable[[], Any]) -> Any:
    """Run a view's `get_object` with the guard's checks, which raise `Http404` or a refusal.

    Enforcement hides a row before it can be refused, so a view without `conceal_denied` looks once more.
    """
    try:
        with report.dropped_on(Exception):
            return fetch_and_check()
    except Http404:
        if scope.hides() and not getattr(view, "conceal_denied", True):
            with bypass.Block(bypass.LOOKING):
                fetch_and_check()
        raise


def model_not_found(error: Exception) -> type[Model] | None:
    """The model whose `DoesNotExist` this is, if enforcement may have caused it by hiding the row."""
    models: Iterable[Any] = (
        (policy.model for policy in registry) if scope.hides() and not isinstance(error, AccessDenied) else ()
    )
    return next((model for model in models if isinstance(error, model.DoesNotExist)), None)
