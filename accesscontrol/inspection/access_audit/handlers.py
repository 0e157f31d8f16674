"""Finds the functions that answer a route, with their decorators, and reads what they declare and use."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from inspect import CO_VARARGS, getattr_static
from types import FunctionType, MethodType
from typing import Any

from django.db.models import Manager, Model, QuerySet
from django.views import View

from accesscontrol.current import acting_as, current_access, unrestricted
from accesscontrol.enforcement.activation import enforced
from accesscontrol.enforcement.model_fields import has_policy
from accesscontrol.engine.access import access
from accesscontrol.inspection.bytecode import closure_of, is_library, names_used_by, own_classes, values_used_by
from accesscontrol.inspection.urlconf import layers_of
from accesscontrol.marks import Mark, marks_of
from accesscontrol.rest.operations import ASYNC_HANDLERS
from accesscontrol.shortcuts import aget_allowed_or_404, get_allowed_or_404

_ASKING = (access, acting_as, current_access, enforced, get_allowed_or_404, aget_allowed_or_404)
_ABOUT_THE_USER = {"user", "auser", "has_perm", "ahas_perm", "is_superuser"}


@dataclass
class Handlers:
    """The code behind one route."""

    #: For each HTTP method that has a handler of its own: the view, its class and that handler, with every decorator.
    chains: list[list[Any]]
    #: The same for the other methods of the view's class, which any handler may call.
    helpers: list[list[Any]]

    def all_marked(self, *names: Mark) -> bool:
        """Whether each handler has one of these marks."""
        return bool(self.chains) and all(marks_of(*chain) & set(names) for chain in self.chains)

    @property
    def bypasses(self) -> list[frozenset[Mark]]:
        """The marks of each handler or helper that is decorated with `unrestricted()`."""
        found = (marks_of(*chain) for chain in (*self.chains, *self.helpers))
        return [marks for marks in found if "unrestricted" in marks]

    @property
    def _layers(self) -> list[Any]:
        return list({id(layer): layer for chain in (*self.chains, *self.helpers) for layer in chain}.values())

    @cached_property
    def _values(self) -> list[Any]:
        return [value for layer in self._layers for value in values_used_by(layer)]

    @property
    def calls_unrestricted(self) -> bool:
        """Whether the code names `unrestricted()`, or a function that is decorated with it."""
        return any(each is unrestricted for each in self._values) or "unrestricted" in marks_of(*self._functions)

    @property
    def asks_the_policy(self) -> bool:
        """Whether the code names `access()` or its kin, or a function that one of our decorators guards."""
        return any(each in _ASKING for each in self._functions) or "guarded" in marks_of(*self._functions)

    @property
    def asks_about_the_user(self) -> bool:
        """Whether the code may guard itself by hand: it reads `request.user`, or has `@permission_required`."""
        functions = [*(each for each in self._layers if type(each) is FunctionType), *self._functions]
        own = [each for each in functions if not is_library(each.__globals__.get("__name__"))]
        return bool(names_used_by(*own) & _ABOUT_THE_USER or names_used_by(*functions) & {"has_perms", "ahas_perms"})

    @property
    def _functions(self) -> list[FunctionType]:
        return [each for each in self._values if type(each) is FunctionType]

    @property
    def model(self) -> type[Model] | None:
        """A model with a policy that the code names, if there is any."""
        # By `type`, since `isinstance` would evaluate a lazy object.
        named = (each.model if issubclass(type(each), Manager | QuerySet) else each for each in self._values)
        return next((each for each in named if issubclass(type(each), type(Model)) and has_policy(each)), None)


def handlers_of(callback: Any) -> Handlers:
    """The handlers of a URL's view, which may be a function, or come from `as_view()` or another framework."""
    outer = _decorated(callback)
    for layer in outer:
        if isinstance(kind := getattr(layer, "cls", None) or getattr(layer, "view_class", None), type):
            return _of_class(kind, getattr(layer, "actions", None) or {}, [*outer, kind])
    return Handlers([[*outer, *_decorated(each)] for each in functions_behind(outer[-1])] or [outer], [])


def methods_of(kind: type) -> Handlers:
    """The methods that the project or an add-on wrote for a class that is not a view, such as a ModelAdmin."""
    return Handlers([], [[kind, *_decorated(method)] for _, method in _own_methods(kind)])


def functions_behind(view: Any) -> list[Any]:
    """The project's functions, if this view is a framework's dispatcher for one path, as in Django Ninja."""
    owners = [view.__self__] if type(view) is MethodType else closure_of(view)
    operations = [each for owner in owners if type(each := getattr_static(owner, "operations", None)) is list]
    return [each.view_func for found in operations for each in found if hasattr(each, "view_func")]


def _of_class(kind: type, actions: dict[str, str], outer: list[Any]) -> Handlers:
    outer = [*outer, *_decorated(getattr(kind, "dispatch", None))]
    names = list(actions.values()) or [name for name in View.http_method_names if _has_handler(kind, name)]
    # A viewset's other handlers have routes of their own.
    routed = {*names, *(_viewset_handlers(kind) if actions else ())}
    return Handlers(
        [[*outer, *_decorated(getattr(kind, name, None))] for name in names] or [outer],
        [[*outer, *_decorated(method)] for name, method in _own_methods(kind) if name not in routed],
    )


def _has_handler(kind: type, name: str) -> bool:
    handler = getattr(kind, name, None)
    return handler is not None and not (name == "options" and is_library(getattr(handler, "__module__", "")))


def _viewset_handlers(kind: type) -> Iterable[str]:
    yield from (*ASYNC_HANDLERS, *ASYNC_HANDLERS.values())
    for _, method in _own_methods(kind):
        yield from dict(getattr(method, "mapping", {})).values()


def _own_methods(kind: type) -> list[tuple[str, Any]]:
    members = [(name, value) for each in own_classes(kind) for name, value in vars(each).items()]
    return [(name, value) for name, value in members if type(value) in (FunctionType, classmethod, staticmethod)]


def _decorated(function: Any, depth: int = 5) -> list[Any]:
    """A function and those that it wraps, also where a decorator such as `@api_view` has not used `functools.wraps`."""
    layers = layers_of(function)
    last = layers[-1] if layers else None
    inside = [each for each in closure_of(last) if type(each) is FunctionType]
    if depth and type(last) is FunctionType and last.__code__.co_flags & CO_VARARGS and len(inside) == 1:
        return [*layers, *_decorated(inside[0], depth - 1)]
    return layers
