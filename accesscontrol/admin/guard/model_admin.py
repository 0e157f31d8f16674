"""Enforces policies in a ModelAdmin or an inline, by wrapping its methods.

The wrappers are set on the instance, so that what a subclass overrides is guarded too.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import wraps
from typing import Any

from django.apps import apps
from django.contrib.admin import ModelAdmin
from django.contrib.admin.actions import delete_selected
from django.contrib.admin.helpers import ACTION_CHECKBOX_NAME
from django.contrib.admin.options import TO_FIELD_VAR, InlineModelAdmin
from django.contrib.admin.utils import flatten_fieldsets
from django.contrib.admin.views.main import ChangeList
from django.db import DataError
from django.db.models import Field, Model, QuerySet
from django.http import HttpRequest

from accesscontrol import bypass, current, internals
from accesscontrol.admin.guard import disabled_account_inputs, inline_saving, log_entries
from accesscontrol.admin.guard.changelist import guarded_changelist, would_reveal
from accesscontrol.admin.guard.forms import guarded_form, guarded_formset
from accesscontrol.enforcement.inputs.field_permissions import FieldPermissions, needs_value
from accesscontrol.enforcement.model_fields import attributes, back_field, has_policy
from accesscontrol.enforcement.reads.filters_and_ordering import QueryGuard
from accesscontrol.enforcement.reads.visibility import Visibility, filter_allowed, viewable
from accesscontrol.enforcement.wrapping import wrap, wrap_keeping_signature
from accesscontrol.enforcement.writes.account_hooks import is_account
from accesscontrol.engine.access import access
from accesscontrol.engine.denial_messages import denial
from accesscontrol.exceptions import AccessDenied
from accesscontrol.granting.user_input import key_or_none
from accesscontrol.policy.registry import registry

Original = Callable[..., Any]

_WHOLE_LAYOUT = "_accesscontrol_whole_layout"
_FETCHING = "_accesscontrol_fetching"


class BaseGuard:
    """The wrappers that a ModelAdmin and an inline have in common.

    Each method named in `WRAPPED_METHODS` replaces the admin's method of that name, which it is passed as `original`.
    """

    WRAPPED_METHODS: tuple[str, ...] = ("get_queryset", "get_fieldsets", "get_prepopulated_fields")

    def __init__(self, admin: Any) -> None:
        self.admin = admin
        self.model = admin.model
        for name in self.WRAPPED_METHODS:
            wrap_keeping_signature(admin, name, getattr(self, name))

    def get_queryset(self, original: Original, request: HttpRequest) -> QuerySet[Any]:
        rows: QuerySet[Any] = original(request)
        if not has_policy(rows.model):
            return rows
        # `get_object` checks the one row that it fetches, so Python predicates need not run on the whole table.
        fetching = getattr(request, _FETCHING, False)
        return access(request).prefilter("view", rows) if fetching else access(request).filter("view", rows)

    def field_permissions(self, request: HttpRequest, field: Any, row: Model | None) -> FieldPermissions:
        """What the user may do with a field of this row, or of a new row if `row` is None."""
        return FieldPermissions(access(request), self.model, field, row, creating=row is None)

    def get_fieldsets(self, original: Original, request: HttpRequest, obj: Model | None = None) -> Any:
        """The fieldsets without the fields that the user may neither view nor set, unless a new row needs them."""
        if getattr(request, _WHOLE_LAYOUT, None) is self:
            return original(request, obj)

        def shows(name: Any) -> bool:
            field = attributes(self.model).get(name) if isinstance(name, str) else None
            if field is None or back_field(field) or not has_policy(self.model):
                return True
            permissions = self.field_permissions(request, field, obj)
            if not permissions.needs_checks or permissions.may_send:
                return True
            return permissions.row is None and needs_value(field)

        def kept(line: Any) -> Any:
            if isinstance(line, list | tuple):
                return tuple(filter(shows, line))
            return line if shows(line) else ()

        return [
            (title, {**options, "fields": [line for line in map(kept, options["fields"]) if line]})
            for title, options in original(request, obj)
        ]

    @contextmanager
    def whole_layout(self, request: HttpRequest) -> Iterator[None]:
        """Within this block, `get_fieldsets` leaves nothing out for this request."""
        outer = getattr(request, _WHOLE_LAYOUT, None)
        setattr(request, _WHOLE_LAYOUT, self)
        try:
            yield
        finally:
            setattr(request, _WHOLE_LAYOUT, outer)

    def left_out(self, request: HttpRequest, obj: Model | None) -> list[str]:
        """The fields that `get_fieldsets` leaves out. A form is still built with them, as its code may need them."""
        if not has_policy(self.model) or not registry.get(self.model).protected:
            return []
        shown = flatten_fieldsets(self.admin.get_fieldsets(request, obj))
        with self.whole_layout(request):
            return [name for name in flatten_fieldsets(self.admin.get_fieldsets(request, obj)) if name not in shown]

    def get_prepopulated_fields(
        self, original: Original, request: HttpRequest, obj: Model | None = None
    ) -> dict[str, Sequence[str]]:
        given = original(request, obj)
        shown = set(flatten_fieldsets(self.admin.get_fieldsets(request, obj))) if given else set()
        return {name: sources for name, sources in given.items() if shown >= {name, *sources}}


class InlineGuard(BaseGuard):
    """Guards one inline, and makes its parent's admin check what the inline saves."""

    WRAPPED_METHODS = (*BaseGuard.WRAPPED_METHODS, "get_formset")

    def __init__(self, admin: InlineModelAdmin[Any, Any]) -> None:
        super().__init__(admin)
        if admin.admin_site.is_registered(admin.parent_model):
            inline_saving.guard_saving(admin.admin_site.get_model_admin(admin.parent_model))

    def get_queryset(self, original: Original, request: HttpRequest) -> QuerySet[Any]:
        rows = super().get_queryset(original, request)
        for field in self.model._meta.concrete_fields if self.model._meta.auto_created else ():
            # The rows of a many-to-many table are as hidden as either of their ends.
            if has_policy(field.related_model):
                ends = viewable(
                    access(request), field.related_model._base_manager.all(), _link_field(self.model, field)
                )
                rows = rows.filter(**{f"{field.name}__in": ends})
        return rows

    def field_permissions(self, request: HttpRequest, field: Any, row: Model | None) -> FieldPermissions:
        """Ignores `row`, which is the parent. One layout serves all rows, and each form then locks its own fields."""
        return FieldPermissions(access(request), self.model, field, None, creating=False)

    def get_formset(self, original: Original, request: HttpRequest, obj: Model | None = None, **kwargs: Any) -> Any:
        with self.whole_layout(request):
            declared = original(request, obj, **kwargs)
        # With `fields=None`, Django is asking which fields there are, on behalf of `get_fieldsets`.
        left_out = [] if kwargs.get("fields", ()) is None else self.left_out(request, obj)
        formset = guarded_formset(declared, access(request), left_out)
        setattr(formset, inline_saving.GUARDED, True)
        return formset


def _link_field(through: type[Model], end: Field[Any, Any]) -> str | None:
    """The name of the many-to-many field, if the foreign key `end` leads to the model that declares it."""
    link = inline_saving.many_to_many_field(through)
    return link.name if end.name == link.m2m_field_name() else None


class AdminGuard(BaseGuard):
    """Guards one ModelAdmin: its views, forms, changelist, search, actions and inlines."""

    WRAPPED_METHODS = (
        *BaseGuard.WRAPPED_METHODS,
        *("get_object", "get_form", "get_changelist", "get_changelist_form", "get_search_fields", "get_search_results"),
        *("get_inlines", "get_changelist_formset", "get_actions", "response_action", "save_form"),
    )

    def __init__(self, admin: ModelAdmin[Any], mixin: type) -> None:
        super().__init__(admin)
        self._mixin = mixin
        self._inlines: dict[type, type] = {}
        for name in ("changeform_view", "changelist_view", "delete_view"):
            wrap(admin, name, self.guarded_view)
        inline_saving.guard_saving(admin)
        disabled_account_inputs.guard_account_admin(admin)
        log_entries.guard_recent_actions(admin.admin_site)

    def guarded_view(self, original: Original, request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        """Run an admin view as the request's principal. A POST runs in a transaction, with its writes checked."""
        with current.principal_from(request):
            if request.method != "POST":
                return original(request, *args, **kwargs)
            try:
                with inline_saving.write_guard_of(request).checking([self.model], atomic=[self.model]):
                    return original(request, *args, **kwargs)
            except AccessDenied:
                # The queued messages may report a success that has just been rolled back.
                internals.drop_queued_messages(request)
                raise

    def get_object(self, original: Original, request: HttpRequest, *args: Any, **kwargs: Any) -> Model | None:
        setattr(request, _FETCHING, True)
        try:
            row = bypass.unreported(original)(request, *args, **kwargs)
        except (OverflowError, DataError):
            return None
        finally:
            setattr(request, _FETCHING, False)
        return row if row is not None and Visibility(access(request)).can_view(row, self._key_field(request)) else None

    def _key_field(self, request: HttpRequest) -> str | None:
        """The protected field, if any, by which a popup or an autocomplete names rows in place of their key."""
        name = request.POST.get(TO_FIELD_VAR, request.GET.get(TO_FIELD_VAR))
        if getattr(request.resolver_match, "view_name", None) == f"{self.admin.admin_site.name}:autocomplete":
            # Django's view has checked these.
            source = apps.get_model(request.GET["app_label"], request.GET["model_name"])
            name = getattr(source._meta.get_field(request.GET["field_name"]).remote_field, "field_name", None)
        field = attributes(self.model).get(name or "")
        policy = registry.find(self.model)
        return field.name if field and policy and field.name in policy.protected else None

    def get_form(self, original: Original, request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        left_out = []
        if kwargs.get("fields") is not None:
            obj = args[0] if args else kwargs.get("obj")
            left_out = [name for name in self.left_out(request, obj) if name not in kwargs["fields"]]
            kwargs["fields"] = [*kwargs["fields"], *left_out]
        declared = original(request, *args, **kwargs)
        inline_saving.write_guard_of(request).accounts.note_inputs(self.model, getattr(declared, "base_fields", {}))
        return guarded_form(declared, access(request), left_out)

    def save_form(self, original: Original, request: HttpRequest, form: Any, *args: Any, **kwargs: Any) -> Any:
        row = original(request, form, *args, **kwargs)
        if hasattr(form, "save_m2m"):
            # It reads the hidden links, which the guarded form keeps.
            form.save_m2m = bypass.unreported(form.save_m2m)
        return row

    def get_changelist_form(self, original: Original, request: HttpRequest, **kwargs: Any) -> Any:
        return guarded_form(original(request, **kwargs), access(request))

    def get_changelist_formset(self, original: Original, request: HttpRequest, **kwargs: Any) -> Any:
        return guarded_formset(original(request, **kwargs), access(request))

    def get_changelist(self, original: Original, request: HttpRequest, **kwargs: Any) -> type[ChangeList]:
        return guarded_changelist(original(request, **kwargs))

    def get_search_fields(self, original: Original, request: HttpRequest) -> list[str]:
        """Drop `__exact` lookups that would reveal a value: Django searches them by an annotation."""
        query_guard = QueryGuard(access(request))
        return [
            name
            for name in original(request)
            if not (name.endswith("__exact") and would_reveal(query_guard, self.model, name))
        ]

    def get_search_results(
        self, original: Original, request: HttpRequest, queryset: QuerySet[Any], term: str
    ) -> tuple[QuerySet[Any], bool]:
        duplicates, query_guard = [], QueryGuard(access(request))

        def search(rows: QuerySet[Any]) -> Any:
            found, may_have_duplicates = original(request, rows, term)
            duplicates.append(may_have_duplicates)
            return found

        found = query_guard.run_filters(queryset, search)
        # An override often joins the search with `| Model.objects.filter(...)`.
        return query_guard.mask_ordering(viewable(access(request), found, self._key_field(request))), duplicates[0]

    def get_inlines(self, original: Original, request: HttpRequest, obj: Model | None) -> list[type]:
        """The inline classes, with the mixin added to each that lacks it."""
        for inline in (declared := original(request, obj)):
            if inline not in self._inlines:
                guarded = issubclass(inline, self._mixin)
                self._inlines[inline] = inline if guarded else type(inline)(inline.__name__, (self._mixin, inline), {})
        return [self._inlines[inline] for inline in declared]

    def get_actions(self, original: Original, request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        actions = original(request, *args, **kwargs)
        if not has_policy(self.model) and not is_account(self.model):
            return actions
        # Django 6.1 has a dataclass where earlier ones have a tuple.
        return {
            name: (self._guarded_action(action[0]), *action[1:])
            if isinstance(action, tuple | list)
            else replace(action, func=self._guarded_action(action.func))
            for name, action in actions.items()
        }

    def response_action(self, original: Original, request: Any, *args: Any, **kwargs: Any) -> Any:
        """Drop selected values that cannot be primary keys, which Django would pass to the database."""
        selected = request.POST.getlist(ACTION_CHECKBOX_NAME)
        if len(keys := [text for text in selected if key_or_none(self.model, text) is not None]) < len(selected):
            request.POST = request.POST.copy()
            request.POST.setlist(ACTION_CHECKBOX_NAME, keys)
        return original(request, *args, **kwargs)

    def _guarded_action(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Wrap an admin action, so that it needs its declared permission on every selected row.

        What the action writes is checked too.
        """

        @wraps(function)
        def run(admin: Any, request: HttpRequest, selected: QuerySet[Any]) -> Any:
            write_guard, rows = inline_saving.write_guard_of(request), list(selected.all())
            policy_actions = registry.get(self.model).bits if has_policy(self.model) else ()
            needed = [name for name in getattr(function, "allowed_permissions", ()) if name in policy_actions]
            allowed = {row: name for name in reversed(needed) for row in filter_allowed(write_guard.access, rows, name)}
            # The confirmation page of a delete says itself what may not be deleted.
            if needed and len(allowed) < len(set(rows)) and function is not delete_selected:
                raise denial(write_guard.access.principal, needed[0])
            with write_guard.checking([self.model], bulk=True):
                for row, name in allowed.items():
                    write_guard.allow(row, name, deleting=False)
                return function(admin, request, selected)

        return run
