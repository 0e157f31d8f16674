"""The base classes of the admins and inlines of this package's own models."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

from django.contrib import messages
from django.core.exceptions import NON_FIELD_ERRORS, PermissionDenied
from django.db.models import Model
from django.forms import BaseForm
from django.http import HttpRequest, HttpResponseRedirect

from accesscontrol import internals
from accesscontrol.admin import responses, theme
from accesscontrol.admin.forms.fields import MultiplePicker, Picker, add_refusal
from accesscontrol.admin.forms.picker_choices import Choices
from accesscontrol.admin.mixin import AccessAdminMixin
from accesscontrol.enforcement.wrapping import subclass, wrap
from accesscontrol.engine.access import access
from accesscontrol.engine.denial_messages import reason_for
from accesscontrol.exceptions import AccessDenied, InvalidInput
from accesscontrol.managing import visible_names
from accesscontrol.managing.people import preview
from accesscontrol.models.records import primary_database

#: Attributes of a request whose view is run a second time: what came of the first.
_REFUSAL, _SAVED, _PREVIEW = "_accesscontrol_refusal", "_accesscontrol_saved", "_accesscontrol_preview"


class PickerMixin(AccessAdminMixin):
    """Gives every relation an autocomplete widget over the visible rows, so that no page lists a whole table."""

    def get_queryset(self, request: HttpRequest) -> Any:
        """Reads from the primary database, or a grant could not be revoked until the replica had it."""
        return super().get_queryset(request).using(primary_database())

    def _choices_for(self, request: HttpRequest, field: Any) -> Choices:
        page = self.admin_site.get_model_admin(getattr(self, "parent_model", self.model))
        return Choices(page, request, field.related_model)

    def formfield_for_foreignkey(self, db_field: Any, request: HttpRequest, **kwargs: Any) -> Any:
        rows = visible_names.visible_rows(access(request), db_field.related_model)
        return db_field.formfield(queryset=rows, widget=Picker(self._choices_for(request, db_field)))

    def formfield_for_manytomany(self, db_field: Any, request: HttpRequest, **kwargs: Any) -> Any:
        rows = visible_names.visible_rows(access(request), db_field.related_model)
        widget = MultiplePicker(self._choices_for(request, db_field))
        return db_field.formfield(**kwargs | {"queryset": rows, "widget": widget})


class ManagingAdmin(PickerMixin, theme.ModelAdmin):  # type: ignore[type-arg]  # generic in the stubs only
    """The base of the admins that manage access. If a write is refused, the page comes back with the reason.

    The write is tried, and rolled back if it is refused. A preview is such a trial too.
    """

    show_full_result_count = False
    #: Whether the form and the delete page can say who would gain or lose what.
    previews = False
    delete_confirmation_template = "accesscontrol/admin/previewed_delete.html"

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        # These wrap the mixin's own wrappers, so its transaction has ended when a refusal reaches them.
        wrap(self, "changeform_view", self._show_refusal_in_form)
        for name in ("delete_view", "changelist_view"):
            wrap(self, name, self._show_refusal_in_message)
        if self.previews:
            wrap(self, "changeform_view", self._preview_form)
        for name in ("changeform_view", "delete_view", "changelist_view", "history_view"):
            wrap(self, name, self._say_why)

    @property
    def media(self) -> Any:
        return super().media + theme.STYLE

    def get_search_fields(self, request: HttpRequest) -> Any:
        # That search prints rows without `prepare_rows`, and so with names that the viewer may not see.
        return () if theme.is_site_search(request) else super().get_search_fields(request)

    def _say_why(self, view: Callable[..., Any], request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        try:
            return view(request, *args, **kwargs)
        except PermissionDenied as refusal:
            return responses.refused(self.admin_site, request, refusal, reason_for(self.model))

    def can_preview(self, request: HttpRequest, obj: Any) -> bool:
        """Whether a change to this row, or with None what is being added, can be previewed."""
        return self.previews and getattr(obj, "key", None) is None and not request.POST.get("row")

    def _preview_form(self, view: Callable[..., Any], request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        """Save in a transaction that is rolled back, and then run the view again with a form that saves nothing."""
        if "_preview" not in request.POST:
            return view(request, *args, **kwargs)

        def save() -> bool:
            view(request, *args, **kwargs)
            return hasattr(request, _SAVED) and not hasattr(request, _REFUSAL)

        after = preview.holdings_after(save)
        internals.drop_queued_messages(request)
        is_shown = after is not None and self.can_preview(request, getattr(request, _SAVED))
        setattr(request, _PREVIEW, preview.compare(access(request), after) if after and is_shown else None)
        return view(request, *args, **kwargs)

    def render_delete_form(self, request: HttpRequest, context: dict[str, Any]) -> Any:
        row, viewer = context["object"], access(request)
        if self.can_preview(request, row) and not (context.get("perms_lacking") or context.get("protected")):
            with suppress(AccessDenied):
                after = preview.holdings_after(lambda: preview.take_away(viewer, row))
                context["preview"] = after and preview.compare(viewer, after)
        return super().render_delete_form(request, context)

    def _show_refusal_in_form(self, view: Callable[..., Any], request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        """If a POST is refused, run the view again, with a form that reports the refusal and so saves nothing."""
        try:
            return view(request, *args, **kwargs)
        except (AccessDenied, InvalidInput) as refusal:
            if request.method != "POST":
                raise
            setattr(request, _REFUSAL, refusal)
        return view(request, *args, **kwargs)

    def _show_refusal_in_message(
        self, view: Callable[..., Any], request: HttpRequest, *args: Any, **kwargs: Any
    ) -> Any:
        """If a POST is denied, reload the page with the reason as an error message."""
        try:
            return view(request, *args, **kwargs)
        except AccessDenied as refusal:
            if request.method != "POST":
                raise
            self.message_user(request, str(refusal), messages.ERROR)
            return HttpResponseRedirect(request.get_full_path())

    def form_for(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        """The form class that `get_form` builds on. Subclasses override this in place of `get_form`."""
        return super().get_form(request, *args, **kwargs)

    def get_form(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        declared = self.form_for(request, *args, **kwargs)

        def clean(form: Any) -> Any:
            if (refusal := getattr(request, _REFUSAL, None)) is not None:
                add_refusal(form, refusal)
                return form.cleaned_data
            return declared.clean(form)

        def add_error(form: Any, field: str | None, error: Any) -> None:
            # A model's clean() may name a field that is read-only here.
            if hasattr(error, "error_dict"):
                for name, errors in error.error_dict.items():
                    declared.add_error(form, name if name in form.fields else NON_FIELD_ERRORS, errors)
            else:
                declared.add_error(form, field, error)

        def is_valid(form: Any) -> bool:
            return bool(declared.is_valid(form)) and not hasattr(request, _PREVIEW)

        return subclass(declared, clean=clean, add_error=add_error, is_valid=is_valid)

    def save_related(self, request: HttpRequest, form: Any, formsets: Any, change: bool) -> None:
        super().save_related(request, form, formsets, change)
        setattr(request, _SAVED, form.instance)

    def prepare_rows(self, request: HttpRequest, rows: list[Any]) -> None:
        """Prepare rows for display, in one batch. Subclasses also attach what their columns read."""
        visible_names.hide_related_names(access(request), rows)

    def get_object(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        row = super().get_object(request, *args, **kwargs)
        self.prepare_rows(request, [] if row is None else [row])
        return row

    def save_model(self, request: HttpRequest, obj: Model, form: BaseForm, change: bool) -> None:
        super().save_model(request, obj, form, change)
        visible_names.hide_related_names(access(request), [obj])

    def render_change_form(self, request: HttpRequest, context: dict[str, Any], *args: Any, **kwargs: Any) -> Any:
        if (row := context.get("original")) is not None and request.method == "POST":
            # Validation has put the form's own related rows on it.
            visible_names.hide_related_names(access(request), [row])
            context["subtitle"] = str(row)
        is_editable = row is None or self.has_change_permission(request, row)
        context["offers_preview"] = is_editable and self.previews and getattr(row, "key", None) is None
        context["preview"] = getattr(request, _PREVIEW, None)
        return super().render_change_form(request, context, *args, **kwargs)

    def changelist_view(self, request: HttpRequest, extra_context: dict[str, Any] | None = None) -> Any:
        response = super().changelist_view(request, {"is_unfold": theme.IS_UNFOLD, **(extra_context or {})})
        if changelist := (getattr(response, "context_data", None) or {}).get("cl"):
            self.prepare_rows(request, [internals.unwrap(row) for row in changelist.result_list])
        return response

    def get_deleted_objects(self, objs: Iterable[Model], request: HttpRequest) -> Any:
        visible_names.hide_related_names(access(request), list(objs))
        return super().get_deleted_objects(objs, request)
