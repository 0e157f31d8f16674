"""What our own admin pages share: their frame, paging, and a 403 that says why."""

from __future__ import annotations

from typing import Any

from django.contrib.admin import AdminSite, helpers
from django.core.exceptions import PermissionDenied
from django.core.paginator import Paginator
from django.http import HttpRequest
from django.template.response import TemplateResponse
from django.utils.translation import gettext as _

from accesscontrol.admin.theme import IS_UNFOLD, STYLE

PER_PAGE = 25


def page(
    site: AdminSite, request: HttpRequest, name: str, title: str, status: int = 200, **context: Any
) -> TemplateResponse:
    """A response from the template of this name, inside the site's own frame."""
    request.current_app = site.name
    context = {**site.each_context(request), "title": title, "is_unfold": IS_UNFOLD, **context}
    context["media"] = context["media"] + STYLE if "media" in context else STYLE
    return TemplateResponse(request, f"accesscontrol/admin/{name}.html", context, status=status)


def refused(site: AdminSite, request: HttpRequest, refusal: PermissionDenied, otherwise: str = "") -> TemplateResponse:
    """The 403 page. Django's own refusals have no message, and get `otherwise`."""
    reason = str(refusal) or otherwise or _("None of your roles or grants covers this page.")
    return page(site, request, "refused", _("You may not do this"), 403, reason=reason)


def fieldset(form: Any) -> helpers.Fieldset:
    return helpers.Fieldset(form, fields=list(form.fields))


def paged(request: HttpRequest, name: str, rows: Any) -> dict[str, Any]:
    """The template context for one page of a list. The query parameter `name` has the page number."""
    found = Paginator(rows, PER_PAGE).get_page(request.GET.get(name))

    def link(number: int) -> str:
        query = request.GET.copy()
        query[name] = str(number)
        return f"?{query.urlencode()}#{name}"

    return {
        "name": name,
        "page": found,
        "previous": link(found.number - 1) if found.has_previous() else None,
        "next": link(found.number + 1) if found.has_next() else None,
    }
