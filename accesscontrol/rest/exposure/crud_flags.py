"""CRUD flags: whether the rows that a view returns may be updated, deleted or created.

A view declares them in `crud_flags`. They narrow the policy, and never widen it.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from django.utils.translation import gettext as _
from rest_framework import exceptions
from rest_framework.permissions import SAFE_METHODS

from accesscontrol.exceptions import PERMISSION_DENIED, ConfigurationError, unknown
from accesscontrol.rest import errors
from accesscontrol.rest.operations import Operation

FLAGS = ("create", "update", "delete")
_BY_ACTION = {"change": ["update"], "delete": ["delete"]}


def parse(given: Any) -> list[str]:
    """The flags in a name, a list of names, or a dict of names to booleans."""
    names = [given] if isinstance(given, str) else list(given)
    if isinstance(given, Mapping):
        names = [name for name in names if given[name]]
    for name in names:
        if name not in FLAGS:
            raise ConfigurationError(unknown("CRUD flag", name, FLAGS))
    return sorted(names)


def is_by_operation(declared: object) -> bool:
    """Whether a view's `crud_flags` is a dict of operations to flags, rather than one set of flags for all."""
    return isinstance(declared, Mapping) and not all(isinstance(value, bool) for value in declared.values())


def produced_by(operation: Operation) -> list[str]:
    """The flags of the rows that this operation returns. A view without `crud_flags` narrows nothing."""
    declared: Any = getattr(operation.view, "crud_flags", None)
    if declared is None:
        return list(FLAGS)
    return parse(operation.entry("crud_flags", declared, ()) if is_by_operation(declared) else declared)


def needed_by(operation: Operation) -> list[str]:
    """The flags of which the operation's row, or the parent in its URL, must have one."""
    declared = operation.entry("required_flags", getattr(operation.view, "required_flags", {}))
    if declared is not None:
        return parse(declared)
    if operation.method in SAFE_METHODS:
        return []
    return ["delete"] if operation.name == "destroy" else ["update"]


def require(needed: list[str], held: list[str]) -> None:
    """Raise DRF's `PermissionDenied` unless one of the `needed` flags is held, or none is needed."""
    if needed and not set(needed) & set(held):
        message = _("The operation that this came from does not allow: %s.") % ", ".join(needed)
        raise errors.coded(exceptions.PermissionDenied, PERMISSION_DENIED, message, missing=needed)


def check_own(operation: Operation, identified: bool) -> None:
    """Raise DRF's `PermissionDenied` unless the view's own `crud_flags` allow the operation.

    They apply to a create, and to any other request that is not `identified` by a signed id, which has its own flags.
    """
    declared: Any = getattr(operation.view, "crud_flags", None)
    if declared is None:
        return
    own = produced_by(operation)
    creates = operation.name == "create" or operation.declared_action == "add"
    if not identified and operation.name != "create":
        # Any of the view's operations may have produced the row.
        held = [flag for each in declared.values() for flag in parse(each)] if is_by_operation(declared) else own
        require(needed_by(operation) if operation.on_row or operation.changes else _needed_in_bulk(operation), held)
    if creates:
        require(["create"], own)


def _needed_in_bulk(operation: Operation) -> list[str]:
    """An operation on no row needs a flag if `required_flags` names it, or if it is mapped to a write."""
    if any(name in getattr(operation.view, "required_flags", {}) for name in operation.names):
        return needed_by(operation)
    return [] if operation.method in SAFE_METHODS else _BY_ACTION.get(operation.declared_action or "", [])
