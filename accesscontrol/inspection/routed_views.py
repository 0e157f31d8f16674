"""Describes what each view class in the URLconf declares, on the class and in the arguments of `as_view()`."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from inspect import getattr_static, unwrap
from typing import Any

from django.db.models import Manager, Model, QuerySet
from rest_framework.generics import GenericAPIView
from rest_framework.views import APIView

from accesscontrol.inspection.bytecode import is_library, names_used_by, own_classes
from accesscontrol.inspection.permission_classes import classes_in, has_class
from accesscontrol.inspection.urlconf import layers_of
from accesscontrol.policy import named_permissions
from accesscontrol.policy.registry import registry
from accesscontrol.policy.validation import problems
from accesscontrol.rest.operations import METADATA, STANDARD, Operation, operation_name
from accesscontrol.rest.permissions import HasAccess, IsExposed
from accesscontrol.views import AccessMixin


@dataclass
class Route:
    """One URL of a view class. An extra action has a route, and so arguments, of its own."""

    url: str
    view_class: type
    arguments: dict[str, Any]
    #: For a viewset, maps its HTTP methods to the names of its handlers.
    actions: dict[str, str]

    def get(self, name: str) -> Any:
        """The declared value of a view attribute. None if it has none, or needs a request, as a property does."""
        value = self.arguments[name] if name in self.arguments else getattr_static(self.view_class, name, None)
        return None if hasattr(type(value), "__get__") else value

    def depth(self, name: str) -> int:
        """Where an attribute is declared: 0 in the arguments of `as_view()`, 1 on the class, and more on a base.

        The lowest depth is the one in force. An attribute that is declared nowhere has the highest.
        """
        places = [self.arguments, *map(vars, self.view_class.__mro__)]
        return next((at for at, place in enumerate(places) if name in place), len(places))

    @property
    def is_rest(self) -> bool:
        """Whether this is a DRF view."""
        return issubclass(self.view_class, APIView)

    @property
    def has_mixin(self) -> bool:
        """Whether `AccessMixin` is in force. It starts in `setup`, which a viewset never calls."""
        return issubclass(self.view_class, AccessMixin) and not self.actions

    @property
    def permissions(self) -> list[Any]:
        """The declared `permission_classes`. Empty if they are computed, or if this is not a DRF view."""
        declared = self.get("permission_classes") if self.is_rest else None
        return list(declared) if isinstance(declared, list | tuple | set) else []

    @property
    def chooses_permissions(self) -> bool:
        """Whether this DRF view has a `get_permissions` of its own."""
        return getattr_static(self.view_class, "get_permissions", None) is not vars(APIView)["get_permissions"]

    def may_use(self, *kinds: type) -> bool:
        """Whether one of these permission classes is declared, or could be brought in by the project's code."""
        if not self.is_rest:
            return False
        computed = self.get("permission_classes") is None or "permission_classes" in self.used_names
        unclear = any(not isinstance(each, type) for each in classes_in(self.permissions))
        named = any(kind.__name__ in self.used_names for kind in kinds)
        decided_by_code = any((computed, self.chooses_permissions, unclear, named))
        return decided_by_code or has_class(self.permissions, *kinds)

    @cached_property
    def used_names(self) -> set[str]:
        """The names that the project's own code for this view mentions, and so may read."""
        helpers = [*classes_in(self.permissions)]
        for name in ("filter_backends", "throttle_classes", "authentication_classes"):
            helpers += classes_in(self.get(name) or [])
        own = [each for each in (self.view_class, *helpers) if not is_library(getattr(each, "__module__", ""))]
        return names_used_by(*own)

    @property
    def model(self) -> Any:
        """The model of the view's declared `queryset` or `model`, or None."""
        rows, model = self.get("queryset"), self.get("model")
        if issubclass(type(rows), Manager | QuerySet):
            return rows.model
        return model if isinstance(model, type) and issubclass(model, Model) else None

    def is_about_access(self, value: object) -> bool:
        """Whether an attribute with this value is about this library, rather than the project's own."""
        with_policy = self.model is not None and registry.find(self.model) is not None
        guarded = self.has_mixin or has_class([self.permissions, value], HasAccess, IsExposed)
        return with_policy or guarded or (isinstance(value, str) and value in named_permissions.labels)

    @property
    def own_attributes(self) -> dict[str, Any]:
        """The attributes of the view's class and of those bases that the project wrote, by name."""
        return {name: value for kind in reversed(own_classes(self.view_class)) for name, value in vars(kind).items()}


def routes_by_class(urls: list[tuple[str, Any]]) -> dict[type, list[Route]]:
    """Group the URLs of class-based views by their class. Function views are left out."""
    found = defaultdict(list)
    for url, callback in urls:
        for layer in layers_of(callback):
            kind = getattr(layer, "cls", None) or getattr(layer, "view_class", None)
            if isinstance(kind, type):
                arguments = getattr(layer, "initkwargs", None) or getattr(layer, "view_initkwargs", None) or {}
                found[kind].append(Route(url, kind, arguments, getattr(layer, "actions", None) or {}))
                break
    return found


def operations_of(routes: list[Route]) -> set[str]:
    """The valid keys of a mapping such as `access_actions` on this view: handler names and HTTP methods."""
    names = {*STANDARD, *APIView.http_method_names, *(name for route in routes for name in route.actions.values())}
    for value in routes[0].own_attributes.values():
        if callable(value) and isinstance(mapping := getattr_static(value, "mapping", None), dict):
            names.update(mapping.values())
    return names


def missing_action(kind: type, handler: str, method: str, access_actions: Mapping[str, str], model: Any) -> str:
    """A sentence if a generic viewset's handler needs an action of its name that the policy lacks, and otherwise ""."""
    policy = registry.find(model) if model is not None and issubclass(kind, GenericAPIView) else None
    operation = Operation(kind, operation_name(kind, handler), method)
    if policy is None or problems(policy) or operation.name in (*STANDARD, METADATA, *policy.bits):
        return ""
    if any(name in access_actions for name in operation.names):
        return ""
    return f"{handler}() needs the action {handler!r}, which the policy of {policy.label} does not have."


def reaches_mixin(kind: type) -> bool:
    """Whether each `setup` before `AccessMixin`'s calls `super()`. None is run, since it may need a database."""
    before = kind.__mro__[: kind.__mro__.index(AccessMixin)]
    codes = [getattr(unwrap(vars(each)["setup"]), "__code__", None) for each in before if "setup" in vars(each)]
    return all(code is not None and {"super", "setup"} <= set(code.co_names) for code in codes)
