"""The admins of realms, memberships and actors."""

from __future__ import annotations

from typing import Any

from django import forms
from django.contrib import admin
from django.contrib.auth import get_user_model
from django.db import models
from django.db.models import Q
from django.utils.translation import gettext_lazy as _

from accesscontrol.admin.forms.autocomplete import Choices
from accesscontrol.admin.pages.base import ManagingAdmin, PickingMixin
from accesscontrol.admin.pages.related_links import related_links
from accesscontrol.engine.access import access
from accesscontrol.models import Actor, ClaimMapping, Membership, Realm

_TRUST = ("issuer", "audience", "jwks_url", "public_key", "create_users")


class ActorInline(PickingMixin, admin.TabularInline):  # type: ignore[type-arg]  # generic in the stubs only
    model = Actor
    fields = ["slug", "client_id"]
    extra = 0


class ClaimMappingInline(PickingMixin, admin.TabularInline):  # type: ignore[type-arg]  # generic in the stubs only
    model = ClaimMapping
    fields = ["claim", "value", "role", "everywhere"]
    formfield_overrides = {models.JSONField: {"widget": forms.TextInput}}
    extra = 0

    def get_queryset(self, request: Any) -> Any:
        return super().get_queryset(request).select_related("role", "realm")

    def get_formset(self, request: Any, obj: Any = None, **kwargs: Any) -> Any:
        formset = super().get_formset(request, obj, **kwargs)
        if obj is not None and obj.pk is not None and (field := formset.form.base_fields.get("role")):
            picker: Any = getattr(field.widget, "widget", field.widget)
            picker.source.expect(self.get_queryset(request).filter(realm=obj).values_list("role", flat=True))
        return formset


class RealmAdmin(ManagingAdmin):
    change_form_template = "accesscontrol/admin/linked_form.html"
    list_display = ["__str__", "slug", "issuer"]
    search_fields = ["name", "slug"]
    ordering = ["slug"]
    prepopulated_fields = {"slug": ["name"]}
    inlines = [ActorInline, ClaimMappingInline]
    fieldsets = [
        (None, {"fields": ["name", "slug"]}),
        (_("Tokens"), {"fields": _TRUST, "description": _("Only a superuser may change whose tokens are trusted.")}),
    ]

    def get_readonly_fields(self, request: Any, obj: Any = None) -> Any:
        return () if access(request).principal.superuser else _TRUST

    def render_change_form(self, request: Any, context: dict[str, Any], *args: Any, **kwargs: Any) -> Any:
        if (realm := context.get("original")) is not None:
            kinds = [(Membership, _("Members"), _("Add member"))]
            context["related_links"] = related_links(self.admin_site, request, "realm", realm, kinds)
        return super().render_change_form(request, context, *args, **kwargs)


class MembershipAdmin(ManagingAdmin):
    list_display = ["member", "realm", "actor", "subject"]
    list_select_related = ["realm", "actor"]
    fields = ["realm", "user", "actor", "subject"]
    ordering = ["-pk"]
    # This makes the box appear; `get_search_results` does the search.
    search_fields = ["realm__slug"]
    search_help_text = _("Search by the name of a user or a realm.")

    def get_search_results(self, request: Any, queryset: Any, search_term: str) -> Any:
        if not search_term.strip():
            return queryset, False
        users, realms = (Choices(self, request, model).matching(search_term) for model in (get_user_model(), Realm))
        return queryset.filter(Q(user__in=users.values("pk")) | Q(realm__in=realms.values("pk"))), False

    def describe(self, request: Any, rows: list[Any]) -> None:
        super().describe(request, rows)
        for row in rows:
            row._member = str(row.user)

    @admin.display(description=_("user"))
    def member(self, membership: Any) -> str:
        return str(membership._member)


class ActorAdmin(ManagingAdmin):
    list_display = ["slug", "realm", "public", "client_id"]
    list_select_related = ["realm"]
    list_filter = ["public"]
    search_fields = ["slug", "client_id", "realm__name", "realm__slug"]
    ordering = ["slug", "pk"]
