"""Finds views that are configured for a permission class or mixin that is missing, misplaced or combined wrongly."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from inspect import getattr_static
from types import FunctionType

from django.contrib.auth import mixins
from django.core.checks import CheckMessage
from rest_framework.generics import GenericAPIView
from rest_framework.settings import api_settings
from rest_framework.viewsets import ModelViewSet

from accesscontrol.inspection.checks.messages import error, warning
from accesscontrol.inspection.permission_classes import flaw_in, has_class
from accesscontrol.inspection.routed_views import Route, missing_action, operations_of, reaches_mixin
from accesscontrol.inspection.urlconf import layers_of
from accesscontrol.rest.exposure.actors import mark_of
from accesscontrol.rest.field_sources import model_of
from accesscontrol.rest.permissions import HasAccess, IsExposed
from accesscontrol.views import AccessMixin

#: The permission classes that read each attribute. `AccessMixin` reads those for which none is listed.
_READ_BY: dict[str, tuple[type, ...]] = {
    "exposed_by": (IsExposed,),
    "signed_ids": (HasAccess, IsExposed),
    "crud_flags": (HasAccess, IsExposed),
    "required_flags": (HasAccess, IsExposed),
    "access_actions": (HasAccess,),
    "access_action": (),
    "access_view": (),
}
_MODULES_WITH_DEFAULTS = ("rest_framework.views", "accesscontrol.views")
_COMBINATION_HINT = "Put the row-level rule in the policy, as in granted() | where(owner=me), and drop its class."


def check_default_permissions() -> Iterator[CheckMessage]:
    """Report `HasAccess` negated or combined wrongly in DRF's `DEFAULT_PERMISSION_CLASSES` (E015)."""
    if flaw := flaw_in(list(api_settings.DEFAULT_PERMISSION_CLASSES)):
        yield error("E015", f"In DEFAULT_PERMISSION_CLASSES, {flaw}", _COMBINATION_HINT)


def check_combination(route: Route) -> Iterator[CheckMessage]:
    """Report `HasAccess` negated or combined wrongly in the route's own `permission_classes` (E015)."""
    if route.permissions != list(api_settings.DEFAULT_PERMISSION_CLASSES) and (flaw := flaw_in(route.permissions)):
        where = (
            f" of {min(route.actions.values())}()" if route.actions and not route.depth("permission_classes") else ""
        )
        yield error("E015", f"In permission_classes{where}, {flaw}", _COMBINATION_HINT, route.view_class)


def check_extra_actions(route: Route) -> Iterator[CheckMessage]:
    """Report a viewset's handler under `HasAccess` for which the policy has no action, so that it raises (E018)."""
    declared = route.get("access_actions")
    # The audit finds the rest, since it runs the view's own methods.
    computed = route.chooses_permissions or (declared is None and hasattr(route.view_class, "access_actions"))
    if computed or not has_class(route.permissions, HasAccess) or not isinstance(declared or {}, Mapping):
        return
    model = route.model or model_of(getattr_static(route.view_class, "serializer_class", None))
    for method, name in route.actions.items():
        # DRF copies the handler of GET to HEAD on the first request.
        if method == "head" and "get" in route.actions:
            continue
        if flaw := missing_action(route.view_class, name, method, declared or {}, model):
            hint = f"Add it to the policy's actions, or name another, as in access_actions = {{{name!r}: 'change'}}."
            yield error("E018", flaw, hint, route.view_class)


def check_unread_attributes(route: Route, routes: list[Route]) -> Iterator[CheckMessage]:
    """Report attributes such as `exposed_by` on a view that lacks the class which reads them (E014, W010)."""
    for name, readers in _READ_BY.items():
        value = route.get(name)
        if _is_unset(name, value) or name in route.used_names:
            continue
        if name == "required_flags" and not isinstance(value, Mapping):
            continue
        has_reader = route.may_use(*readers) if readers else route.has_mixin
        if has_reader:
            if name == "required_flags" and not {"signed_ids", "crud_flags"} & _attributes_set(route):
                message = "required_flags does nothing without signed_ids or crud_flags, since every flag is then held."
                yield error("E014", message, "Set one of them.", route.view_class)
            if name == "access_actions" and _checks_no_row(route):
                message = "access_actions does nothing in a view that is not generic, unless its code checks a row."
                yield warning("W010", message, "Call self.check_object_permissions(request, row).", route.view_class)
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
                yield error("E014", message, hint, route.view_class)
            elif (dropped and has_class(route.permissions, HasAccess)) or _names_handler(route, name):
                yield warning("W010", f"On {route.url}, {message}", hint, route.view_class)
        elif route.is_about_access(value):
            yield error("E014", message, hint, route.view_class)
        else:
            yield warning("W010", message, hint, route.view_class)


def _checks_no_row(route: Route) -> bool:
    return not issubclass(route.view_class, GenericAPIView) and "check_object_permissions" not in route.used_names


def _is_unset(name: str, value: object) -> bool:
    if value is None or value is False:
        return True
    # For these two, an empty value is a setting too.
    return not value and name not in ("exposed_by", "crud_flags")


def _names_handler(route: Route, name: str) -> bool:
    """Whether the attribute is a mapping on the view's own class, with an entry for a handler of this route."""
    value = route.get(name)
    return isinstance(value, Mapping) and route.depth(name) == 1 and not set(route.actions.values()).isdisjoint(value)


def _attributes_set(route: Route) -> set[str]:
    """Which of our attributes the view has or its code mentions, except for those set to False."""
    names = [name for name in _READ_BY if hasattr(route.view_class, name) or name in route.used_names]
    return {name for name in names if route.get(name) is not False}


def check_exposed_by_decorators(route: Route, routes: list[Route]) -> Iterator[CheckMessage]:
    """Report `@exposed_by` on a method that is not a handler, or on a view without `IsExposed` (E014, W010)."""
    operations = operations_of(routes)
    for name, value in route.own_attributes.items():
        if type(value) is not FunctionType or mark_of(value) is None:
            continue
        if name not in operations and hasattr(ModelViewSet, name):
            message = f"@exposed_by does nothing on {name}(), which is not a handler."
            yield error("E014", message, "Put it on the handler that calls it, such as create().", route.view_class)
        elif name in (route.actions.values() or operations) and not route.may_use(IsExposed):
            message, hint = f"@exposed_by on {name}() does nothing without IsExposed.", "Add it to permission_classes."
            dropped = route.is_rest and 0 < route.depth("permission_classes") < route.depth(name)
            yield (
                warning("W010", message, hint, route.view_class)
                if dropped
                else error("E014", message, hint, route.view_class)
            )


def check_bases(route: Route) -> Iterator[CheckMessage]:
    """Report base classes that have no effect: on the wrong kind of view, or in the wrong order (E014, W010)."""
    kind, ours = route.view_class, (HasAccess, IsExposed)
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
        # The defaults on DRF's classes and on ours override the value of a mixin that comes after them.
        owners = [each for each in kind.__mro__ if name in vars(each)]
        if name in route.arguments or not owners or not owners[0].__module__.startswith(_MODULES_WITH_DEFAULTS):
            continue
        for later in owners[1:]:
            value = vars(later)[name]
            if has_class(value, *ours) or (name != "permission_classes" and value is not None):
                if value != route.get(name):
                    message = f"{later.__name__}.{name} is ignored, since {owners[0].__name__} comes before it."
                    yield error("E014", message, f"Put {later.__name__} first among the bases.", kind)
                break


def check_function(url: str, callback: object) -> Iterator[CheckMessage]:
    """Report `@exposed_by` or `@permission_classes` on a view function where nothing reads it (E014)."""
    if type(callback) is not FunctionType:
        return
    if mark_of(callback) is not None and not any(hasattr(each, "cls") for each in layers_of(callback)):
        yield error("E014", f"On {url}, @exposed_by does nothing outside DRF.", "Use @api_view, with IsExposed.")
    if has_class(getattr(callback, "permission_classes", None), HasAccess, IsExposed):
        yield error("E014", f"On {url}, @permission_classes does nothing.", "Put it below @api_view.")
