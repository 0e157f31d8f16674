"""Wraps the methods of one request's DRF view, so that every way it has of reaching rows goes through the policy."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from inspect import signature
from typing import Any

from asgiref.sync import async_to_sync, iscoroutinefunction
from django.core.exceptions import ObjectDoesNotExist
from django.db import DataError
from django.db.models import Manager, Model, QuerySet
from django.http import Http404
from rest_framework import exceptions, mixins
from rest_framework.generics import GenericAPIView
from rest_framework.permissions import SAFE_METHODS
from rest_framework.renderers import HTMLFormRenderer, TemplateHTMLRenderer
from rest_framework.request import Request

from accesscontrol import internals
from accesscontrol.enforcement.model_access import check_model_access, listing_actions
from accesscontrol.enforcement.model_fields import has_policy
from accesscontrol.enforcement.reads.filters_and_ordering import QueryGuard
from accesscontrol.enforcement.reads.single_row import fetch_row
from accesscontrol.enforcement.reads.visibility import Visibility, filter_allowed
from accesscontrol.enforcement.wrapping import overrides, wrap_with_twin
from accesscontrol.enforcement.writes.guard import WriteGuard
from accesscontrol.engine.access import Access
from accesscontrol.engine.denial_messages import denial
from accesscontrol.exceptions import AccessDenied, ConfigurationError
from accesscontrol.policy.registry import registry
from accesscontrol.rest import errors
from accesscontrol.rest.field_sources import model_of
from accesscontrol.rest.guard import async_views, filter_backends
from accesscontrol.rest.guard.own_serializers import recheck
from accesscontrol.rest.guard.serializer_input import InputGuard
from accesscontrol.rest.guard.serializer_output import OutputGuard
from accesscontrol.rest.guard.serializer_save import guard_save
from accesscontrol.rest.operations import METADATA, STANDARD, Operation, operation_of

#: The mixin that has DRF's own handler for each operation that reads stored rows.
_STOCK = {
    "list": mixins.ListModelMixin,
    "retrieve": mixins.RetrieveModelMixin,
    "update": mixins.UpdateModelMixin,
    "partial_update": mixins.UpdateModelMixin,
    "destroy": mixins.DestroyModelMixin,
}


def is_stock(operation: Operation) -> bool:
    """Whether the operation's handler is DRF's own, not overridden, so that the calls it will make are known."""
    view, name = operation.view, operation.name
    if name not in _STOCK or overrides(view, _STOCK[name], name):
        return False
    handler = getattr(type(view), operation.method.lower(), None)
    if _is_async(operation):
        called = [operation.method.lower(), *operation.names]
        found = [getattr(type(view), each) for each in called if hasattr(type(view), each)]
        return all(each.__module__.startswith(("adrf.", "rest_framework.")) for each in found)
    is_viewset = bool(getattr(view, "action_map", None))
    if not is_viewset and not getattr(handler, "__module__", "").startswith("rest_framework."):
        return False
    # DRF's partial_update calls update.
    return not (name == "partial_update" and overrides(view, _STOCK[name], "update"))


def _is_async(operation: Operation) -> bool:
    return bool(iscoroutinefunction(getattr(operation.view, operation.method.lower(), None)))


def _needs_arguments(method: Callable[..., Any]) -> bool:
    try:
        signature(method).bind()
    except TypeError:
        return True
    return False


class ViewGuard:
    """Enforces the policy on one instance of a `GenericAPIView`, and so on one request.

    Making one wraps the view's methods: `_get_queryset` runs in place of its `get_queryset`, and so on.
    """

    def __init__(self, view: Any, access: Access) -> None:
        self.view: Any = view
        self.access = access
        self.write_guard = WriteGuard(self.access)
        self.output_guard = OutputGuard(self.access, self.write_guard.wrote, self._listing_actions)
        self._unguarded_get_queryset, self._unguarded_get_object = view.get_queryset, view.get_object
        if hasattr(view, "aget_object") and not overrides(view, GenericAPIView, "get_object"):
            self._unguarded_get_object = view.aget_object
        #: While set, `get_queryset` may give more than is allowed, because a later step filters its rows.
        self._filtered_later = False
        self._in_get_object = False
        self._finding_model = False
        for name in ("get_queryset", "filter_queryset", "paginate_queryset", "get_object", "get_serializer"):
            wrap_with_twin(view, name, getattr(self, f"_{name}"))
        filter_backends.guard_backends(view)

    @cached_property
    def model(self) -> type[Model]:
        """The view's model. Raises `ConfigurationError` if there is none, or it has no policy."""
        self._finding_model = True
        try:
            model: type[Model] | None = self._find_model()
        except (AttributeError, TypeError, ValueError) as error:
            # The view's own code counts on a user, as it may behind IsAuthenticated.
            if self.access.principal.signed_in or isinstance(error, ConfigurationError):
                raise
            raise errors.authentication_required() from error
        finally:
            self._finding_model = False
        if model is None:
            name = type(self.view).__name__
            raise ConfigurationError(f"HasAccess cannot tell the model of {name}; give it a queryset.")
        registry.get(model)
        return model

    @property
    def models(self) -> list[type[Model]]:
        """The models on whose databases a request that writes needs a transaction."""
        return [self.model]

    def _find_model(self) -> Any:
        """Go by what the view declares if possible, since its own code may query, or fail for this caller."""
        view = self.view
        model = getattr(view.queryset, "model", None)
        # The class's serializer, since an extra action's may be of another model.
        if model is None and has_policy(declared := model_of(type(view).serializer_class)):
            model = declared
        if model is None and overrides(view, GenericAPIView, "get_queryset"):
            model = getattr(self._unguarded_get_queryset(), "model", None)
        if model is None and overrides(view, GenericAPIView, "get_serializer_class"):
            model = model_of(view.get_serializer_class())
        return model or model_of(view.serializer_class)

    def _operation_and_action(self, request: Request) -> tuple[Operation | None, str]:
        operation = operation_of(self.view, request)
        return operation, "view" if operation is None or operation.name == METADATA else operation.action(self.model)

    def _is_view_model(self, model: type[Model]) -> bool:
        return issubclass(model, self.model) or registry.find(model) is registry.get(self.model)

    def check_model(self, request: Request) -> None:
        """Refuse, before any row is fetched, an operation that no row of the model could allow."""
        operation, action = self._operation_and_action(request)
        if operation is None or operation.name == METADATA:
            return
        try:
            check_model_access(self.access, action, self.model, operation.on_row or operation.name in _STOCK)
        except AccessDenied as denied:
            raise errors.refusal(denied) from denied

    def check_row(self, request: Request, row: Any, fetched: bool = False) -> None:
        """Raise a 404 or a refusal unless the row is visible and allows the operation's action.

        A row of another model, such as a parent, has to be visible and no more, unless `get_object` `fetched` it.
        """
        row = internals.unwrap(row)
        # Finding a row by a hidden value would confirm that value.
        found_by = str(self.view.lookup_field).split("__") if fetched else []
        visible = self.access.can("view", row) and Visibility(self.access).can_view_path(row, found_by)
        try:
            if not visible and not self.write_guard.wrote(row):
                if getattr(self.view, "conceal_denied", True):
                    raise errors.not_found(type(row))
                hidden = denial(self.access.principal, "view", model=type(row))
                # The operation's own action has not been checked, so the list would be incomplete.
                hidden.missing = []
                raise hidden
            # A parent that get_queryset checks on the way to a row may be of the same model.
            on_the_way = self._in_get_object or self._finding_model
            if fetched or (not on_the_way and self._is_view_model(type(row))):
                self.access.check(self._operation_and_action(request)[1], row)
        except AccessDenied as denied:
            raise errors.refusal(denied) from denied

    def handle(self, handler: Callable[[], Any], authorized: Callable[[], None] | None = None) -> Any:
        """Run the view's handler with its writes checked, and guard the data of its response.

        `authorized` is called before the handler, once the operation's row has been checked.
        """
        request = self.view.request
        operation, action = self._operation_and_action(request)
        if operation is None:
            return handler()
        stock = is_stock(operation)
        concealed = getattr(self.view, "conceal_denied", True) or not operation.on_row
        if self.view.queryset is None and not stock and not overrides(self.view, GenericAPIView, "get_queryset"):
            self.view.queryset = self.model._default_manager.all()
        if isinstance(self.view.queryset, Manager | QuerySet) and not stock and concealed:
            # For a handler that reads self.queryset. Predicates are applied when the rows are paged or serialized.
            self.view.queryset = self._filter_rows(self.view.queryset, exact=False)

        def run() -> Any:
            if operation.on_row and not stock:
                # Its own code may fetch the row some other way.
                get_object = self._unguarded_get_object
                if _needs_arguments(get_object):
                    get_object = partial(GenericAPIView.get_object, self.view)
                self._get_object(async_to_sync(get_object) if iscoroutinefunction(get_object) else get_object)
            if authorized is not None:
                authorized()
            self._filtered_later = stock and operation.name == "list"
            try:
                response = handler()
            finally:
                self._filtered_later = False
            if hasattr(response, "data"):
                response.data = recheck(self.output_guard, response.data, self.model)
            return response

        if request.method in SAFE_METHODS:
            return run()
        if operation.name == "create":
            self.write_guard.creating = registry.get(self.model), action
        # A custom action's own code writes what that action stands for; only its serializers are checked.
        checks_writes = operation.name in STANDARD or action in ("add", "change", "delete")
        with self.write_guard.checking([self.model] if checks_writes else [], atomic=[self.model]):
            return run()

    def _listing_actions(self, model: type[Model]) -> list[str]:
        """The actions that a row needs to be among this operation's rows."""
        operation, action = self._operation_and_action(self.view.request)
        if operation is None or not self._is_view_model(model) or operation.on_row:
            return ["view"]
        if operation.name in STANDARD and operation.name != "list":
            return ["view"]
        return listing_actions(action)

    def _filter_rows(self, rows: Any, exact: bool = True) -> Any:
        """Keep the rows that the operation may list. Without `exact`, a queryset gets only the policy's SQL part."""
        if self._in_get_object and not getattr(self.view, "conceal_denied", True):
            return rows
        is_queryset = isinstance(rows, Manager | QuerySet)
        if is_queryset:
            model = rows.model
        else:
            rows = list(rows)
            model = next((row.__class__ for row in rows if isinstance(row, Model)), self.model)
        sql_only = is_queryset and not exact and has_policy(model) and not rows.all().query.is_sliced
        for action in self._listing_actions(model):
            if sql_only:
                rows = rows if rows.all().query.combinator else self.access.prefilter(action, rows)
            else:
                rows = filter_allowed(self.access, rows, action)
        return rows

    def _get_queryset(self, original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        rows = original(*args, **kwargs)
        if isinstance(rows, Manager | QuerySet):
            registry.get(rows.model)
        filter_backends.guard_backends(self.view)
        exact = not self._filtered_later and not self._in_get_object
        if async_views.in_event_loop():
            # Enforcement sees to `view`.
            needs_more = exact and self._listing_actions(getattr(rows, "model", self.model)) != ["view"]
            return async_views.filtered_when_run(rows, self._filter_rows) if needs_more else rows
        return self._filter_rows(rows, exact)

    def _filter_queryset(self, original: Callable[..., Any], queryset: Any) -> Any:
        filter_backends.guard_backends(self.view)
        queryset = self._filter_rows(queryset, exact=False)
        rows = original(queryset)
        if filter_backends.guard_backends(self.view) and isinstance(queryset, QuerySet):
            # The view's own filter_queryset put backends in, and ran them unguarded.
            rows = QueryGuard(self.access).run_filters(queryset, original)
        rows = self._filter_rows(rows, exact=not self._in_get_object)
        if isinstance(rows, QuerySet) and not self._in_get_object:
            return QueryGuard(self.access).mask_ordering(rows)
        return rows

    def _paginate_queryset(self, original: Callable[..., Any], queryset: Any) -> Any:
        if self.view.paginator is None:
            return original(queryset)
        filter_backends.guard_paginator(self.view.paginator, self.access)
        rows = self._filter_rows(queryset)
        page = original(QueryGuard(self.access).mask_ordering(rows) if isinstance(rows, QuerySet) else rows)
        if not overrides(self.view, GenericAPIView, "paginate_queryset"):
            self.output_guard.assume_visible(page or ())
        return page

    def _get_object(self, original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        row = fetch_row(self.view, partial(self._fetch_and_check, partial(original, *args, **kwargs)))
        operation, action = self._operation_and_action(self.view.request)
        if operation is not None and self._is_view_model(row.__class__):
            self.write_guard.allow(internals.unwrap(row), action, deleting=operation.name == "destroy")
        return row

    def _fetch_and_check(self, fetch: Callable[[], Any]) -> Any:
        outer, self._in_get_object = self._in_get_object, True
        try:
            row = fetch()
            self.check_row(self.view.request, row, fetched=True)
        except (Http404, exceptions.NotFound, ObjectDoesNotExist, OverflowError, DataError) as error:
            # The last two are for a key that the database cannot hold, such as text with a NUL.
            raise errors.not_found(self.model) from error
        finally:
            self._in_get_object = outer
        return row

    def _get_serializer(self, original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        serializer = original(*args, **kwargs)
        serializer.instance = internals.unwrap(serializer.instance)
        self.output_guard.guard(serializer, self.model)
        if async_views.in_event_loop():
            async_views.before_validation(serializer, partial(self._guard_input, serializer))
        else:
            self._guard_input(serializer)
        return serializer

    def _guard_input(self, serializer: Any) -> None:
        if self.output_guard.is_hidden(serializer.instance):
            raise errors.not_found(self.model)
        request = self.view.request
        as_form = isinstance(getattr(request, "accepted_renderer", None), HTMLFormRenderer | TemplateHTMLRenderer)
        if hasattr(serializer, "initial_data") or request.method not in SAFE_METHODS or as_form:
            InputGuard(self.access, self.write_guard, self.model).guard(serializer)
            guard_save(serializer, self.write_guard, self.model)
