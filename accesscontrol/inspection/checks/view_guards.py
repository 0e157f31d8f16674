"""Finds views whose guard is missing, out of place or combined wrongly, although they declare things for it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from types import FunctionType
from typing import Any

from django.contrib.auth import mixins
from django.core.checks import CheckMessage
from rest_framework.settings import api_settings
from rest_framework.viewsets import ModelViewSet

from accesscontrol.inspection.checks.messages import error, warning
from accesscontrol.inspection.permission_classes import flaw_in, has_class
from accesscontrol.inspection.routed_views import Route, operations_of, reaches_mixin
from accesscontrol.inspection.urlconf import layers_of
from accesscontrol.rest.exposure.actors import mark_of
from accesscontrol.rest.permissions import HasAccess, IsExposed
from accesscontrol.views import AccessMixin

#: The permission classes that read each attribute. `AccessMixin` reads those that have none.
_READERS: dict[str, tuple[type, ...]] = {
    "exposed_by": (IsExposed,),
    "signed_ids": (HasAccess, IsExposed),
    "crud_flags": (HasAccess, IsExposed),
    "required_flags": (HasAccess, IsExposed),
    "access_actions": (HasAccess,),
    "access_action": (),
    "access_view": (),
}
_DEFAULTS = ("rest_framework.views", "accesscontrol.views")
_COMBINE = "Put the row-level rule in the policy, as in granted() | where(owner=me), and drop its class."


def check_default_permissions() -> Iterator[CheckMessage]:
    if flaw := flaw_in(list(api_settings.DEFAULT_PERMISSION_CLASSES)):
        yield error("E015", f"In DEFAULT_PERMISSION_CLASSES, {flaw}", _COMBINE)


def check_combination(route: Route) -> Iterator[CheckMessage]:
    if route.permissions != list(api_settings.DEFAULT_PERMISSION_CLASSES) and (flaw := flaw_in(route.permissions)):
        where = (
            f" of {min(route.actions.values())}()" if route.actions and not route.depth("permission_classes") else ""
        )
        yield error("E015", f"In permission_classes{where}, {flaw}", _COMBINE, route.kind)


def check_readers(route: Route, routes: list[Route]) -> Iterator[CheckMessage]:
    for name, readers in _READERS.items():
        value = route.get(name)
        unset = value is None or value is False or (not value and name not in ("exposed_by", "crud_flags"))
        if unset or name in route.used or (name == "required_flags" and not isinstance(value, Mapping)):
            continue
        if route.may_use(*readers) if readers else route.has_mixin:
            if name == "required_flags" and not {"signed_ids", "crud_flags"} & _declared(route):
                message = "required_flags does nothing without signed_ids or crud_flags, since every flag is then held."
                yield error("E014", message, "Set one of them.", route.kind)
            continue
        needed = readers[0].__name__ if readers else "accesscontrol.AccessMixin"
        message, hint = f"{name} does nothing without {needed}.", f"Add {needed}, or set {name} to None."
        if route.is_rest != bool(readers):
            hint = f"It is for {'DRF views' if readers else 'the generic views of Django'}. See the documentation."
        if route.is_rest and readers:
            # A subclass or one route may have dropped the guard on purpose, and kept the attribute.
            dropped = route.depth("permission_classes") < route.depth(name)
            shared = route.depth(name) > 0 and any(each.may_use(*readers) for each in routes)
            if not dropped and not shared:
                yield error("E014", message, hint, route.kind)
            elif (dropped and has_class(route.permissions, HasAccess)) or _names_handler(route, name):
                yield warning("W010", f"On {route.url}, {message}", hint, route.kind)
        elif route.concerns_us(value):
            yield error("E014", message, hint, route.kind)
        else:
            yield warning("W010", message, hint, route.kind)


def _names_handler(route: Route, name: str) -> bool:
    """The view's own mapping has an entry for a handler of this route."""
    value = route.get(name)
    return isinstance(value, Mapping) and route.depth(name) == 1 and not set(route.actions.values()).isdisjoint(value)


def _declared(route: Route) -> set[str]:
    """The attributes that are set to something, or that are computed."""
    names = [name for name in _READERS if hasattr(route.kind, name) or name in route.used]
    return {name for name in names if route.get(name) is not False}


def check_marks(route: Route, routes: list[Route]) -> Iterator[CheckMessage]:
    """`@exposed_by` counts on a handler, and under `IsExposed`."""
    operations = operations_of(routes)
    for name, value in route.own_attributes.items():
        if type(value) is not FunctionType or mark_of(value) is None:
            continue
        if name not in operations and hasattr(ModelViewSet, name):
            message = f"@exposed_by does nothing on {name}(), which is not a handler."
            yield error("E014", message, "Put it on the handler that calls it, such as create().", route.kind)
        elif name in (route.actions.values() or operations) and not route.may_use(IsExposed):
            message, hint = f"@exposed_by on {name}() does nothing without IsExposed.", "Add it to permission_classes."
            dropped = route.is_rest and 0 < route.depth("permission_classes") < route.depth(name)
            yield warning("W010", message, hint, route.kind) if dropped else error("E014", message, hint, route.kind)


def check_bases(route: Route) -> Iterator[CheckMessage]:
    kind, ours = route.kind, (HasAccess, IsExposed)
    if issubclass(kind, ours) and not route.may_use(*ours):
        yield error("E014", "A permission class does nothing among the bases.", "Put it in permission_classes.", kind)
    if not route.is_rest and has_class(route.get("permission_classes"), *ours):
        yield error("E014", "permission_classes does nothing outside DRF.", "Use accesscontrol.AccessMixin.", kind)
    if issubclass(kind, AccessMixin) and not route.has_mixin and not route.may_use(HasAccess):
        yield error("E014", "AccessMixin does nothing on a viewset.", "Put HasAccess in permission_classes.", kind)
    if route.has_mixin and route.is_rest and not route.may_use(HasAccess):
        yield error("E014", "AccessMixin cannot guard a DRF view.", "Put HasAccess in permission_classes.", kind)
    if mixins.AccessMixin in kind.__bases__ and "dispatch" not in vars(kind):
        message = "This is Django's AccessMixin, which checks nothing by itself."
        yield warning("W010", message, "Import AccessMixin from accesscontrol.", kind)
    if route.has_mixin and not reaches_mixin(kind):
        message = "Its setup() does not call super(), so AccessMixin may never start."
        yield warning("W010", message, "Call super().setup().", kind)
    for name in ("permission_classes", "access_action", "access_view"):
        # What Django, DRF and we set are defaults, which hide a mixin that comes after them.
        owners = [each for each in kind.__mro__ if name in vars(each)]
        if name in route.arguments or not owners or not owners[0].__module__.startswith(_DEFAULTS):
            continue
        for later in owners[1:]:
            value = vars(later)[name]
            if has_class(value, *ours) or (name != "permission_classes" and value is not None):
                if value != route.get(name):
                    message = f"{later.__name__}.{name} is ignored, since {owners[0].__name__} comes before it."
                    yield error("E014", message, f"Put {later.__name__} first among the bases.", kind)
                break


def check_function(url: str, callback: Any) -> Iterator[CheckMessage]:
    """Decorators that have set an attribute on a function, where nothing looks for it."""
    if type(callback) is not FunctionType:
        return
    if mark_of(callback) is not None and not any(hasattr(each, "cls") for each in layers_of(callback)):
        yield error("E014", f"On {url}, @exposed_by does nothing outside DRF.", "Use @api_view, with IsExposed.")
    if has_class(getattr(callback, "permission_classes", None), HasAccess, IsExposed):
        yield error("E014", f"On {url}, @permission_classes does nothing.", "Put it below @api_view.")
