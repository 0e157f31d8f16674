"""The permission classes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import wraps
from types import ModuleType
from typing import Any

from django.utils.translation import gettext as _
from rest_framework.exceptions import APIException, PermissionDenied
from rest_framework.permissions import AND, NOT, OR, BasePermission, BasePermissionMetaclass

from accesscontrol.enforcement.wrapping import first_time, was_done
from accesscontrol.exceptions import ConfigurationError
from accesscontrol.rest import errors
from accesscontrol.rest.exposure.actors import actors_of, is_exposed
from accesscontrol.rest.operations import METADATA, operation_of


class _AskedFirst(BasePermissionMetaclass):
    """Turns `Other | HasAccess` around. DRF would stop at a class that only judges rows, and list everything."""

    def __ror__(cls, other: Any) -> Any:
        return cls.__or__(other)


class HasAccess(BasePermission, metaclass=_AskedFirst):
    """Guards a generic view or viewset by its model's policy: rows, fields, relations, filters and writes."""

    def has_permission(self, request: Any, view: Any) -> bool:
        if getattr(view, "swagger_fake_view", False):
            return True
        first_time(view, f"asked {request.method}")
        _steps().keep_private(view, request)
        if getattr(view, "_ignore_model_permissions", False):
            # DRF's mark on a router's root, which lists routes and has no rows.
            if not getattr(request.user, "is_authenticated", False):
                raise errors.authentication_required()
        elif _is_needed(request, view):
            try:
                _steps().checks_of(view, request).guarded().enter(request)
            except APIException:
                # Exposure answers before the policy, in whichever order the classes are listed.
                if any(_is_closed(permission, request, view) for permission in view.get_permissions()):
                    view.permission_denied(request)
                raise
        else:
            _steps().log_skipped(view, request, "Policy")
        return True

    def has_object_permission(self, request: Any, view: Any, obj: Any) -> bool:
        if _is_needed(request, view):
            _steps().checks_of(view, request).guarded().check_row(request, obj)
        return True


class IsExposed(BasePermission):
    """Lets a caller reach an operation only if the view's `exposed_by` names one of their actors, or a public one."""

    def has_permission(self, request: Any, view: Any) -> bool:
        operation = None if getattr(view, "swagger_fake_view", False) else operation_of(view, request)
        if operation is None or operation.name == METADATA:
            return True
        checks = _steps().checks_of(view, request)
        if is_exposed(checks.access, actors_of(operation) or ()):
            checks.exposed = True
            return True
        if checks.access.principal.signed_in:
            checks.unexposed = errors.coded(PermissionDenied, "ACCESS_DENIED", _("This operation is not open to you."))
        else:
            checks.unexposed = errors.authentication_required()
        return False


def _steps() -> ModuleType:
    # Imported late: as a default permission class, this module is loaded while DRF's views still are.
    from accesscontrol.rest import request_checks

    return request_checks


def _never_skipping(either: Callable[..., Any]) -> Callable[..., Any]:
    """Extend DRF's `|`, which stops at the first side that says yes, for combinations that contain our classes.

    A class that only judges rows says yes to every list. `HasAccess` would then never hear of the request, so no
    method of its own can close this. Combinations without our classes are left as they are.
    """

    @wraps(either)
    def has_permission(self: Any, request: Any, view: Any) -> Any:
        allowed = either(self, request, view)
        if not allowed or getattr(view, "swagger_fake_view", False):
            return allowed
        for part in parts_of(self):
            if isinstance(part, HasAccess) and not was_done(view, f"asked {request.method}"):
                # A subclass may say no without arming the guard, and the other side has said yes all the same.
                if not part.has_permission(request, view):
                    HasAccess.has_permission(part, request, view)
            elif isinstance(part, IsExposed) and not was_done(view, "private"):
                _steps().keep_private(view, request)
                _steps().log_skipped(view, request, "Exposure")
        return allowed

    return has_permission


OR.has_permission = _never_skipping(OR.has_permission)  # type: ignore[method-assign]  # DRF has no hook for it


def _is_needed(request: Any, view: Any) -> bool:
    """False when another class, joined with `|`, lets the caller in whatever the policy says."""
    if getattr(view, "swagger_fake_view", False):
        return False
    ours = [permission for permission in view.get_permissions() if _involves(permission)]
    return not ours or not all(_passes_without(permission, request, view) for permission in ours)


def operands(permission: Any) -> list[Any]:
    """What a permission made with `|`, `&` or `~` is made of."""
    names = ("op1", "op2") if isinstance(permission, AND | OR) else ("op1",) if isinstance(permission, NOT) else ()
    return [getattr(permission, name) for name in names]


def parts_of(permission: Any) -> Iterator[Any]:
    """The single permissions in a combination, at any depth."""
    if not (inside := operands(permission)):
        yield permission
    for operand in inside:
        yield from parts_of(operand)


def _involves(permission: Any) -> bool:
    inside = [_involves(operand) for operand in operands(permission)]
    if isinstance(permission, NOT) and any(inside):
        raise ConfigurationError("~HasAccess would open exactly what the policy denies.")
    return any(inside) or isinstance(permission, HasAccess)


def _asks_exposure(permission: Any) -> bool:
    return any(isinstance(part, IsExposed) for part in parts_of(permission))


def _is_closed(permission: Any, request: Any, view: Any) -> bool:
    """Whether a part that has to hold beside the policy refuses for want of exposure."""
    if not _involves(permission):
        return _asks_exposure(permission) and not permission.has_permission(request, view)
    sides = [side for side in operands(permission) if isinstance(permission, AND) or _involves(side)]
    return any(_is_closed(side, request, view) for side in sides)


def _passes_without(permission: Any, request: Any, view: Any) -> bool:
    if isinstance(permission, AND | OR):
        sides = (_passes_without(side, request, view) for side in operands(permission))
        return all(sides) if isinstance(permission, AND) else any(sides)
    # A class that judges row by row says nothing about a list, so it cannot stand in for the policy.
    return not _judges_rows(permission) and bool(permission.has_permission(request, view))


def _judges_rows(permission: Any) -> bool:
    plain = BasePermission.has_object_permission
    return any(type(part).has_object_permission is not plain for part in parts_of(permission))
