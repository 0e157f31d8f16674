"""Says of each admin page that reaches a model with a policy whether it is guarded."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group

from accesscontrol.admin import AccessAdminMixin, AccessGroupAdmin, AccessUserAdmin
from accesscontrol.enforcement.relations import has_policy
from accesscontrol.inspection.access_audit.findings import GUARDED, NOTE, UNGUARDED, Finding, dotted
from accesscontrol.inspection.access_audit.views import attempt, visit


def inspect_admin(url: str, admin: Any) -> Iterator[Finding]:
    model, guarded = admin.model, isinstance(admin, AccessAdminMixin)

    def finding(status: str, detail: str = "") -> Finding:
        return Finding(status, "admin", dotted(admin), url, model._meta.label, detail)

    if guarded:
        armed = "changelist_view" in vars(admin)
        yield finding(GUARDED) if armed else finding(UNGUARDED, "its __init__() does not reach AccessAdminMixin")
    elif has_policy(model):
        yield finding(UNGUARDED, "no AccessAdminMixin")
    else:
        details = [
            f"the inline {each.__name__} has no AccessAdminMixin"
            for each in dict.fromkeys([*admin.inlines, *(attempt(admin, "get_inlines", visit(), None) or ())])
            if not issubclass(each, AccessAdminMixin) and (has_policy(each.model) or _choices(each.model))
        ]
        details += [f"{each.name} names rows of {each.related_model._meta.label}" for each in _choices(model)]
        if details:
            yield finding(UNGUARDED, "; ".join(details))
    holders: list[tuple[type, type]] = [(get_user_model(), AccessUserAdmin), (Group, AccessGroupAdmin)]
    for holder, capped in holders:
        if issubclass(model, holder) and not guarded:
            yield finding(NOTE, f"its editors can raise anyone above themselves; {capped.__name__} caps them")


def _choices(model: Any) -> list[Any]:
    """The fields whose inputs offer rows of a model with a policy."""
    fields = (*model._meta.fields, *model._meta.many_to_many)
    return [each for each in fields if each.editable and has_policy(each.related_model)]
