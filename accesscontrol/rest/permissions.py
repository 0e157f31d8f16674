"""The DRF permission classes `HasAccess` and `IsExposed`, and how they combine with others by `|` and `&`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from types import ModuleType
from typing import TYPE_CHECKING, Any

from asgiref.sync import async_to_sync, iscoroutinefunction
from django.utils.translation import gettext as _
from rest_framework.exceptions import APIException, PermissionDenied
from rest_framework.permissions import AND, NOT, OR, BasePermission, BasePermissionMetaclass
from rest_framework.request import Request

from accesscontrol.enforcement.wrapping import first_time, was_done
from accesscontrol.exceptions import ConfigurationError
from accesscontrol.internals.hooks import intercept
from accesscontrol.rest import errors
from accesscontrol.rest.exposure.actors import actors_of, is_exposed
from accesscontrol.rest.operations import METADATA, operation_of

if TYPE_CHECKING:
    from rest_framework.views import APIView


class _FirstInOr(BasePermissionMetaclass):
    """Turns `Other | HasAccess` around. DRF would stop at a class that only checks objects, and list everything."""

    def __ror__(cls, other: Any) -> Any:
        return cls.__or__(other)


class HasAccess(BasePermission, metaclass=_FirstInOr):
    """Guards a view by its model's policy: rows, fields, relations, filters and writes."""

    def has_permission(self, request: Request, view: APIView) -> bool:
        if getattr(view, "swagger_fake_view", False):
            return True
        first_time(view, f"asked {request.method}")
        _request_checks().keep_private(view, request)
        if getattr(view, "_ignore_model_permissions", False):
            # DRF's mark on a router's root, which lists routes and has no rows.
            if not getattr(request.user, "is_authenticated", False):
                errors.answer_as_one_error(view)
                raise errors.authentication_required()
        elif _policy_applies(request, view):
            try:
                _request_checks().checks_of(view, request).ensure_guard().check_model(request)
            except APIException:
                # A refusal by IsExposed comes before the policy's, in whichever order the classes are listed.
                if any(_refuses_as_unexposed(permission, request, view) for permission in view.get_permissions()):
                    view.permission_denied(request)
                raise
        else:
            _request_checks().log_skipped(view, request, "Policy")
        return True

    def has_object_permission(self, request: Request, view: APIView, obj: Any) -> bool:
        if _policy_applies(request, view):
            _request_checks().checks_of(view, request).ensure_guard().check_row(request, obj)
        return True


class IsExposed(BasePermission):
    """Lets a caller reach an operation only if the view's `exposed_by` names one of their actors, or a public one."""

    def has_permission(self, request: Request, view: APIView) -> bool:
        operation = None if getattr(view, "swagger_fake_view", False) else operation_of(view, request)
        if operation is None or operation.name == METADATA:
            return True
        checks = _request_checks().checks_of(view, request)
        if is_exposed(checks.access, actors_of(operation) or ()):
            checks.exposed = True
            return True
        if checks.access.principal.signed_in:
            checks.exposure_refusal = errors.coded(
                PermissionDenied, "ACCESS_DENIED", _("This operation is not open to you.")
            )
        else:
            checks.exposure_refusal = errors.authentication_required()
        return False


def _request_checks() -> ModuleType:
    # Imported late: as a default permission class, this module is loaded while DRF's views still are.
    from accesscontrol.rest import request_checks

    return request_checks


def never_skipping(original: Callable[..., Any], either: OR, request: Request, view: APIView) -> Any:
    """Extend DRF's `|`, which stops at the first side that says yes, for combinations that contain our classes.

    A class that only checks objects says yes to every list. `HasAccess` would then never hear of the request, so no
    method of its own can close this. Combinations without our classes are left as they are.
    """
    allowed = original(either, request, view)
    if not allowed or getattr(view, "swagger_fake_view", False):
        return allowed
    for part in parts_of(either):
        if isinstance(part, HasAccess) and not was_done(view, f"asked {request.method}"):
            # A subclass may say no without installing the guard, and the other side has said yes all the same.
            if not _admits(part, request, view):
                HasAccess.has_permission(part, request, view)
        elif isinstance(part, IsExposed) and not was_done(view, "private"):
            _request_checks().keep_private(view, request)
            _request_checks().log_skipped(view, request, "Exposure")
    return allowed


intercept(OR, "has_permission", never_skipping)


def _policy_applies(request: Request, view: APIView) -> bool:
    """False when another class, joined with `|`, lets the caller in whatever the policy says."""
    if getattr(view, "swagger_fake_view", False):
        return False
    ours = [permission for permission in view.get_permissions() if _contains_has_access(permission)]
    return not ours or not all(_passes_without_policy(permission, request, view) for permission in ours)


def operands(permission: object) -> list[Any]:
    """The operands of a permission that was made with `|`, `&` or `~`. Empty for a single permission."""
    if not isinstance(permission, AND | OR | NOT):
        return []
    names = ("op1", "op2") if isinstance(permission, AND | OR) else ("op1",)
    return [getattr(permission, name) for name in names]


def parts_of(permission: object) -> Iterator[Any]:
    """The single permissions in a combination, at any depth."""
    if not (inside := operands(permission)):
        yield permission
    for operand in inside:
        yield from parts_of(operand)


def _contains_has_access(permission: object) -> bool:
    inside = [_contains_has_access(operand) for operand in operands(permission)]
    if isinstance(permission, NOT) and any(inside):
        raise ConfigurationError("~HasAccess would open exactly what the policy denies.")
    return any(inside) or isinstance(permission, HasAccess)


def _contains_is_exposed(permission: object) -> bool:
    return any(isinstance(part, IsExposed) for part in parts_of(permission))


def _refuses_as_unexposed(permission: Any, request: Request, view: APIView) -> bool:
    """Whether a part of the combination that has to hold beside `HasAccess` contains `IsExposed`, and says no."""
    if not _contains_has_access(permission):
        return _contains_is_exposed(permission) and not _admits(permission, request, view)
    sides = [side for side in operands(permission) if isinstance(permission, AND) or _contains_has_access(side)]
    return any(_refuses_as_unexposed(side, request, view) for side in sides)


def _passes_without_policy(permission: Any, request: Request, view: APIView) -> bool:
    """Whether the combination would let the caller in if `HasAccess` said no."""
    if isinstance(permission, AND | OR):
        sides = (_passes_without_policy(side, request, view) for side in operands(permission))
        return all(sides) if isinstance(permission, AND) else any(sides)
    # A class that checks row by row says nothing about a list, so it cannot stand in for the policy.
    return not _checks_objects(permission) and _admits(permission, request, view)


def _admits(permission: Any, request: Request, view: APIView) -> bool:
    """In an async view, `has_permission` may be async, and what it returns would then always count as yes."""
    ask = permission.has_permission
    return bool((async_to_sync(ask) if iscoroutinefunction(ask) else ask)(request, view))


def _checks_objects(permission: object) -> bool:
    plain = BasePermission.has_object_permission
    return any(type(part).has_object_permission is not plain for part in parts_of(permission))
