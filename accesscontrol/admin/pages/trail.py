"""The read-only admin of the audit trail, with its search and its export."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from django.contrib import admin
from django.contrib.admin.options import IncorrectLookupParameters
from django.contrib.admin.views.main import SEARCH_VAR
from django.core.exceptions import PermissionDenied
from django.db.models import Model, QuerySet
from django.http import HttpRequest, HttpResponseBadRequest, HttpResponseBase
from django.urls import URLPattern, path
from django.utils.html import format_html, format_html_join
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from accesscontrol import current
from accesscontrol.admin.pages.base import ManagingAdmin
from accesscontrol.admin.pages.records import ModelFilter
from accesscontrol.engine.access import access
from accesscontrol.managing.trail.export import csv_response
from accesscontrol.managing.trail.search import EventSearch
from accesscontrol.managing.trail.text import describe_events


class SearchFilter(admin.ListFilter):
    """The labelled inputs in the sidebar. It also applies what is typed in the search box."""

    title = _("Find changes")
    template = "accesscontrol/admin/trail_search.html"

    def __init__(self, request: HttpRequest, params: dict[str, Any], *args: Any) -> None:
        super().__init__(request, params, *args)
        self.form = EventSearch(access(request), request.GET)
        for name in self.expected_parameters():
            params.pop(name, None)

    def has_output(self) -> bool:
        return True

    def expected_parameters(self) -> list[Any]:
        return [name for name in self.form.fields if name != SEARCH_VAR]

    def queryset(self, request: HttpRequest, queryset: QuerySet[Any]) -> QuerySet[Any]:
        return queryset.filter(self.form.condition) if self.form.is_valid() else queryset.none()

    def choices(self, changelist: Any) -> Iterator[Any]:
        """The other parameters of the page, which the form has to send again."""
        own = self.expected_parameters()
        return ((name, value) for name, value in changelist.params.items() if name not in own)


class AuditEventAdmin(ManagingAdmin):
    """Shows audit events, each with the state before and after the change. Nobody can edit them."""

    list_display = ["time", "author", "event", "recipient", "target", "summary"]
    list_filter = [SearchFilter, ModelFilter]
    fields = readonly_fields = ("time", "author", "event", "target", "difference")
    ordering = ["-pk"]
    actions = None
    change_list_template = "accesscontrol/admin/trail.html"
    # This makes the box appear; `SearchFilter` does the search.
    search_fields = ["kind"]
    search_help_text = _("Search for who got or lost access, what it was to, or who made the change.")

    def has_add_permission(self, request: HttpRequest, obj: Model | None = None) -> bool:
        """Nobody may add, change or delete an event, not even a superuser."""
        return False

    has_change_permission = has_delete_permission = has_add_permission

    def lookup_allowed(self, lookup: str, value: Any, request: Any = None) -> bool:
        """Allow only a few lookups in the URL, since any other could reveal a name that the page leaves out."""
        is_harmless = lookup in EventSearch.base_fields or lookup.split("__")[0] in ("time", "verb", "kind", "on")
        return is_harmless and super().lookup_allowed(lookup, value, request)

    def get_search_results(
        self, request: HttpRequest, queryset: QuerySet[Any], search_term: str
    ) -> tuple[QuerySet[Any], bool]:
        return queryset, False

    def get_urls(self) -> list[URLPattern]:
        name = f"{self.opts.app_label}_{self.opts.model_name}_export"
        return [path("export/", self.admin_site.admin_view(self.export_view), name=name), *super().get_urls()]

    def export_view(self, request: HttpRequest) -> HttpResponseBase:
        """The events that the changelist has for the same parameters, on all of its pages, as CSV."""
        if not self.has_view_permission(request):
            raise PermissionDenied
        try:
            with current.principal_from(request):
                changelist = self.get_changelist_instance(request)
        except IncorrectLookupParameters:
            problems = [gettext("These filters are not valid.")]
        else:
            forms = (each.form for each in changelist.filter_specs if isinstance(each, SearchFilter))
            problems = [f"{field.label}: {error}" for form in forms for field in form for error in field.errors]
        if problems:
            return HttpResponseBadRequest("\n".join(problems), content_type="text/plain; charset=utf-8")
        return csv_response(access(request), changelist.queryset)

    def prepare_rows(self, request: HttpRequest, rows: list[Any]) -> None:
        for event, text in zip(rows, describe_events(access(request), rows), strict=True):
            event._text = text

    def render_change_form(self, request: HttpRequest, context: dict[str, Any], *args: Any, **kwargs: Any) -> Any:
        context["subtitle"] = context["original"]._text.title
        return super().render_change_form(request, context, *args, **kwargs)

    @admin.display(description=_("changed by"))
    def author(self, event: Any) -> Any:
        return event._text.author or self.get_empty_value_display()

    @admin.display(description=_("event"))
    def event(self, event: Any) -> Any:
        return event._text.title

    @admin.display(description=_("recipient"))
    def recipient(self, event: Any) -> Any:
        return event._text.recipient or self.get_empty_value_display()

    @admin.display(description=_("on"))
    def target(self, event: Any) -> Any:
        return event._text.target

    @admin.display(description=_("details"))
    def summary(self, event: Any) -> Any:
        return event._text.summary or self.get_empty_value_display()

    @admin.display(description=_("change"))
    def difference(self, event: Any) -> str:
        rows = [(each.label, each.before or "-", each.after or "-") for each in event._text.changes]
        return format_html(
            '<table class="access-table access-difference">'
            "<thead><tr><td></td><th>{}</th><th>{}</th></tr></thead><tbody>{}</tbody></table>",
            _("Before"),
            _("After"),
            format_html_join("", '<tr><th scope="row">{}</th><td>{}</td><td>{}</td></tr>', rows),
        )
