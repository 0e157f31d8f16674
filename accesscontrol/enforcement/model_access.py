"""The checks that a guarded view, DRF's or Django's, makes before it has fetched a row."""

from __future__ import annotations

from django.db.models import Model

from accesscontrol.engine.access import Access
from accesscontrol.engine.denial_messages import denial


def check_model_access(access: Access, action: str, model: type[Model], on_row: bool) -> None:
    """Raise `AccessDenied` if no row of the model could allow the action.

    A signed-in user who reads, or whose URL names a row (`on_row`), is left to the checks on rows: refusing them here
    would tell a hidden row from a missing one.
    """
    checked_by_row = on_row or action in ("list", "view")
    if (not access.principal.signed_in or not checked_by_row) and not access.can_any(action, model):
        raise denial(access.principal, action, model=model)


def listing_actions(action: str) -> list[str]:
    """The actions that a row needs to be among those that a view lists for `action`."""
    return [action] if action in ("list", "view") else ["view", action]
