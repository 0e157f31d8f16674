"""Reads `permission_classes` as it is declared, without making an instance of any class."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from rest_framework.permissions import AND, NOT, OR, BasePermission

from accesscontrol.rest.permissions import HasAccess


def _operator(entry: Any) -> Any:
    return getattr(entry, "operator_class", None)


def _operands(entry: Any) -> list[Any]:
    return [getattr(entry, name) for name in ("op1_class", "op2_class") if _operator(entry) and hasattr(entry, name)]


def classes_in(declared: Any) -> Iterator[Any]:
    """The single entries in a list of permission classes, or in a combination."""
    inside = list(declared) if type(declared) in (list, tuple, set) else _operands(declared)
    if not inside and type(declared) not in (list, tuple, set):
        yield declared
    for each in inside:
        yield from classes_in(each)


def has_class(declared: Any, *kinds: type) -> bool:
    return any(isinstance(each, type) and issubclass(each, kinds) for each in classes_in(declared))


def _judging_rows(entry: Any) -> list[Any]:
    plain = BasePermission.has_object_permission
    return [each for each in classes_in(entry) if getattr(each, "has_object_permission", plain) is not plain]


def _without_asking(entry: Any) -> tuple[bool, list[Any], bool]:
    """What DRF can answer before it gets to `HasAccess`.

    That is: whether it can say yes, the row-level classes that a yes may rest on, and whether it can say no.
    """
    if not has_class(entry, HasAccess):
        return True, _judging_rows(entry), True
    if _operator(entry) not in (AND, OR):
        return False, [], False
    (yes, rows, no), (then_yes, then_rows, then_no) = map(_without_asking, _operands(entry))
    if _operator(entry) is AND:
        return yes and then_yes, rows + then_rows if yes and then_yes else [], no or (yes and then_no)
    return yes or (no and then_yes), rows + (then_rows if no else []), no and then_no


def _is_negated(entry: Any) -> bool:
    return (_operator(entry) is NOT and has_class(entry, HasAccess)) or any(map(_is_negated, _operands(entry)))


def flaw_in(declared: list[Any]) -> str | None:
    """What is wrong with the way in which `HasAccess` is combined with other classes, if anything."""
    if any(map(_is_negated, declared)):
        return "~HasAccess would open exactly what the policy denies."
    answers = [_without_asking(entry) for entry in declared if has_class(entry, HasAccess)]
    rows = [each for _yes, classes, _no in answers for each in classes]
    if not rows or not all(yes for yes, _rows, _no in answers):
        return None
    name = getattr(rows[0], "__name__", type(rows[0]).__name__)
    return (
        f"{name} is joined with | so that DRF can stop before HasAccess. It judges single rows and says yes to every "
        "list, so it cannot stand in for the policy, and opens nothing."
    )
