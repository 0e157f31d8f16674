"""Registers the pages that manage access on an admin site."""

from __future__ import annotations

from typing import Any

from django.contrib.admin import AdminSite, ModelAdmin
from django.db.models import Model

from accesscontrol import models
from accesscontrol.admin.pages import realms, records, roles, trail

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
    """Register the admins of our own models. A model that the site already has is left as it is."""
    for model, admin in _ADMINS.items():
        if not site.is_registered(model):
            site.register(model, admin)
