"""The system check of the model that a user's `groups` lead to."""

from __future__ import annotations

from typing import Any

from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group

from accesscontrol.engine.holdings.statement import link_field
from accesscontrol.inspection.checks.messages import Messages, error


def check_group_model(**kwargs: Any) -> Messages:
    """Report `groups` that lead to a subclass of `Group` with a primary key of its own (E021)."""
    users = get_user_model()
    target = next((field.related_model for field in users._meta.many_to_many if field.name == "groups"), None)
    if not (isinstance(target, type) and issubclass(target, Group)) or link_field(users, Group) is not None:
        return []
    message = (
        f"{users._meta.label}.groups leads to {target._meta.label}, whose primary key is not that of its Group. "
        "The grants, roles and restrictions of such a group do not reach its members."
    )
    hint = f"Make {target._meta.pk.name!r} a unique field, and leave the primary key to the link to Group."
    return [error("E021", message, hint, users)]
