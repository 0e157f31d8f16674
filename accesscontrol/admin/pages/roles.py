"""The admin of roles."""

from __future__ import annotations

from typing import Any

from django import forms
from django.db import models
from django.http import HttpRequest
from django.utils.translation import gettext_lazy as _

from accesscontrol.admin.forms.role_grid import Grid
from accesscontrol.admin.pages.base import ManagingAdmin
from accesscontrol.admin.pages.related_links import related_links
from accesscontrol.engine.access import access
from accesscontrol.models import Assignment, Grant, Restriction, Role
from accesscontrol.models.records import primary_database

_RELATED = [
    (Assignment, _("Assignments"), _("Assign this role")),
    (Grant, _("All grants"), _("Add a grant on one row, with a condition or with an end")),
    (Restriction, _("Restrictions"), _("Add restriction")),
]


class RoleAdmin(ManagingAdmin):
    """Edits a role together with its grants on whole models, which it shows as a grid of checkboxes."""

    change_form_template = "accesscontrol/admin/role_form.html"
    list_display = ["__str__", "slug", "description"]
    search_fields = ["slug", "name"]
    ordering = ["slug"]
    fields = ["name", "slug", "description", "includes"]
    prepopulated_fields = {"slug": ["name"]}
    formfield_overrides = {models.TextField: {"widget": forms.Textarea({"rows": 2, "class": "vLargeTextField"})}}

    def get_object(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        if (role := super().get_object(request, *args, **kwargs)) is not None:
            # A replica's copy in the form would undo a recent change when it is saved.
            models.prefetch_related_objects([role], models.Prefetch("includes", Role.objects.using(primary_database())))
        return role

    def render_change_form(self, request: HttpRequest, context: dict[str, Any], *args: Any, **kwargs: Any) -> Any:
        role = context.get("original")
        editable = role is None or self.has_change_permission(request, role)
        context["grid"] = Grid(access(request), role, request.POST, editable)
        if role is not None:
            context["related_links"] = related_links(self.admin_site, request, "role", role, _RELATED)
        return super().render_change_form(request, context, *args, **kwargs)

    def save_related(self, request: HttpRequest, form: Any, formsets: Any, change: bool) -> None:
        super().save_related(request, form, formsets, change)
        form.grid_changed = Grid(access(request), form.instance, request.POST, editable=True).save()

    def construct_change_message(self, request: HttpRequest, form: Any, formsets: Any, add: bool = False) -> Any:
        message = super().construct_change_message(request, form, formsets, add)
        return [*message, {"changed": {"fields": ["grants"]}}] if form.grid_changed and not add else message
