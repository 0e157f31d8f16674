"""The admins of realms, memberships and actors."""

from __future__ import annotations

from functools import partial
from typing import Any

from django import forms
from django.contrib import admin, messages
from django.contrib.auth import get_user_model
from django.db import models
from django.db.models import Model, Q, QuerySet
from django.http import HttpRequest, HttpResponseRedirect
from django.utils.translation import gettext_lazy as _

from accesscontrol.admin import theme
from accesscontrol.admin.forms.picker_choices import Choices
from accesscontrol.admin.pages import people
from accesscontrol.admin.pages.base import ManagingAdmin, PickerMixin
from accesscontrol.admin.pages.related_links import related_links
from accesscontrol.enforcement.wrapping import subclass
from accesscontrol.engine.access import access
from accesscontrol.granting import user_input
from accesscontrol.granting.membership.leavers import remove_access
from accesscontrol.managing import offers
from accesscontrol.managing.people import person
from accesscontrol.models import Actor, ClaimMapping, Membership, Realm

_TOKEN_FIELDS = ("issuer", "audience", "jwks_url", "public_key", "create_users")


class _Inline(PickerMixin, theme.TabularInline):  # type: ignore[type-arg]  # generic in the stubs only
    """Names each input for screen readers, since a table's cells have no labels."""

    extra = 0

    def get_formset(self, request: HttpRequest, obj: Model | None = None, **kwargs: Any) -> Any:
        declared = super().get_formset(request, obj, **kwargs)

        def add_fields(formset: Any, form: Any, index: int | None) -> None:
            declared.add_fields(formset, form, index)
            for field in form.fields.values():
                if field.label and not field.widget.is_hidden:
                    getattr(field.widget, "widget", field.widget).attrs["aria-label"] = field.label

        return subclass(declared, add_fields=add_fields)


class ActorInline(_Inline):
    """A realm's actors, on the realm's page."""

    model = Actor
    fields = ["slug", "client_id"]


class ClaimMappingInline(_Inline):
    """A realm's mappings from token claims to roles, on the realm's page."""

    model = ClaimMapping
    fields = ["claim", "value", "role", "everywhere"]
    formfield_overrides = {models.JSONField: {"widget": forms.TextInput}}

    def get_queryset(self, request: HttpRequest) -> Any:
        return super().get_queryset(request).select_related("role", "realm")

    def get_formset(self, request: HttpRequest, obj: Model | None = None, **kwargs: Any) -> Any:
        formset = super().get_formset(request, obj, **kwargs)
        if obj is not None and obj.pk is not None and (field := formset.form.base_fields.get("role")):
            picker: Any = getattr(field.widget, "widget", field.widget)
            picker.source.prefetch(self.get_queryset(request).filter(realm=obj).values_list("role", flat=True))
        return formset


class RealmAdmin(ManagingAdmin):
    """The admin of realms. The settings that say whose tokens are trusted are read-only except to superusers."""

    change_form_template = "accesscontrol/admin/linked_form.html"
    list_display = ["__str__", "slug", "issuer"]
    search_fields = ["name", "slug"]
    ordering = ["slug"]
    prepopulated_fields = {"slug": ["name"]}
    inlines = [ActorInline, ClaimMappingInline]
    fieldsets = [
        (None, {"fields": ["name", "slug"]}),
        (
            _("Tokens"),
            {"fields": _TOKEN_FIELDS, "description": _("Only a superuser may change whose tokens are trusted.")},
        ),
    ]

    def get_readonly_fields(self, request: HttpRequest, obj: Model | None = None) -> tuple[str, ...]:
        return () if access(request).principal.superuser else _TOKEN_FIELDS

    def render_change_form(self, request: HttpRequest, context: dict[str, Any], *args: Any, **kwargs: Any) -> Any:
        if (realm := context.get("original")) is not None:
            kinds = [(Membership, _("Members"), _("Add member"))]
            context["related_links"] = related_links(self.admin_site, request, "realm", realm, kinds)
        return super().render_change_form(request, context, *args, **kwargs)


class MembershipAdmin(ManagingAdmin):
    """The admin of users' memberships of realms. It neither shows nor searches the names of hidden users."""

    list_display = ["member", "realm", "actor", "subject"]
    list_select_related = ["realm", "actor"]
    fields = ["realm", "user", "actor", "subject"]
    # Deleting in bulk would leave all that the people were given, to come back with them.
    actions = None
    ordering = ["-pk"]
    # This makes the box appear; `get_search_results` does the search.
    search_fields = ["realm__slug"]
    search_help_text = _("Search by the name of a user or a realm.")

    def get_search_results(
        self, request: HttpRequest, queryset: QuerySet[Any], search_term: str
    ) -> tuple[QuerySet[Any], bool]:
        if not search_term.strip():
            return queryset, False
        users, realms = (Choices(self, request, model).matching(search_term) for model in (get_user_model(), Realm))
        return queryset.filter(Q(user__in=users.values("pk")) | Q(realm__in=realms.values("pk"))), False

    def add_view(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        """Someone who knows only their realm's members cannot pick a newcomer, and is sent to type their name."""
        sees_everyone = user_input.knows_every_user(access(request))
        if request.method != "GET" or sees_everyone or not (realms := people.tenants_to_add_to(request)):
            return super().add_view(request, *args, **kwargs)
        asked = next((it for it in realms if isinstance(it, Realm) and str(it.pk) == request.GET.get("realm")), None)
        return HttpResponseRedirect(people.url(self.admin_site, "add_member", tenant=asked))

    def render_delete_form(self, request: HttpRequest, context: dict[str, Any]) -> Any:
        """Lead to "Remove all access" where that is allowed. Otherwise, say what would be left."""
        viewer, membership = access(request), context["object"]
        found = person.find(viewer, str(membership.user_id)) if person.may_look(viewer) else None
        realm = Realm(pk=membership.realm_id)
        if found and offers.passes(partial(remove_access, found.user, realm, by=viewer, dry_run=True)):
            return HttpResponseRedirect(people.url(self.admin_site, "remove_access", found.user, realm))
        text = _("Their roles and grants in this realm stay, and apply again if they are added again.")
        self.message_user(request, text, messages.WARNING)
        return super().render_delete_form(request, context)

    def prepare_rows(self, request: HttpRequest, rows: list[Any]) -> None:
        super().prepare_rows(request, rows)
        for row in rows:
            row._member = str(row.user)

    @admin.display(description=_("user"))
    def member(self, membership: Any) -> str:
        return str(membership._member)


class ActorAdmin(ManagingAdmin):
    """The admin of actors, across all realms."""

    list_display = ["slug", "realm", "public", "client_id"]
    list_select_related = ["realm"]
    list_filter = ["public"]
    search_fields = ["slug", "client_id", "realm__name", "realm__slug"]
    ordering = ["slug", "pk"]
