"""Guards Django's generic views."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from functools import cached_property, partial
from typing import Any

from django import forms
from django.contrib.auth import mixins
from django.core.exceptions import ObjectDoesNotExist, ValidationError
from django.core.paginator import Page
from django.db import DataError
from django.db.models import Model, QuerySet
from django.http import Http404, HttpRequest, HttpResponseBase
from django.template.response import SimpleTemplateResponse
from django.utils.translation import gettext as _
from django.views import View
from django.views.generic import dates, detail, edit
from django.views.generic.list import MultipleObjectMixin

from accesscontrol import current, internals
from accesscontrol.enforcement.decision_log import ALLOWED, REFUSED, caller_of, log_decision
from accesscontrol.enforcement.filtersets import guard_filterset
from accesscontrol.enforcement.forms import guard_form, scope_choices
from accesscontrol.enforcement.reads.filters_and_ordering import QueryGuard
from accesscontrol.enforcement.reads.template_rows import for_template, keep_allowed
from accesscontrol.enforcement.reads.visibility import Visibility
from accesscontrol.enforcement.relations import has_policy
from accesscontrol.enforcement.response_caching import make_private
from accesscontrol.enforcement.view_checks import check_model_access, listing_actions
from accesscontrol.enforcement.wrapping import wrap
from accesscontrol.enforcement.writes.accounts import is_account
from accesscontrol.enforcement.writes.guard import WriteGuard
from accesscontrol.engine.access import Access, access
from accesscontrol.engine.denial_messages import denial
from accesscontrol.exceptions import AccessDenied, ConfigurationError
from accesscontrol.policy.bound import own_fields
from accesscontrol.policy.registry import registry

__all__ = ["AccessMixin"]

_ARMED = (
    "dispatch",
    "get_queryset",
    "paginate_queryset",
    "get_object",
    "get_form",
    "get_filterset",
    "get_context_data",
    "render_to_response",
)
_SAFE = ("GET", "HEAD", "OPTIONS")
_ACTIONS: list[tuple[type, str]] = [
    (edit.BaseCreateView, "add"),
    (edit.BaseUpdateView, "change"),
    (edit.DeletionMixin, "delete"),
    (MultipleObjectMixin, "list"),
    (detail.SingleObjectMixin, "view"),
]


class AccessMixin(mixins.AccessMixin):
    """Guards a view's rows, forms and template by its model's policy. Put it first among the bases."""

    #: The action that the view needs, where its class does not imply the right one.
    access_action: str | None = None
    #: A named permission that it needs as well, or instead if it has no model.
    access_view: str | None = None
    #: False answers 403 for a hidden row, where the default is the 404 of a missing one.
    conceal_denied = True

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if View in cls.__mro__ and cls.__mro__.index(View) < cls.__mro__.index(AccessMixin):
            raise ConfigurationError(f"AccessMixin must come before the view among the bases of {cls.__name__}.")

    def setup(self, request: HttpRequest, *args: Any, **kwargs: Any) -> None:
        view: Any = super()
        view.setup(request, *args, **kwargs)
        # Armed on the instance, so that the methods which a subclass overrides are guarded too.
        _Guard(self, access(request))


class _Guard:
    def __init__(self, view: Any, access: Access) -> None:
        if view.view_is_async:
            raise ConfigurationError(
                f"AccessMixin cannot guard the async view {type(view).__name__}; use the decorators."
            )
        self.view = view
        self.access = access
        self.write_guard = WriteGuard(access)
        self.action: str | None = view.access_action or next(
            (a for kind, a in _ACTIONS if isinstance(view, kind)), None
        )
        self._plain_queryset = getattr(view, "get_queryset", None)
        self._fetching = self._entered = False
        self._watches = ExitStack()
        self.visibility = Visibility(access)
        # By identity: what is known to be visible, and what each value of the context became.
        self._known: dict[int, Any] = {}
        self._screened: dict[int, tuple[Any, Any]] = {}
        for name in _ARMED:
            if hasattr(view, name):
                wrap(view, name, getattr(self, f"_{name}"))
        method = (view.request.method or "").lower()
        if method in view.http_method_names and hasattr(view, method):
            wrap(view, method, self._handle)

    def _declared_model(self) -> Any:
        view = self.view
        declared = (getattr(getattr(view, name, None), "_meta", None) for name in ("form_class", "filterset_class"))
        found = [getattr(getattr(view, "queryset", None), "model", None), getattr(view, "model", None)]
        return next(filter(None, [*found, *(getattr(options, "model", None) for options in declared)]), None)

    @cached_property
    def model(self) -> type[Model]:
        model = self._declared_model()
        if model is None and self._plain_queryset is not None:
            model = getattr(self._plain_queryset(), "model", None)
        if model is None:
            raise ConfigurationError(f"AccessMixin cannot tell the model of {type(self.view).__name__}; give it one.")
        registry.get(model)
        return model  # type: ignore[no-any-return]  # the registry has checked it

    def _dispatch(self, original: Callable[..., Any], request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        internals.forbid_page_cache(request)
        caller, operation = caller_of(self.access), f"{type(self.view).__name__}.{(request.method or '').lower()}"
        try:
            with current.principal_from(request), self._watches:
                self._check_name()
                # Otherwise only get_queryset knows the model, and it may need what the view's dispatch sets.
                if self._declared_model() is not None:
                    self._enter()
                response = original(request, *args, **kwargs)
        except (AccessDenied, Http404) as error:
            log_decision(caller, "Policy", REFUSED, operation, getattr(error, "code", "NOT_FOUND"))
            if self.access.principal.signed_in or self.view.raise_exception:
                raise
            return make_private(self.view.handle_no_permission())
        if not isinstance(response, HttpResponseBase):
            # Django's own error names the view that returned no response.
            return response
        log_decision(caller, "Policy", ALLOWED, operation, response.status_code)
        if isinstance(response, SimpleTemplateResponse) and not response.is_rendered:
            wrap(response, "render", partial(self._render, response))
        return make_private(response)

    def _render(self, response: Any, original: Callable[[], Any]) -> Any:
        # A cache pickles the response as soon as it is rendered.
        vars(response).pop("render", None)
        with current.principal_from(self.view.request), current.in_realm(self.access.principal.realm_id):
            self._screen_view(response.context_data or {})
            return original()

    def _handle(self, original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        self._enter()
        if self._writes():
            # A view without a model may still write to an account.
            self._watches.enter_context(self.write_guard.checking([]))
        if self._writes() and self._is_on_row() and not isinstance(self.view, MultipleObjectMixin):
            # The handler may be the view's own, and fetch the row some other way.
            self.view.get_object()
        return original(*args, **kwargs)

    def _writes(self) -> bool:
        return self.view.request.method not in _SAFE

    def _watch(self, model: type[Model]) -> None:
        """Check the writes to this model, for the rest of the request."""
        if self._writes() and (has_policy(model) or is_account(model)) and not self.write_guard.checks(model):
            self._watches.enter_context(self.write_guard.checking([model]))

    def _is_on_row(self) -> bool:
        return isinstance(self.view, detail.SingleObjectMixin) and not isinstance(self.view, edit.BaseCreateView)

    def _check_name(self) -> None:
        name, principal = self.view.access_view, self.access.principal
        if name is None and self.action is None:
            raise ConfigurationError(f"{type(self.view).__name__} has no model to guard, so it needs an access_view.")
        if name is not None and not self.access.has(name):
            raise denial(principal, name)

    def _enter(self) -> None:
        if self.action is None or self._entered:
            return
        self._entered, principal = True, self.access.principal
        try:
            model = self.model
        except (AttributeError, TypeError, ValueError) as error:
            # The view's own get_queryset counts on a user, or on what its handler sets.
            if isinstance(error, ConfigurationError):
                raise
            if not principal.signed_in:
                raise denial(principal, self.action) from error
            if self._writes() or self.action not in ("list", "view"):
                raise
            return
        check_model_access(self.access, self.action, model, self._is_on_row())
        if self.action == "add" or isinstance(self.view, edit.BaseCreateView):
            self.write_guard.creating = registry.get(model), self.action
        self._watch(model)

    def _get_queryset(self, original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        rows = original(*args, **kwargs)
        if isinstance(rows, QuerySet):
            registry.get(rows.model)
        if isinstance(rows, QuerySet) and isinstance(self.view, dates.DateMixin):
            # A row's place in an archive tells its date.
            dated = self.view.get_date_field()
            if self.visibility.hideable_field(rows.model, dated):
                rows = self.access.filter("view", rows, dated)
        if self._fetching:
            # The row is judged once it is fetched.
            return self.access.prefilter("view", rows) if self.view.conceal_denied else rows
        own = self.action if isinstance(self.view, MultipleObjectMixin) and self.action else "view"
        for action in listing_actions(own):
            rows = keep_allowed(self.visibility, rows, action)
        return QueryGuard(self.access).mask_ordering(rows) if isinstance(rows, QuerySet) else rows

    def _get_object(self, original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        outer, self._fetching = self._fetching, True
        try:
            row = internals.unwrap(original(*args, **kwargs))
        except (Http404, ObjectDoesNotExist, OverflowError, DataError, ValidationError, ValueError) as error:
            # The last four are for a key that the column cannot hold.
            if isinstance(error, ConfigurationError):
                raise
            raise _missing() from error
        finally:
            self._fetching = outer
        if row is None or not (self._is_on_row() or has_policy(type(row))):
            return row
        by_slug = getattr(self.view, "slug_url_kwarg", None) in self.view.kwargs
        self._check_visible(row, self.view.get_slug_field().split("__") if by_slug else [])
        if self._is_on_row() and self.action not in (None, "list"):
            self.access.check(str(self.action), row)
            self.write_guard.allow(row, str(self.action), deleting=isinstance(self.view, edit.DeletionMixin))
        if self._writes():
            # An invalid form leaves the caller's values on the row, and they must not decide what it shows.
            self.visibility.check_in_bulk([row], [None, *(field.name for field in own_fields(type(row)))])
        self._known[id(row)] = row
        return row

    def _check_visible(self, row: Model, found_by: list[str]) -> None:
        if not (self.access.can("view", row) and Visibility(self.access).can_view_path(row, found_by)):
            raise _missing() if self.view.conceal_denied else denial(self.access.principal, "view", model=type(row))

    def _get_form(self, original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        form = original(*args, **kwargs)
        if isinstance(form, forms.BaseModelFormSet) and form.model is not None:
            self._watch(form.model)
        elif isinstance(form, forms.BaseModelForm):
            self._watch(form.instance.__class__)
        model = getattr(getattr(form, "_meta", None), "model", None)
        self.write_guard.accounts.note_inputs(model, getattr(form, "fields", {}))
        return guard_form(form, self.access)

    def _get_filterset(self, original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        return guard_filterset(original(*args, **kwargs), self.access)

    def _paginate_queryset(self, original: Callable[..., Any], rows: Any, *args: Any, **kwargs: Any) -> Any:
        rows = keep_allowed(self.visibility, rows, "list" if self.action == "list" else "view")
        found = original(rows, *args, **kwargs)
        self._known.update({id(rows): rows, id(found[2]): found[2]})
        return found

    def _get_context_data(self, original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        return self._screen(original(*args, **kwargs))

    def _render_to_response(self, original: Callable[..., Any], context: Any, *args: Any, **kwargs: Any) -> Any:
        return original(self._screen(context), *args, **kwargs)

    def _screen_view(self, context: dict[str, Any]) -> None:
        """The rows that a template can reach through the view, whose own code has finished with them."""
        for name in {"object", "object_list"} & set(vars(self.view)):
            setattr(self.view, name, self._shown(getattr(self.view, name)))
        for value in context.values():
            if issubclass(type(value), forms.BaseModelForm) and not value.instance._state.adding:
                value.errors  # noqa: B018 - validation needs the real row
                value.instance = self._shown(value.instance)
        if (filterset := getattr(self.view, "filterset", None)) is not None:
            internals.set_filtered(filterset, self._shown(filterset.qs))

    def _screen(self, context: dict[str, Any]) -> dict[str, Any]:
        row: Any = context.get("object")
        if has_policy(type(row)) and not (id(row) in self._known or row._state.adding or self.write_guard.wrote(row)):
            self._check_visible(row, [])
        return {name: self._shown(value) for name, value in context.items()}

    def _shown(self, value: Any) -> Any:
        """Lists lose their hidden rows, and rows their hidden fields. By `type`, so that lazy values stay lazy."""
        if id(value) not in self._screened:
            shown = self._show(value, type(value))
            self._screened[id(value)], self._screened[id(shown)] = (value, shown), (shown, shown)
        return self._screened[id(value)][1]

    def _show(self, value: Any, kind: type) -> Any:
        if issubclass(kind, Page):
            value.object_list = self._shown(value.object_list)
            value.paginator.object_list = self._shown(value.paginator.object_list)
        elif issubclass(kind, forms.BaseForm):
            # A form with values of its own comes back to the view's code, which would lose the hidden ones.
            row = getattr(value, "instance", None)
            if not value.is_bound and (row is None or row._state.adding):
                for field in value.fields.values():
                    scope_choices(field, self.access)
        elif has_policy(kind):
            return for_template(self.visibility, value)
        elif (issubclass(kind, QuerySet) and has_policy(value.model) and internals.yields_rows(value)) or (
            kind in (list, tuple) and any(has_policy(type(item)) for item in value)
        ):
            return for_template(
                self.visibility, value if id(value) in self._known else keep_allowed(self.visibility, value, "view")
            )
        return value


def _missing() -> Http404:
    return Http404(_("Nothing was found."))
