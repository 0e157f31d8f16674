"""Finds misspelt attributes on a routed view, and misspelt keys and values in the real ones."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping
from types import FunctionType
from typing import Any

from django.core.checks import CheckMessage

from accesscontrol.exceptions import ConfigurationError
from accesscontrol.inspection.bytecode import names_used_by
from accesscontrol.inspection.checks.messages import RENAME, did_you_mean, error, warning
from accesscontrol.inspection.checks.spelling import nearest
from accesscontrol.inspection.permission_classes import classes_in, has_class
from accesscontrol.inspection.routed_views import Route, operations_of
from accesscontrol.policy import named_permissions
from accesscontrol.policy.registry import registry
from accesscontrol.policy.validation import problems
from accesscontrol.rest.exposure import crud_flags
from accesscontrol.rest.operations import STANDARD, operation_name
from accesscontrol.rest.permissions import HasAccess, IsExposed

_REST_ATTRIBUTES = ("exposed_by", "signed_ids", "crud_flags", "required_flags", "access_actions", "parent_url_kwarg")
_MIXIN_ATTRIBUTES = ("access_action", "access_view")
_SYNONYMS = {"exposed_to": "exposed_by", "expose_to": "exposed_by", "signed_identifiers": "signed_ids"}
#: People write an action where its operation is wanted.
_OPERATIONS = {"view": "retrieve", "add": "create", "change": "update"}


def check_names(route: Route) -> Iterator[CheckMessage]:
    """Report attributes that nothing reads, and that resemble one of ours in name and value (E013, W009)."""
    real = (*_REST_ATTRIBUTES, "permission_classes") if route.is_rest else _MIXIN_ATTRIBUTES
    for name, value in route.own_attributes.items():
        is_ours = name in (*_REST_ATTRIBUTES, *_MIXIN_ATTRIBUTES, "permission_classes")
        if name.startswith("_") or is_ours or hasattr(type(value), "__get__"):
            continue
        meant = _SYNONYMS.get(name) or nearest(name, real)
        if route.is_rest and name.lower() in ("permission", "permissions", "perms") and _is_permissions(value):
            meant = "permission_classes"
        # The first letters must agree, since `success_action` is near `access_action` too.
        if meant is None or meant[0] != name[0].lower():
            continue
        if not _has_shape(meant, value) or name in route.used_names or not route.is_about_access(value):
            continue
        message = f"Nothing reads {name!r} on this view.{did_you_mean(meant)}"
        if route.depth(meant) > route.depth(name):
            yield error("E013", message, RENAME, route.view_class)
        elif not all(each in list(classes_in(route.get(meant))) for each in classes_in(value)):
            # Beside the real attribute, it may be a helper.
            yield warning("W009", message, RENAME, route.view_class)


def check_methods(route: Route) -> Iterator[CheckMessage]:
    """Report a misspelt `get_permissions` method that mentions our permission classes (E013)."""
    for name, value in route.own_attributes.items() if route.is_rest else ():
        if type(value) is not FunctionType or name.startswith("_") or name in route.used_names:
            continue
        misspelt = nearest(name, ["get_permissions"]) or name == "get_permission_classes"
        not_overridden = misspelt and route.depth("get_permissions") > route.depth(name)
        if not_overridden and names_used_by(value) & {"HasAccess", "IsExposed"}:
            yield error("E013", f"Nothing calls {name}().{did_you_mean('get_permissions')}", RENAME, route.view_class)


def _is_permissions(value: object) -> bool:
    return any(hasattr(each, "has_permission") for each in classes_in(value))


def _has_shape(real: str, value: object) -> bool:
    """Whether the value is of the type that the attribute `real` takes."""
    if real == "permission_classes":
        return _is_permissions(value)
    if real in ("crud_flags", "required_flags"):
        return _is_flags(value) or (isinstance(value, Mapping) and any(map(_is_flags, value.values())))
    kinds: dict[str, Any] = {"signed_ids": bool, "access_actions": Mapping, "exposed_by": str | list | tuple | Mapping}
    return isinstance(value, kinds.get(real, str))


def _is_flags(value: object) -> bool:
    names = [value] if isinstance(value, str) else value
    return isinstance(names, list | tuple | set | Mapping) and all(name in crud_flags.FLAGS for name in names)


def check_keys(route: Route, routes: list[Route]) -> Iterator[CheckMessage]:
    """Report keys of a mapping such as `access_actions` that name no operation of the view (E013, W009).

    The operation that was meant would fall back to `"*"`, or to its default.
    """
    operations = operations_of(routes)
    for attribute in _mappings_in_force(route):
        mapping = route.get(attribute)
        if not isinstance(mapping, Mapping) or (attribute == "crud_flags" and not crud_flags.is_by_operation(mapping)):
            continue
        for key in mapping:
            if key in operations or (key == "*" and attribute != "access_actions"):
                continue
            meant = _OPERATIONS.get(key) or nearest(key, operations - set(mapping))
            message = f"{attribute} has the key {key!r}, which is no operation of this view.{did_you_mean(meant)}"
            hint = f"Use the name of a handler, such as {', '.join(STANDARD)}, or a lower-case HTTP method."
            # A method may be routed elsewhere, and a base class may map the actions of all its subclasses.
            if hasattr(route.view_class, str(key)):
                if str(key).startswith(("perform_", "get_")):
                    yield warning("W009", message, hint, route.view_class)
            elif _is_surely_wrong(route, attribute, key, meant):
                yield error("E013", message, hint, route.view_class)
            elif route.depth(attribute) <= 1 and not _handled_by_other_class(route, str(key)):
                yield warning("W009", message, hint, route.view_class)


def _is_surely_wrong(route: Route, attribute: str, key: object, meant: str | None) -> bool:
    """Whether a key that names no operation cannot be intended. In `access_actions` it may be for another view."""
    if attribute != "access_actions" or key == "*":
        return True
    return bool(meant) and not _handled_by_other_class(route, str(key))


def _handled_by_other_class(route: Route, key: str) -> bool:
    """Whether any class that shares the view's `access_actions` has a handler of this name."""
    kinds = [kind for kind in route.view_class.__mro__ if "access_actions" in vars(kind)][:1]
    for kind in kinds:
        kinds += kind.__subclasses__()
    return any(hasattr(kind, key) for kind in kinds)


def _mappings_in_force(route: Route) -> list[str]:
    """The mappings that our classes will read on this route."""
    guarded, exposed = has_class(route.permissions, HasAccess), has_class(route.permissions, IsExposed)
    names = ["access_actions"] * guarded + ["exposed_by"] * exposed
    uses_our_classes = guarded or exposed
    if uses_our_classes and (route.get("signed_ids") or route.get("crud_flags") is not None):
        names += ["crud_flags", "required_flags"]
    return names


def check_values(route: Route) -> Iterator[CheckMessage]:
    """Report the values of view attributes that would raise during a request, such as an unknown action (E013)."""
    for attribute, test, value in _values(route):
        try:
            test(value)
        except (ConfigurationError, TypeError) as fault:
            yield error("E013", f"{attribute} cannot hold {value!r}. {fault}", "Correct the value.", route.view_class)


def _values(route: Route) -> Iterator[tuple[str, Callable[[Any], object], Any]]:
    """Each value to test, as (attribute, function that raises if the value is invalid, value)."""
    policy = None if route.model is None else registry.find(route.model)
    bit = str if policy is None or problems(policy) else policy.bit
    for attribute, test in [
        ("access_action", bit),
        ("access_view", named_permissions.require_declared),
    ] * route.has_mixin:
        if route.get(attribute) is not None:
            yield attribute, test, route.get(attribute)
    for attribute in _mappings_in_force(route):
        if (declared := route.get(attribute)) is None or attribute == "exposed_by":
            continue
        if attribute == "crud_flags" and not crud_flags.is_by_operation(declared):
            yield attribute, crud_flags.parse, declared
        elif not isinstance(declared, Mapping):
            yield attribute, _not_a_dict, declared
        elif attribute != "access_actions":
            yield from ((attribute, crud_flags.parse, value) for value in declared.values())
        else:
            # An inherited entry may be for a handler, and a model, of another subclass.
            handlers = route.actions.values()
            routed = {*route.actions, *handlers, *(operation_name(route.view_class, each) for each in handlers)} or {
                key for key in declared if hasattr(route.view_class, key)
            }
            yield from ((attribute, bit, declared[key]) for key in declared if key in routed)


def _not_a_dict(value: object) -> None:
    raise ConfigurationError("It takes a dict by operation.")


def check_parent_argument(routes: list[Route]) -> Iterator[CheckMessage]:
    """Warn of a `parent_url_kwarg` that no URL of the view has, so that no parent's id is ever required (W009)."""
    signed = [route for route in routes if route.get("signed_ids")]
    for name in {route.get("parent_url_kwarg") for route in signed if isinstance(route.get("parent_url_kwarg"), str)}:
        arguments = {each for route in routes for each in re.findall(r"<(?:\w+:)?(\w+)>", route.url)}
        if name not in arguments:
            message = f"parent_url_kwarg is {name!r}, which no URL of this view has."
            hint = "Name the argument that holds the parent, or set it to None."
            yield warning("W009", message + did_you_mean(nearest(name, arguments)), hint, routes[0].view_class)
