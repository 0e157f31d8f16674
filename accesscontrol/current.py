"""The current principal: the user on whose behalf the running code acts, kept in a context variable."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from inspect import isasyncgenfunction, isgeneratorfunction
from typing import Any, TypeVar, cast

from django.db.models import Model

from accesscontrol.bypass import run_inside
from accesscontrol.engine.access import Access, access, block_realm
from accesscontrol.engine.principal import RealmKey, realm_key
from accesscontrol.exceptions import ConfigurationError
from accesscontrol.included_views import decorate_included
from accesscontrol.marks import mark

F = TypeVar("F", bound=Callable[..., Any] | tuple[Any, ...])

_UNRESTRICTED = object()

# Holds a request, an `Access` or `_UNRESTRICTED`. It is in a list so that a block, when it ends, can empty the list
# and so take the principal away from the async tasks that inherited it.
_current: ContextVar[list[Any] | None] = ContextVar("accesscontrol.current", default=None)


@contextmanager
def principal_from(source: Any, lasting: bool = False) -> Iterator[None]:
    """Take the current principal from `source`, a request or an `Access`, for the length of the block.

    Unless `lasting`, a task that outlives the block loses the principal.
    """
    cell = [source]
    token = _current.set(cell)
    try:
        yield
    finally:
        _current.reset(token)
        if not lasting:
            cell.clear()


def acting_as(
    user: Any, realm: Model | None = None, given: Mapping[str, Any] | None = None
) -> AbstractContextManager[None]:
    """A `with` block in which `user` is the current principal; with `realm`, confined to it.

    The realm also confines the guarded views that run in the block, and any other `access(request)`.
    """
    return acting(access(user, realm, given), None if realm is None else realm_key(realm))


@contextmanager
def acting(user_access: Access, realm_id: RealmKey | None) -> Iterator[None]:
    """`acting_as`, for an `Access` and the key of a realm."""
    with in_realm(realm_id), principal_from(user_access, lasting=True):
        yield


@contextmanager
def in_realm(realm_id: RealmKey | None) -> Iterator[None]:
    """Confine every `access(request)` in the block to this realm. With None, an outer block's realm still applies."""
    token = block_realm.set(block_realm.get() if realm_id is None else realm_id)
    try:
        yield
    finally:
        block_realm.reset(token)


class _Unrestricted:
    """What `unrestricted()` returns."""

    def __enter__(self) -> None:
        self._block = principal_from(_UNRESTRICTED)
        self._block.__enter__()

    def __exit__(self, *error: Any) -> None:
        self._block.__exit__(*error)

    def __call__(self, function: F) -> F:
        if isinstance(function, tuple):
            return cast(F, decorate_included(function, self))
        if isgeneratorfunction(function) or isasyncgenfunction(function):
            raise ConfigurationError(
                "@unrestricted() would end before this generator starts. Use it inside, with `with`."
            )
        return cast(F, mark(run_inside(_Unrestricted, function), "unrestricted"))


def unrestricted() -> _Unrestricted:
    """A `with` block, or a decorator, under which nothing is enforced and guards check no write or call.

    It is the one bypass. Given the result of `include()`, it decorates each of those views.
    """
    return _Unrestricted()


def _current_source() -> Any:
    return next(iter(_current.get() or ()), None)


def is_unrestricted() -> bool:
    """Whether the code runs inside `unrestricted()`, with no principal set further in."""
    return _current_source() is _UNRESTRICTED


def has_principal() -> bool:
    return _current_source() not in (None, _UNRESTRICTED)


def current_access() -> Access | None:
    """The current principal's access, or None where there is no principal."""
    source = _current_source()
    if source is None or source is _UNRESTRICTED:
        return None
    return source if isinstance(source, Access) else access(source)
