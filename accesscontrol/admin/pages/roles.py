"""The admin of roles."""

from __future__ import annotations

from typing import Any

from django import forms
from django.contrib import admin
from django.db import models
from django.http import HttpRequest
from django.utils.translation import gettext_lazy as _

from accesscontrol import internals
from accesscontrol.admin.forms.fields import TenantField
from accesscontrol.admin.forms.role_grid import Grid
from accesscontrol.admin.forms.roles import RoleForm
from accesscontrol.admin.pages.base import ManagingAdmin
from accesscontrol.admin.pages.related_links import related_links
from accesscontrol.enforcement.wrapping import subclass
from accesscontrol.engine.access import Access, access
from accesscontrol.managing import offers, tenants, visible_names
from accesscontrol.managing.roles import what_they_give
from accesscontrol.models import Assignment, Grant, Restriction, Role
from accesscontrol.models.records import primary_database
from accesscontrol.models.tenants import TenantId, tenant_id
from accesscontrol.policy.registry import registry

_RELATED = [
    (Assignment, _("Who has it"), _("Assign this role")),
    (Grant, _("Grants that you manage"), _("Add a grant on one item, with a condition or with an end")),
    (Restriction, _("Restrictions"), _("Add restriction")),
]


class RoleAdmin(ManagingAdmin):
    """Edits a role together with its grants on whole models, which it shows as a grid of checkboxes."""

    form, previews = RoleForm, True
    change_form_template = "accesscontrol/admin/role_form.html"
    list_display = ["__str__", "short_name", "belongs_to", "description"]
    search_fields = ["slug", "name"]
    ordering = ["slug"]
    fields = ["name", "slug", "tenant", "description", "includes"]
    prepopulated_fields = {"slug": ["name"]}
    formfield_overrides = {models.TextField: {"widget": forms.Textarea({"rows": 2, "class": "vLargeTextField"})}}

    @admin.display(description=_("short name"), ordering="slug")
    def short_name(self, role: Role) -> str:
        return role.short_slug

    @admin.display(description=_("belongs to"))
    def belongs_to(self, role: Any) -> Any:
        name = visible_names.tenant_name(internals.unwrap(role)) or _("(hidden)")
        return _("All tenants") if role.tenant_id is None else name

    def get_list_display(self, request: HttpRequest) -> list[Any]:
        return [each for each in self.list_display if each != "belongs_to" or TenantField.is_needed(request)]

    def get_readonly_fields(self, request: HttpRequest, obj: Any = None) -> tuple[str, ...]:
        return () if obj is None else ("belongs_to", "short_name")

    def get_fields(self, request: HttpRequest, obj: Any = None) -> list[Any]:
        is_editable = obj is None or self.has_change_permission(request, obj)
        shown = {"tenant": "tenant" if obj is None else "belongs_to", "slug": "slug" if is_editable else "short_name"}
        names = (each for each in self.fields or () if each != "tenant" or TenantField.is_needed(request))
        return [shown.get(str(name), name) for name in names]

    def form_for(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        # The form makes that input itself, and Django would look for a field of the model.
        fields = [name for name in kwargs.pop("fields", None) or RoleForm.Meta.fields if name != "tenant"]
        return subclass(super().form_for(request, *args, fields=fields, **kwargs), admin=self, request=request)

    def get_object(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        if (role := super().get_object(request, *args, **kwargs)) is not None:
            # A replica's copy in the form would undo a recent change when it is saved.
            models.prefetch_related_objects([role], models.Prefetch("includes", Role.objects.using(primary_database())))
        return role

    def render_change_form(self, request: HttpRequest, context: dict[str, Any], *args: Any, **kwargs: Any) -> Any:
        role, viewer = context.get("original"), access(request)
        editable = role is None or self.has_change_permission(request, role)
        tenant = _chosen_tenant(viewer, context["adminform"].form) if role is None else role.tenant_id
        context["grid"] = Grid(viewer, role, tenant, request.POST, editable)
        if role is not None:
            context["gives"] = what_they_give(viewer, [role])[role.pk]
            links = related_links(self.admin_site, request, "role", role, _RELATED)
            is_theirs = role.tenant_id is not None or offers.on_whole_models(viewer, Restriction, registry)
            context["related_links"] = [
                each for each in links if is_theirs or each["model"] is Assignment or each["count"]
            ]
        return super().render_change_form(request, context, *args, **kwargs)

    def save_related(self, request: HttpRequest, form: Any, formsets: Any, change: bool) -> None:
        super().save_related(request, form, formsets, change)
        role = form.instance
        form.grid_changed = Grid(access(request), role, role.tenant_id, request.POST, editable=True).save()

    def construct_change_message(self, request: HttpRequest, form: Any, formsets: Any, add: bool = False) -> Any:
        message = super().construct_change_message(request, form, formsets, add)
        return [*message, {"changed": {"fields": ["grants"]}}] if form.grid_changed and not add else message


def _chosen_tenant(viewer: Access, form: Any) -> TenantId | None:
    """The tenant whose grid a new role's page shows: the chosen one or, if one has to be, the viewer's first."""
    if (field := form.fields.get("tenant")) is None:
        return None
    rows = field.source.get([form["tenant"].value() or ""]) or (tenants.own(viewer) if field.required else [])
    return tenant_id(rows[0]) if rows else None
