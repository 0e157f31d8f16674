"""Arms one object. Its class, and so every other request, is left alone."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, wraps
from typing import Any


def wrap(target: Any, name: str, around: Callable[..., Any]) -> None:
    """Make `target.name(...)` call `around(original, ...)`."""
    setattr(target, name, partial(around, getattr(target, name)))


def wrap_alike(target: Any, name: str, around: Callable[..., Any]) -> None:
    """The same but slower, for a method whose signature Django inspects."""
    original = getattr(target, name)
    setattr(target, name, wraps(original)(lambda *args, **kwargs: around(original, *args, **kwargs)))


def subclass(declared: Any, **members: Any) -> Any:
    """The metaclass is not run again, since it would rebuild a form's `base_fields`, which code may have changed."""
    return type.__new__(type(declared), declared.__name__, (declared,), members)


def first_time(target: Any, purpose: str) -> bool:
    """True once for each object and purpose."""
    done = vars(target).setdefault("_accesscontrol_armed", set())
    return purpose not in done and not done.add(purpose)


def was_done(target: Any, purpose: str) -> bool:
    return purpose in vars(target).get("_accesscontrol_armed", ())


def overrides(target: Any, base: type, name: str) -> bool:
    """Whether the object's class has a method of its own in place of `base`'s."""
    return getattr(type(target), name, None) is not getattr(base, name)
