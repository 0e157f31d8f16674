"""The marks that this package's decorators leave on a function or a class, for `access_audit` to read."""

from __future__ import annotations

from typing import Literal, TypeVar

T = TypeVar("T")

Mark = Literal["guarded", "unrestricted", "public"]

_ATTRIBUTE = "_accesscontrol_marks"


def mark(thing: T, name: Mark) -> T:
    """Add a mark, and return `thing`. `functools.wraps` and `method_decorator` pass it on to their wrappers."""
    setattr(thing, _ATTRIBUTE, marks_of(thing) | {name})
    return thing


def marks_of(*things: object) -> frozenset[Mark]:
    """The marks that any of these has. A class does not inherit those of its bases."""
    return frozenset(name for thing in things for name in getattr(thing, "__dict__", {}).get(_ATTRIBUTE, ()))
