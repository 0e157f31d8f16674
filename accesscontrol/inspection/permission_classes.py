"""Reads a DRF view's `permission_classes` as it is declared, without making an instance of any class."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

from rest_framework.permissions import AND, NOT, OR, BasePermission

from accesscontrol.rest.permissions import HasAccess


def _operator(entry: Any) -> Any:
    return getattr(entry, "operator_class", None)


def _operands(entry: Any) -> list[Any]:
    return [getattr(entry, name) for name in ("op1_class", "op2_class") if _operator(entry) and hasattr(entry, name)]


def classes_in(declared: Any) -> Iterator[Any]:
    """Each single entry of a list of permission classes, with those joined by `&`, `|` or `~` taken apart."""
    inside = list(declared) if type(declared) in (list, tuple, set) else _operands(declared)
    if not inside and type(declared) not in (list, tuple, set):
        yield declared
    for each in inside:
        yield from classes_in(each)


def has_class(declared: Any, *kinds: type) -> bool:
    """Whether any of the declared permission classes is one of `kinds`, or a subclass of one."""
    return any(isinstance(each, type) and issubclass(each, kinds) for each in classes_in(declared))


def _object_level_classes(entry: Any) -> list[Any]:
    """The classes in the entry that override `has_object_permission`."""
    plain = BasePermission.has_object_permission
    return [each for each in classes_in(entry) if getattr(each, "has_object_permission", plain) is not plain]


class _EarlyAnswers(NamedTuple):
    """What DRF can answer for a combination of permission classes before it gets to `HasAccess`."""

    can_allow: bool
    #: The object-level classes that allowing may rest on.
    object_level: list[Any]
    can_deny: bool


def _early_answers(entry: Any) -> _EarlyAnswers:
    if not has_class(entry, HasAccess):
        return _EarlyAnswers(can_allow=True, object_level=_object_level_classes(entry), can_deny=True)
    if _operator(entry) not in (AND, OR):
        return _EarlyAnswers(can_allow=False, object_level=[], can_deny=False)
    left, right = map(_early_answers, _operands(entry))
    if _operator(entry) is AND:
        both_allow = left.can_allow and right.can_allow
        return _EarlyAnswers(
            can_allow=both_allow,
            object_level=left.object_level + right.object_level if both_allow else [],
            can_deny=left.can_deny or (left.can_allow and right.can_deny),
        )
    return _EarlyAnswers(
        can_allow=left.can_allow or (left.can_deny and right.can_allow),
        object_level=left.object_level + (right.object_level if left.can_deny else []),
        can_deny=left.can_deny and right.can_deny,
    )


def _is_negated(entry: Any) -> bool:
    return (_operator(entry) is NOT and has_class(entry, HasAccess)) or any(map(_is_negated, _operands(entry)))


def flaw_in(declared: list[Any]) -> str | None:
    """What is wrong with the way in which `HasAccess` is combined with other classes, if anything."""
    if any(map(_is_negated, declared)):
        return "~HasAccess would open exactly what the policy denies."
    answers = [_early_answers(entry) for entry in declared if has_class(entry, HasAccess)]
    object_level = [each for answer in answers for each in answer.object_level]
    if not object_level or not all(answer.can_allow for answer in answers):
        return None
    name = getattr(object_level[0], "__name__", type(object_level[0]).__name__)
    return (
        f"{name} is joined with | so that DRF can stop before HasAccess. It judges single rows and says yes to every "
        "list, so it cannot stand in for the policy, and opens nothing."
    )
