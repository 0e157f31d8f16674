"""Whether enforcement is on for the running code, and for whom."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from django.http import HttpRequest

from accesscontrol import bypass, current
from accesscontrol.engine.access import Access, access, block_realm, confined
from accesscontrol.engine.principal import RealmKey

_MAX_CREATED = 10_000


@dataclass
class Scope:
    """One request under the middleware, or one `enforced()` block."""

    #: Nothing is hidden or refused. What would have been is reported.
    reports_only: bool
    request: HttpRequest | None = None
    #: The keys of the latest rows that were created here, each with its creator's key. Their links may still be set.
    created: dict[Any, Any] = field(default_factory=dict)
    created_accounts: list[Any] = field(default_factory=list)
    #: By user: the latest rows that they have inserted, on which the roles and the members that rules give are free.
    inserted: dict[Any, dict[Any, None]] = field(default_factory=dict)
    #: The latest access that a realm has confined, that realm, and the result.
    confined: tuple[Access, RealmKey, Access] | None = None
    #: The latest write that was refused, for a view that turns every exception into a 500 of its own.
    refusal: Exception | None = None

    def note_created(self, key: Any, creator: Any) -> None:
        self.created[key] = creator
        if len(self.created) > _MAX_CREATED:
            del self.created[next(iter(self.created))]


_scope: ContextVar[Scope | None] = ContextVar("accesscontrol.scope", default=None)
current_scope = _scope.get


@contextmanager
def entered(scope: Scope) -> Iterator[None]:
    """A block in which the scope applies, even inside a model's `save()`.

    A task that outlives the block stays in the scope. If it has lost its principal, it counts as a visitor.
    """
    token = _scope.set(scope)
    try:
        with bypass.suspended():
            yield
    finally:
        _scope.reset(token)


def is_enforcing() -> bool:
    """Whether enforcement is on, other than to report. A `bypass.Block` may still exempt the running code."""
    return (scope := _scope.get()) is not None and not scope.reports_only and not current.is_unrestricted()


def hides() -> bool:
    """Whether a query that runs now is limited to what the principal may view."""
    return is_enforcing() and bypass.seeing_everything() is None


def reports() -> bool:
    """Whether what the running code does is to be compared with what enforcement would allow."""
    scope = _scope.get()
    if scope is None or not scope.reports_only or bypass.current() is not None or current.is_unrestricted():
        return False
    return scope.request is not None or current.has_principal()


def principal_access() -> Access:
    """The access that is enforced: the current principal's, or a visitor's where there is none.

    The realm of an outer block still confines it, so that naming a user again does not open their other realms.
    """
    scope, found = _scope.get(), current.current_access()
    if found is None:
        return access(scope.request if scope is not None and scope.reports_only else None)
    if scope is None or (realm_id := block_realm.get()) is None:
        return found
    # Kept, since a write to the user's own row changes it.
    kept = scope.confined
    if kept is None or kept[:2] != (found, realm_id):
        kept = scope.confined = found, realm_id, confined(found, realm_id)
    return kept[2]
