"""Reports whether each ModelAdmin that reaches a model with a policy is guarded."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from django.contrib.admin import ModelAdmin
from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group
from django.db.models import Model

from accesscontrol.admin import AccessAdminMixin, AccessGroupAdmin, AccessUserAdmin
from accesscontrol.enforcement.model_fields import has_policy
from accesscontrol.inspection.access_audit.findings import GUARDED, NOTE, UNGUARDED, Finding, dotted
from accesscontrol.inspection.access_audit.views import anonymous_request, try_call
from accesscontrol.inspection.urlconf import layers_of

_PAGES = ("changelist_view", "add_view", "change_view", "delete_view", "history_view", "user_change_password")


def inspect_admin(url: str, admin: ModelAdmin[Any]) -> Iterator[Finding]:
    """The findings for one ModelAdmin, which may reach such a model itself, by an inline or by a relation.

    An admin of users or groups that lacks the mixin also gets a note.
    """
    model, guarded = admin.model, isinstance(admin, AccessAdminMixin)

    def finding(status: str, detail: str = "") -> Finding:
        return Finding(status, "admin", dotted(admin), url, model._meta.label, detail)

    if guarded:
        is_wrapped = "changelist_view" in vars(admin)
        yield finding(GUARDED) if is_wrapped else finding(UNGUARDED, "its __init__() does not reach AccessAdminMixin")
    elif has_policy(model):
        yield finding(UNGUARDED, "no AccessAdminMixin")
    else:
        details = [
            f"the inline {each.__name__} has no AccessAdminMixin"
            for each in dict.fromkeys(
                [*admin.inlines, *(try_call(admin, "get_inlines", anonymous_request(), None) or ())]
            )
            if not issubclass(each, AccessAdminMixin) and (has_policy(each.model) or _relations_with_policy(each.model))
        ]
        details += [
            f"{each.name} names rows of {each.related_model._meta.label}" for each in _relations_with_policy(model)
        ]
        if details:
            yield finding(UNGUARDED, "; ".join(details))
    holders: list[tuple[type, type]] = [(get_user_model(), AccessUserAdmin), (Group, AccessGroupAdmin)]
    for holder, replacement in holders:
        if issubclass(model, holder) and not guarded:
            detail = f"its editors can raise anyone above themselves; {replacement.__name__} caps them"
            yield replace(finding(NOTE, detail), stands=True)


def is_own_page(admin: ModelAdmin[Any], callback: Any) -> bool:
    """Whether a route of this admin is one that the mixin covers, rather than one that was added in `get_urls`."""
    pages = [getattr(admin, name) for name in _PAGES if hasattr(admin, name)]
    # The mixin sets this one on the instance if it guards django-simple-history's pages.
    pages += [vars(admin)["history_form_view"]] if "history_form_view" in vars(admin) else []
    return any(layer in pages for layer in layers_of(callback))


def _relations_with_policy(model: type[Model]) -> list[Any]:
    """The fields whose inputs offer rows of a model with a policy."""
    fields = (*model._meta.fields, *model._meta.many_to_many)
    return [each for each in fields if each.editable and has_policy(each.related_model)]
