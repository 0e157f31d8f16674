"""What a routed view declares, read from its class and from the arguments of `as_view()`."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from inspect import getattr_static, unwrap
from typing import Any

from django.db.models import Manager, Model, QuerySet
from rest_framework.views import APIView

from accesscontrol.inspection.permission_classes import classes_in, has_class
from accesscontrol.inspection.project_code import is_library, names_used_by, own_classes
from accesscontrol.inspection.urlconf import layers_of
from accesscontrol.policy import named_permissions
from accesscontrol.policy.registry import registry
from accesscontrol.rest.operations import STANDARD
from accesscontrol.rest.permissions import HasAccess, IsExposed
from accesscontrol.views import AccessMixin


@dataclass
class Route:
    """One URL of a view class. An extra action has a route, and so arguments, of its own."""

    url: str
    kind: type
    arguments: dict[str, Any]
    #: A viewset's HTTP methods to the names of its handlers.
    actions: dict[str, str]

    def get(self, name: str) -> Any:
        """A declared value. None where there is none, or where only a request could tell, as for a property."""
        value = self.arguments[name] if name in self.arguments else getattr_static(self.kind, name, None)
        return None if hasattr(type(value), "__get__") else value

    def depth(self, name: str) -> int:
        """How far from the route a name is declared: 0 in its arguments, 1 on its class, and more on a base."""
        places = [self.arguments, *map(vars, self.kind.__mro__)]
        return next((at for at, place in enumerate(places) if name in place), len(places))

    @property
    def is_rest(self) -> bool:
        return issubclass(self.kind, APIView)

    @property
    def has_mixin(self) -> bool:
        """`AccessMixin` is in force. A viewset never calls `setup`, where it starts."""
        return issubclass(self.kind, AccessMixin) and not self.actions

    @property
    def permissions(self) -> list[Any]:
        declared = self.get("permission_classes") if self.is_rest else None
        return list(declared) if isinstance(declared, list | tuple | set) else []

    def may_use(self, *kinds: type) -> bool:
        """One of these permission classes is declared, or the view's or another class's code could bring it in."""
        if not self.is_rest:
            return False
        computed = self.get("permission_classes") is None or "permission_classes" in self.used
        chooses = getattr_static(self.kind, "get_permissions") is not vars(APIView)["get_permissions"]
        unclear = any(not isinstance(each, type) for each in classes_in(self.permissions))
        named = any(kind.__name__ in self.used for kind in kinds)
        return computed or chooses or unclear or named or has_class(self.permissions, *kinds)

    @cached_property
    def used(self) -> set[str]:
        """The names that the project's own code for this view mentions, and so may read."""
        helpers = [*classes_in(self.permissions)]
        for name in ("filter_backends", "throttle_classes", "authentication_classes"):
            helpers += classes_in(self.get(name) or [])
        own = [each for each in (self.kind, *helpers) if not is_library(getattr(each, "__module__", ""))]
        return names_used_by(*own)

    @property
    def model(self) -> Any:
        rows, model = self.get("queryset"), self.get("model")
        if issubclass(type(rows), Manager | QuerySet):
            return rows.model
        return model if isinstance(model, type) and issubclass(model, Model) else None

    def concerns_us(self, value: Any) -> bool:
        """Whether an attribute with this value is about this library, rather than the project's own."""
        with_policy = self.model is not None and registry.find(self.model) is not None
        guarded = self.has_mixin or has_class([self.permissions, value], HasAccess, IsExposed)
        return with_policy or guarded or (isinstance(value, str) and value in named_permissions.labels)

    @property
    def own_attributes(self) -> dict[str, Any]:
        return {name: value for kind in reversed(own_classes(self.kind)) for name, value in vars(kind).items()}


def by_class(urls: list[tuple[str, Any]]) -> dict[type, list[Route]]:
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
    """The names by which a mapping on the view can mean one of its operations."""
    names = {*STANDARD, *APIView.http_method_names, *(name for route in routes for name in route.actions.values())}
    for value in routes[0].own_attributes.values():
        if callable(value) and isinstance(mapping := getattr_static(value, "mapping", None), dict):
            names.update(mapping.values())
    return names


def reaches_mixin(kind: type) -> bool:
    """Whether `setup` gets to `AccessMixin`. Told from the code, since running it may need a database."""
    before = kind.__mro__[: kind.__mro__.index(AccessMixin)]
    codes = [getattr(unwrap(vars(each)["setup"]), "__code__", None) for each in before if "setup" in vars(each)]
    return all(code is not None and {"super", "setup"} <= set(code.co_names) for code in codes)
