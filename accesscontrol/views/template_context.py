"""Takes hidden rows and hidden fields out of what a generic view gives its template."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from django import forms
from django.core.paginator import Page
from django.db.models import Model, QuerySet
from django.template.response import SimpleTemplateResponse

from accesscontrol import current, internals
from accesscontrol.enforcement.inputs.forms import scope_choices
from accesscontrol.enforcement.model_fields import has_policy
from accesscontrol.enforcement.reads.row_proxies import for_template, keep_allowed
from accesscontrol.views.rows import RowGuard


class ContextGuard:
    """Replaces the rows in one view's template context with proxies that show only what the principal may view.

    Each public method runs in place of the view's or the response's of that name, which it is given as `original`.
    """

    def __init__(self, row_guard: RowGuard) -> None:
        self.row_guard = row_guard
        self.view = row_guard.view
        self.access = row_guard.access
        self.visibility = row_guard.visibility
        # By `id()`: each value, which is kept so that Python cannot reuse its id, and what the template gets for it.
        self._replacements: dict[int, tuple[Any, Any]] = {}

    def get_context_data(self, original: Callable[..., Any], *args: Any, **kwargs: Any) -> dict[str, Any]:
        return self._guard_context(original(*args, **kwargs))

    def render_to_response(
        self, original: Callable[..., Any], context: dict[str, Any], *args: Any, **kwargs: Any
    ) -> Any:
        return original(self._guard_context(context), *args, **kwargs)

    def render(self, response: SimpleTemplateResponse, original: Callable[[], Any]) -> Any:
        """Render as the request's principal, since Django does this after `dispatch` has returned."""
        # A cache pickles the response as soon as it is rendered, so this wrapper must be off it by then.
        vars(response).pop("render", None)
        with current.principal_from(self.view.request), current.in_realm(self.access.principal.asked_realm):
            self._guard_indirect_rows(response.context_data or {})
            return original()

    def _guard_indirect_rows(self, context: dict[str, Any]) -> None:
        """Guard the rows that a template can reach through `view` or a form. The view's code has finished with them."""
        for name in {"object", "object_list"} & set(vars(self.view)):
            setattr(self.view, name, self._guarded(getattr(self.view, name)))
        for value in context.values():
            if issubclass(type(value), forms.BaseModelForm) and not value.instance._state.adding:
                value.errors  # noqa: B018 - validation needs the real row
                value.instance = self._guarded(value.instance)
        if (filterset := getattr(self.view, "filterset", None)) is not None:
            internals.set_filtered(filterset, self._guarded(filterset.qs))

    def _guard_context(self, context: dict[str, Any]) -> dict[str, Any]:
        row: Any = context.get("object")
        if has_policy(type(row)) and self._needs_check(row):
            self.row_guard.check_visible(row, [])
        return {name: self._guarded(value) for name, value in context.items()}

    def _needs_check(self, row: Model) -> bool:
        """Whether this is a stored row that came neither from `get_object` nor from a write of this request."""
        return not (self.row_guard.has_checked(row) or row._state.adding or self.row_guard.write_guard.wrote(row))

    def _guarded(self, value: Any) -> Any:
        """What the template gets for a value. Each value is guarded once, however often it is passed."""
        if id(value) not in self._replacements:
            guarded = self._guard_value(value)
            self._replacements[id(value)], self._replacements[id(guarded)] = (value, guarded), (guarded, guarded)
        _original, guarded = self._replacements[id(value)]
        return guarded

    def _guard_value(self, value: Any) -> Any:
        """Lists lose their hidden rows, rows their hidden fields, and blank forms their hidden choices."""
        # Not `isinstance`, which would evaluate a lazy value.
        kind = type(value)
        if issubclass(kind, Page):
            value.object_list = self._guarded(value.object_list)
            value.paginator.object_list = self._guarded(value.paginator.object_list)
        elif issubclass(kind, forms.BaseForm):
            # A form with values of its own is posted back to the view's code, which would lose the hidden ones.
            row = getattr(value, "instance", None)
            if not value.is_bound and (row is None or row._state.adding):
                for field in value.fields.values():
                    scope_choices(field, self.access)
        elif has_policy(kind):
            return for_template(self.visibility, value)
        elif _holds_rows_with_policy(value):
            rows = value if self.row_guard.has_checked(value) else keep_allowed(self.visibility, value, "view")
            return for_template(self.visibility, rows)
        return value


def _holds_rows_with_policy(value: Any) -> bool:
    """Whether this is a queryset, list or tuple with instances of a model that has a policy."""
    if issubclass(type(value), QuerySet):
        return has_policy(value.model) and internals.yields_rows(value)
    return type(value) in (list, tuple) and any(has_policy(type(item)) for item in value)
