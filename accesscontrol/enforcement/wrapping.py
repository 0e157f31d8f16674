"""Wraps the methods of a single object, such as a view or a form, leaving its class and other requests alone."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, wraps
from typing import Any

from asgiref.sync import async_to_sync, iscoroutinefunction, sync_to_async


def wrap(target: object, name: str, around: Callable[..., Any]) -> None:
    """Make `target.name(...)` call `around(original, ...)`.

    An async method stays async. `around` then runs in the request's thread, and is given a sync `original`.
    """
    original = getattr(target, name)
    runner = partial(_in_thread, around) if iscoroutinefunction(original) else around
    setattr(target, name, partial(runner, original))


async def _in_thread(around: Callable[..., Any], original: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    # The queries of `original` come back to this thread, and so are inside a transaction that `around` opens.
    return await sync_to_async(around)(async_to_sync(original), *args, **kwargs)


def wrap_with_twin(target: object, name: str, around: Callable[..., Any]) -> None:
    """`wrap` a method and, if the object has one, its async twin: `aget_object` as well as `get_object`."""
    wrap(target, name, around)
    if hasattr(target, f"a{name}"):
        wrap(target, f"a{name}", around)


def wrap_keeping_signature(target: object, name: str, around: Callable[..., Any]) -> None:
    """Like `wrap`, but slower: it keeps the method's signature, for a method that Django inspects."""
    original = getattr(target, name)
    setattr(target, name, wraps(original)(lambda *args, **kwargs: around(original, *args, **kwargs)))


def subclass(declared: Any, **members: Any) -> Any:
    """A subclass of `declared` with the same name and these members.

    The metaclass is not run again, since it would rebuild a form's `base_fields`, which code may have changed.
    """
    return type.__new__(type(declared), declared.__name__, (declared,), members)


def first_time(target: object, purpose: str) -> bool:
    """True on the first call for this object and purpose, and False from then on. It leaves a mark on the object."""
    done = vars(target).setdefault("_accesscontrol_done", set())
    return purpose not in done and not done.add(purpose)


def was_done(target: object, purpose: str) -> bool:
    """Whether `first_time` has been called for this object and purpose."""
    return purpose in vars(target).get("_accesscontrol_done", ())


def overrides(target: object, base: type, name: str) -> bool:
    """Whether the object's class has a method of its own in place of `base`'s."""
    return getattr(type(target), name, None) is not getattr(base, name)
