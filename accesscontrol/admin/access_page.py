"""The admin's "Access" page of a row: it lists who has access and why, and lets one share, revoke or check a user."""

from __future__ import annotations

from functools import cached_property, reduce
from operator import or_
from typing import Any

from django.contrib import messages
from django.contrib.admin import ModelAdmin, helpers
from django.contrib.admin.utils import quote, unquote
from django.core.exceptions import PermissionDenied
from django.core.paginator import Paginator
from django.db.models import Model, Q, QuerySet
from django.http import Http404, HttpRequest, HttpResponse, HttpResponseRedirect
from django.template.response import TemplateResponse
from django.urls import reverse
from django.utils.translation import gettext as _

from accesscontrol import bypass, current
from accesscontrol.admin.forms.access_page import CheckUserForm, ShareForm
from accesscontrol.admin.forms.fields import STYLE, add_refusal
from accesscontrol.admin.role_rules import describe_role_rules
from accesscontrol.enforcement.reads.filters_and_ordering import QueryGuard
from accesscontrol.enforcement.reads.visibility import filter_allowed
from accesscontrol.engine.access import Access, access
from accesscontrol.engine.rows.ancestors import scopes_of
from accesscontrol.engine.who import who
from accesscontrol.exceptions import AccessDenied, InvalidInput
from accesscontrol.granting import user_input
from accesscontrol.managing import visible_names
from accesscontrol.models import Assignment, Grant
from accesscontrol.models.grants import WIDE
from accesscontrol.models.records import content_type_id, unsaved_record_on
from accesscontrol.models.row_keys import key_column
from accesscontrol.policy.registry import registry

PER_PAGE = 25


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
    if context.get("change") and (row := context.get("original")) is not None and _may_open(access(request), row):
        context["access_url"] = _admin_url(admin, "access", quote(row.pk))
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
            raise PermissionDenied
        page = _AccessPage(admin, request, row)
        return (page.post() if request.method == "POST" else None) or page.render()


def _targets_row(row: Model) -> Q:
    """A filter for the grants or assignments that are on exactly this row."""
    policy = registry.get(type(row))
    record = unsaved_record_on(Grant, policy, row)
    return Q(content_type=record.content_type_id, **{key_column(policy.key): record.key})


def _fieldset(form: Any) -> helpers.Fieldset:
    return helpers.Fieldset(form, fields=list(form.fields))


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
            wide = Q(content_type=content_type_id(self.policy.model), reach=WIDE)
            return self.access.filter(
                "view", user_input.rows_in_write_db(Grant).filter(_targets_row(self.row) | wide)
            ).order_by("-reach", "-pk")
        scopes = reduce(or_, map(_targets_row, self.scopes), Q(content_type=None))
        return self.access.filter("view", user_input.rows_in_write_db(Assignment).filter(scopes)).order_by("-pk")

    def post(self) -> HttpResponseRedirect | None:
        """Share or revoke, and redirect. Returns None if the share form must be shown again with its errors."""
        if "_share" not in self.request.POST:
            self._revoke()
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
            holder = self.share.save()
        except (AccessDenied, InvalidInput) as refusal:
            add_refusal(self.share, refusal)
            return False
        self.admin.message_user(self.request, _("Shared with %s.") % holder, messages.SUCCESS)
        return True

    def _revoke(self) -> None:
        kind, _colon, text = self.request.POST.get("_revoke", "").partition(":")
        key = user_input.key_or_none(Grant, text) if kind in ("grants", "assignments") else None
        record = None if key is None else self.records(kind).filter(pk=key).first()
        if record is None:
            self.admin.message_user(
                self.request, _("There is nothing to revoke. It may be gone already."), messages.WARNING
            )
            return
        [line] = visible_names.describe_records(self.access, [record])
        try:
            self.access.delete(record)
        except AccessDenied as refusal:
            self.admin.message_user(self.request, str(refusal), messages.ERROR)
        else:
            text = _("Revoked “%(gives)s” from %(holder)s.") % {"gives": line.gives, "holder": line.holder}
            self.admin.message_user(self.request, text, messages.SUCCESS)

    def _paged(self, name: str, rows: QuerySet[Any]) -> dict[str, Any]:
        """The template context for one page of a list. The query parameter `name` has the page number."""
        page = Paginator(rows, PER_PAGE).get_page(self.request.GET.get(name))

        def link(number: int) -> str:
            query = self.request.GET.copy()
            query[name] = str(number)
            return f"?{query.urlencode()}#{name}"

        return {
            "name": name,
            "page": page,
            "previous": link(page.number - 1) if page.has_previous() else None,
            "next": link(page.number + 1) if page.has_next() else None,
        }

    def _table(self, kind: str) -> dict[str, Any]:
        """A page of records. Each line is (description, whether it may be revoked, whether it is on this row)."""
        table = self._paged(kind, self.records(kind))
        found, own = list(table["page"]), unsaved_record_on(Grant, self.policy, self.row)
        revocable = {
            each.pk for each in filter_allowed(self.access, found, "delete") if not getattr(each, "from_code", False)
        }
        table["lines"] = [
            (line, each.pk in revocable, (each.content_type_id, each.key) == (own.content_type_id, own.key))
            for each, line in zip(found, visible_names.describe_records(self.access, found), strict=True)
        ]
        return table

    def render(self) -> TemplateResponse:
        admin, request, question = self.admin, self.request, CheckUserForm(self.admin, self.request)
        question.is_valid()
        action, user = question.cleaned_data.get("action", "view"), question.cleaned_data.get("user")
        users = user_input.visible_users(self.access).filter(pk__in=who(action, self.row).values("pk"))
        name = getattr(users.model, "USERNAME_FIELD", "pk")
        their_access = None if user is None else user_input.access_of(self.access, str(user.pk))
        context = {
            **admin.admin_site.each_context(request),
            "title": _("Access to %s") % self.row,
            "opts": admin.opts,
            "original": self.row,
            "media": admin.media + question.media + self.share.media + STYLE,
            "action": action,
            "actions": list(self.policy.bits),
            "users": self._paged("users", QueryGuard(self.access).mask_ordering(users.order_by(name, "pk"))),
            "assignments": self._table("assignments"),
            "role_rules": describe_role_rules(self.access, self.scopes),
            "grants": self._table("grants"),
            "question": _fieldset(question),
            "explanation": None if their_access is None else their_access.explain(action, self.row, to=self.access),
            "share": self.share,
            "share_fields": _fieldset(self.share),
        }
        request.current_app = admin.admin_site.name
        return TemplateResponse(request, "accesscontrol/admin/access.html", context)
