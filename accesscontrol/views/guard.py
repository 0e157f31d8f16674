"""Guards one request to a generic view: the checks before its handler runs, its forms, and what it writes."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from functools import cached_property, partial
from typing import Any

from django import forms
from django.core.exceptions import ObjectDoesNotExist
from django.db.models import Model
from django.http import Http404, HttpRequest, HttpResponseBase
from django.template.response import SimpleTemplateResponse
from django.views.generic import detail, edit
from django.views.generic.list import MultipleObjectMixin

from accesscontrol import bypass, current, internals
from accesscontrol.enforcement.decision_log import ALLOWED, REFUSED, caller_of, log_decision
from accesscontrol.enforcement.inputs.filtersets import guard_filterset
from accesscontrol.enforcement.inputs.forms import guard_form
from accesscontrol.enforcement.model_access import check_model_access
from accesscontrol.enforcement.model_fields import has_policy
from accesscontrol.enforcement.reads.single_row import model_not_found
from accesscontrol.enforcement.response_caching import make_private
from accesscontrol.enforcement.wrapping import wrap
from accesscontrol.enforcement.writes.account_hooks import is_account
from accesscontrol.enforcement.writes.guard import WriteGuard
from accesscontrol.engine.access import Access
from accesscontrol.engine.denial_messages import denial
from accesscontrol.exceptions import AccessDenied, ConfigurationError
from accesscontrol.policy.registry import registry
from accesscontrol.views.rows import RowGuard, is_on_row, may_write, not_found
from accesscontrol.views.template_context import ContextGuard

#: The action that each kind of view implies. The first match counts.
_ACTIONS: list[tuple[type, str]] = [
    (edit.BaseCreateView, "add"),
    (edit.BaseUpdateView, "change"),
    (edit.DeletionMixin, "delete"),
    (MultipleObjectMixin, "list"),
    (detail.SingleObjectMixin, "view"),
]


class RequestGuard:
    """Enforces the policy on one view instance, and so on one request, by wrapping the view's methods."""

    def __init__(self, view: Any, access: Access) -> None:
        if view.view_is_async:
            raise ConfigurationError(
                f"AccessMixin cannot guard the async view {type(view).__name__}; use the decorators."
            )
        self.view = view
        self.access = access
        self.write_guard = WriteGuard(access)
        self.action: str | None = view.access_action or next(
            (action for kind, action in _ACTIONS if isinstance(view, kind)), None
        )
        self.row_guard = RowGuard(view, access, self.action, self.write_guard)
        self.context_guard = ContextGuard(self.row_guard)
        self._unguarded_get_queryset = getattr(view, "get_queryset", None)
        self._model_checked = False
        # The write guard's `checking` blocks, which stay open until `dispatch` ends.
        self._write_blocks = ExitStack()

    def install(self) -> None:
        """Wrap those of these methods that the view has, and the handler of the request's HTTP method."""
        view = self.view
        wrappers: dict[str, Callable[..., Any]] = {
            "dispatch": self._dispatch,
            "get_queryset": self.row_guard.get_queryset,
            "paginate_queryset": self.row_guard.paginate_queryset,
            "get_object": self.row_guard.get_object,
            "get_form": self._get_form,
            "get_filterset": self._get_filterset,
            "get_context_data": self.context_guard.get_context_data,
            "render_to_response": self.context_guard.render_to_response,
        }
        for name, wrapper in wrappers.items():
            if hasattr(view, name):
                wrap(view, name, wrapper)
        method = (view.request.method or "").lower()
        if method in view.http_method_names and hasattr(view, method):
            wrap(view, method, self._handle)

    def _declared_model(self) -> Any:
        """The model that the view's `queryset`, `model`, `form_class` or `filterset_class` names, or None."""
        view = self.view
        declared = (getattr(getattr(view, name, None), "_meta", None) for name in ("form_class", "filterset_class"))
        found = [getattr(getattr(view, "queryset", None), "model", None), getattr(view, "model", None)]
        return next(filter(None, [*found, *(getattr(options, "model", None) for options in declared)]), None)

    @cached_property
    def model(self) -> type[Model]:
        """The view's model. Raises `ConfigurationError` if there is none, or it has no policy."""
        model = self._declared_model()
        if model is None and self._unguarded_get_queryset is not None:
            model = getattr(self._unguarded_get_queryset(), "model", None)
        if model is None:
            raise ConfigurationError(f"AccessMixin cannot tell the model of {type(self.view).__name__}; give it one.")
        registry.get(model)
        return model  # type: ignore[no-any-return]  # the registry has checked it

    def _dispatch(self, original: Callable[..., Any], request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        internals.forbid_page_cache(request)
        caller, operation = caller_of(self.access), f"{type(self.view).__name__}.{(request.method or '').lower()}"
        try:
            with current.principal_from(request), self._write_blocks:
                self._check_named_permission()
                # Otherwise only get_queryset knows the model, and it may need what the view's dispatch sets.
                if self._declared_model() is not None:
                    self._check_model()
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
            wrap(response, "render", partial(self.context_guard.render, response))
        return make_private(response)

    def _handle(self, original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Run the view's `get`, `post` or other handler, after the checks that must come before it."""
        self._check_model()
        if may_write(self.view.request):
            # A view without a model may still write to a user or a group.
            self._write_blocks.enter_context(self.write_guard.checking([]))
            if is_on_row(self.view) and not isinstance(self.view, MultipleObjectMixin):
                # The handler may be the view's own, and fetch the row some other way.
                self.view.get_object()
        try:
            return original(*args, **kwargs)
        except ObjectDoesNotExist as error:
            if model_not_found(error) is None:
                raise
            raise not_found() from error

    def _check_named_permission(self) -> None:
        name, principal = self.view.access_view, self.access.principal
        if name is None and self.action is None:
            raise ConfigurationError(f"{type(self.view).__name__} has no model to guard, so it needs an access_view.")
        if name is not None and not self.access.has(name):
            raise denial(principal, name)

    def _check_model(self) -> None:
        """Refuse an action that no row of the view's model could allow, and start to check writes. Runs once."""
        if self.action is None or self._model_checked:
            return
        self._model_checked, principal = True, self.access.principal
        try:
            model = self.model
        except (AttributeError, TypeError, ValueError) as error:
            # The view's own get_queryset counts on a user, or on what its handler sets.
            if isinstance(error, ConfigurationError):
                raise
            if not principal.signed_in:
                raise denial(principal, self.action) from error
            if may_write(self.view.request) or self.action not in ("list", "view"):
                raise
            return
        check_model_access(self.access, self.action, model, is_on_row(self.view))
        if self.action == "add" or isinstance(self.view, edit.BaseCreateView):
            self.write_guard.creating = registry.get(model), self.action
        self._check_writes_to(model)

    def _check_writes_to(self, model: type[Model]) -> None:
        """Check the writes to this model, for the rest of the request."""
        needs_checks = may_write(self.view.request) and (has_policy(model) or is_account(model))
        if needs_checks and not self.write_guard.declares(model):
            self._write_blocks.enter_context(self.write_guard.checking([model]))

    @bypass.unreported
    def _get_form(self, original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        form = original(*args, **kwargs)
        if isinstance(form, forms.BaseModelFormSet) and form.model is not None:
            self._check_writes_to(form.model)
        elif isinstance(form, forms.BaseModelForm):
            self._check_writes_to(form.instance.__class__)
        model = getattr(getattr(form, "_meta", None), "model", None)
        self.write_guard.accounts.note_inputs(model, getattr(form, "fields", {}))
        return guard_form(form, self.access)

    def _get_filterset(self, original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        return guard_filterset(original(*args, **kwargs), self.access)
