"""Says on whose behalf the running write changes who is in a team or a tenant, or who holds a role by rule.

`enforcement/writes/members/` finds what each statement changes, and `granting/delegation/own_tables/` judges it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from django.db.models import Model
from django.dispatch import Signal

from accesscontrol.engine.engine import Engine
from accesscontrol.engine.members.pairs import Team
from accesscontrol.exceptions import AccessDenied
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.registry import registry

#: Sent when `access()` makes a write that has to be watched, so that the hooks can be installed on first use.
watching_began = Signal()
#: Sent before a statement is run, with `engine`, the `MemberChange` as `change`, and `trial`, which gives a `with`
#: block in which the statement has been run. A receiver refuses it by raising.
members_changing = Signal()


class RoleByRule(NamedTuple):
    """A role that a rule gives one user on one row."""

    policy: BoundPolicy
    slug: str
    key: Any
    user: Any


@dataclass
class MemberChange:
    """What one statement changes. Keys are as `get_prep_value` gives them, and a user of None could be anybody.

    Each team comes with all the teams above it.
    """

    joined: set[tuple[Team, Any]] = field(default_factory=set)
    left: set[tuple[Team, Any]] = field(default_factory=set)
    #: Each is a team, and one that comes to lie below it or ceases to.
    linked: set[tuple[Team, Team]] = field(default_factory=set)
    unlinked: set[tuple[Team, Team]] = field(default_factory=set)
    #: The tenants that users enter, by joining or through a link.
    admitted: set[tuple[Team, Any]] = field(default_factory=set)
    #: Those of the joined teams that the principal has just created.
    new: set[Team] = field(default_factory=set)
    gained: set[RoleByRule] = field(default_factory=set)
    lost: set[RoleByRule] = field(default_factory=set)

    def __bool__(self) -> bool:
        return any(vars(self).values())


@dataclass
class Writer:
    """One principal's running write."""

    engine: Callable[[], Engine]
    #: What the model's own code writes to other models is trusted. None for a delete, all of which counts.
    model: type[Model] | None
    #: The row that is being saved, as it was stored, if that is known.
    stored: Callable[[], Model | None] = lambda: None
    #: The latest rows that the principal has inserted, each as its topmost model and its key.
    created: dict[tuple[type[Model], Any], None] = field(default_factory=dict)
    #: It was asked for through `access()`, which `unrestricted()` does not switch off.
    is_explicit: bool = False
    #: In report mode, takes a refusal in place of raising it.
    report: Callable[[AccessDenied], None] | None = None


_writers: ContextVar[tuple[Writer, ...]] = ContextVar("accesscontrol.member_writers", default=())
running_writers = _writers.get


@contextmanager
def written_by(*writers: Writer) -> Iterator[None]:
    """A block whose statements are judged for these writers."""
    token = _writers.set(writers)
    try:
        yield
    finally:
        _writers.reset(token)


@contextmanager
def explicit_write(engine: Engine, model: type[Model] | None, stored: Model | None = None) -> Iterator[None]:
    """The block around a write that `access()` makes."""
    if not registry.member_rules:
        yield
        return
    watching_began.send(None)
    with written_by(Writer(lambda: engine, model, lambda: stored, is_explicit=True)):
        yield
