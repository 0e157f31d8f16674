"""Registers the pages that manage access on an admin site."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from django.contrib.admin import AdminSite, ModelAdmin
from django.db.models import Model
from django.http import HttpRequest
from django.utils.translation import gettext as _

from accesscontrol import internals, models
from accesscontrol.admin.pages import people, realms, records, roles, trail
from accesscontrol.enforcement.wrapping import first_time, wrap
from accesscontrol.engine.access import access
from accesscontrol.managing.people import person

_ADMINS: dict[type[Model], type[ModelAdmin[Any]]] = {
    models.Realm: realms.RealmAdmin,
    models.Membership: realms.MembershipAdmin,
    models.Actor: realms.ActorAdmin,
    models.Role: roles.RoleAdmin,
    models.Grant: records.GrantAdmin,
    models.Assignment: records.AssignmentAdmin,
    models.Restriction: records.RestrictionAdmin,
    models.AuditEvent: trail.AuditEventAdmin,
}


def register_admins(site: AdminSite) -> None:
    """Register the admins of our own models. A model that the site already has is left as it is.

    The site also gets the "People" pages.
    """
    if first_time(internals.unwrap(site), "people"):
        wrap(site, "get_urls", lambda original: [*people.routes(site), *original()])
        wrap(site, "get_app_list", partial(_with_people, site))
    for model, admin in _ADMINS.items():
        if not site.is_registered(model):
            site.register(model, admin)


def _with_people(site: AdminSite, original: Callable[..., Any], request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
    """The site's list of apps, with "People" first among our models."""
    found = original(request, *args, **kwargs)
    ours = next((app for app in found if app.get("app_label") == "accesscontrol"), None)
    if ours is not None and people.our_admin(site) is not None and person.may_look(access(request)):
        entry = {"name": _("People"), "object_name": "People", "admin_url": people.url(site, "people"), "add_url": None}
        ours["models"] = [entry | {"perms": {"view": True}, "view_only": True, "model": None}, *ours["models"]]
    return found
