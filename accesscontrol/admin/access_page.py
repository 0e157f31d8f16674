"""The admin's "Access" page of a row: it lists who has access and why, and lets one share, revoke or check a user."""

from __future__ import annotations

from functools import cached_property, reduce
from operator import or_
from typing import Any

from django.apps import apps
from django.contrib import messages
from django.contrib.admin import ModelAdmin
from django.contrib.admin.utils import quote, unquote
from django.core.exceptions import PermissionDenied
from django.db.models import Model, Q, QuerySet, Subquery
from django.http import Http404, HttpRequest, HttpResponse, HttpResponseRedirect
from django.template.response import TemplateResponse
from django.urls import reverse
from django.utils.translation import gettext as _

from accesscontrol import bypass, current
from accesscontrol.admin import record_tables, responses, theme
from accesscontrol.admin.forms.access_page import CheckUserForm, ShareForm
from accesscontrol.admin.forms.fields import add_refusal
from accesscontrol.admin.role_rules import describe_role_rules
from accesscontrol.conf import settings
from accesscontrol.enforcement.reads.filters_and_ordering import QueryGuard
from accesscontrol.engine.access import Access, access
from accesscontrol.engine.rows.ancestors import scopes_of
from accesscontrol.engine.who import who
from accesscontrol.exceptions import AccessDenied, InvalidInput
from accesscontrol.granting import user_input
from accesscontrol.managing import visible_names
from accesscontrol.managing.roles import assignable, what_they_give
from accesscontrol.models import Assignment, Grant, Role
from accesscontrol.models.grants import WIDE
from accesscontrol.models.records import content_type_id, unsaved_record_on
from accesscontrol.models.row_keys import key_column
from accesscontrol.models.tenants import of_tenant, tenant_id
from accesscontrol.policy.registry import registry


def is_served(admin: ModelAdmin[Any]) -> bool:
    """Whether the admin has our pages. With `ADMIN_PAGES` off, only a site that our admins were registered on has."""
    ours = apps.get_app_config("accesscontrol").get_models()
    return settings.ADMIN_PAGES or any(map(admin.admin_site.is_registered, ours))


def _has_page(model: type[Model]) -> bool:
    return (policy := registry.find(model)) is not None and visible_names.has_rows(policy)


def _may_open(viewer: Access, row: Model) -> bool:
    """Whether the row has an "Access" page, and the viewer may view the grants on the row."""
    return _has_page(type(row)) and viewer.can("view", unsaved_record_on(Grant, registry.get(type(row)), row))


def _admin_url(admin: ModelAdmin[Any], page: str, *args: Any) -> str:
    return reverse(f"{admin.admin_site.name}:{admin.opts.app_label}_{admin.opts.model_name}_{page}", args=args)


def add_link(admin: ModelAdmin[Any], request: HttpRequest, response: Any) -> None:
    """Add the "Access" button to a change form's response, if the user may open that page.

    The response gets our template, which extends whichever one it had.
    """
    context = getattr(response, "context_data", None) or {}
    row = context.get("original") if context.get("change") and is_served(admin) else None
    if row is not None and _may_open(access(request), row):
        context["access_url"] = _admin_url(admin, "access", quote(row.pk))
        context["is_unfold"] = theme.IS_UNFOLD
        context["access_extends"] = response.resolve_template(response.template_name)
        response.template_name = "accesscontrol/admin/access_link.html"


def access_view(admin: ModelAdmin[Any], request: HttpRequest, object_id: str) -> HttpResponse:
    """Serve the "Access" page of one row. A hidden row is a 404, and one whose grants are hidden is a 403."""
    if not _has_page(admin.model):
        raise Http404
    with current.principal_from(request):
        row = admin.get_object(request, unquote(object_id))
        if row is None:
            raise Http404(_("There is no such %(model)s.") % {"model": admin.opts.verbose_name})
        if not admin.has_view_or_change_permission(request, row) or not _may_open(access(request), row):
            reason = _("Only someone who may share this, or manages access to it, can see who has access.")
            return responses.refused(admin.admin_site, request, PermissionDenied(reason))
        page = _AccessPage(admin, request, row)
        return (page.post() if request.method == "POST" else None) or page.render()


def _targets_row(row: Model) -> Q:
    """A filter for the grants or assignments that are on exactly this row."""
    policy = registry.get(type(row))
    record = unsaved_record_on(Grant, policy, row)
    return Q(content_type=record.content_type_id, **{key_column(policy.key): record.key})


class _AccessPage:
    """Handles one request for the "Access" page."""

    def __init__(self, admin: ModelAdmin[Any], request: HttpRequest, row: Model) -> None:
        self.admin, self.request, self.row = admin, request, row
        self.access, self.policy = access(request), registry.get(type(row))
        self.share = ShareForm(admin, request, row)

    @cached_property
    def scopes(self) -> list[Model]:
        """The rows on which a role covers this one."""
        return bypass.unenforced(scopes_of)(self.row)

    def records(self, kind: str) -> QuerySet[Any]:
        """The "grants" or the "assignments" that apply to the row, as far as the viewer may view them."""
        if kind == "grants":
            tenants = (tenant_id(each) for each in self.scopes if registry.get(type(each)).tenant is not None)
            here = Q(*map(of_tenant, [None, *tenants]), _connector=Q.OR)
            roles = Subquery(user_input.rows_in_write_db(Role).filter(here).values("pk"))
            held_here = Q(role=None) | Q(role__in=bypass.CompiledIn(bypass.LIBRARY, roles, Role._meta.pk))
            wide = Q(here, held_here, content_type=content_type_id(self.policy.model), reach=WIDE)
            return self.access.filter(
                "view", user_input.rows_in_write_db(Grant).filter(_targets_row(self.row) | wide)
            ).order_by("-reach", "-pk")
        scopes = reduce(or_, map(_targets_row, self.scopes), Q(content_type=None))
        return self.access.filter("view", user_input.rows_in_write_db(Assignment).filter(scopes)).order_by("-pk")

    def post(self) -> HttpResponseRedirect | None:
        """Share or revoke, and redirect. Returns None if the share form must be shown again with its errors."""
        if "_share" not in self.request.POST:
            record_tables.revoke(self.request, {kind: self.records(kind) for kind in ("grants", "assignments")})
        elif not self._share():
            return None
        # The viewer may just have ended their own access.
        can_stay = self.access.can("view", self.row) and _may_open(self.access, self.row)
        return HttpResponseRedirect(
            self.request.get_full_path() if can_stay else reverse(f"{self.admin.admin_site.name}:index")
        )

    def _share(self) -> bool:
        if not self.share.fields:
            raise PermissionDenied
        if not self.share.is_valid():
            return False
        try:
            holder, warnings = self.share.save()
        except (AccessDenied, InvalidInput) as refusal:
            add_refusal(self.share, refusal)
            return False
        self.admin.message_user(self.request, _("Shared with %s.") % holder, messages.SUCCESS)
        for warning in warnings:
            self.admin.message_user(self.request, warning, messages.WARNING)
        return True

    def _table(self, kind: str) -> dict[str, Any]:
        own = unsaved_record_on(Grant, self.policy, self.row)

        def warning(record: Any) -> str:
            is_own = (record.content_type_id, record.key) == (own.content_type_id, own.key)
            return "" if is_own else _("This ends access to other things too.")

        return record_tables.table(self.request, kind, self.records(kind), warning)

    def _roles(self) -> list[tuple[str, list[str]]]:
        """Each role that the viewer can assign here, with what it gives."""
        found = assignable(self.access, self.row)
        gives = what_they_give(self.access, found)
        visible_names.hide_related_names(self.access, found)
        return [(visible_names.label(role), gives[role.pk]) for role in found]

    def render(self) -> TemplateResponse:
        admin, request, question = self.admin, self.request, CheckUserForm(self.admin, self.request)
        question.is_valid()
        action, user = question.cleaned_data.get("action", "view"), question.cleaned_data.get("user")
        users = user_input.visible_users(self.access).filter(pk__in=who(action, self.row).values("pk"))
        name = getattr(users.model, "USERNAME_FIELD", "pk")
        their_access = None if user is None else user_input.access_of(self.access, str(user.pk))
        return responses.page(
            admin.admin_site,
            request,
            "access",
            _("Access to %s") % self.row,
            opts=admin.opts,
            original=self.row,
            media=admin.media + question.media + self.share.media,
            action=action,
            actions=list(self.policy.bits),
            users=responses.paged(request, "users", QueryGuard(self.access).mask_ordering(users.order_by(name, "pk"))),
            assignments=self._table("assignments"),
            role_rules=describe_role_rules(self.access, self.scopes),
            grants=self._table("grants"),
            question=responses.fieldset(question),
            explanation=None if their_access is None else their_access.explain(action, self.row, to=self.access),
            share=self.share,
            share_fields=responses.fieldset(self.share),
            roles=self._roles() if "roles" in request.GET else None,
        )
