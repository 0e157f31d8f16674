"""Says which of a guard's writes count as giving when they change members, or what a role rule reads.

Under enforcement that is every write. Without it, it is each write in a view, a form or a serializer that is about a
model which these rules read. What a model's own `save()` writes to other models is trusted.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from django.db.models import Model

from accesscontrol import bypass
from accesscontrol.enforcement import report, scope
from accesscontrol.enforcement.writes.guard import WriteGuard, guard_for
from accesscontrol.enforcement.writes.members import statements, watched
from accesscontrol.engine.access import engine_of
from accesscontrol.engine.member_writes import Writer, running_writers, written_by
from accesscontrol.exceptions import AccessDenied
from accesscontrol.policy.registry import registry


def _is_callers() -> bool:
    """Whether a write that starts now is the caller's own, and not part of another."""
    return bypass.current() is None or (not running_writers() and bypass.still_checks("link"))


def _judging_guard() -> WriteGuard | None:
    guard = guard_for("account")
    return guard if guard is not None and (guard.enforcing or guard.about_members) else None


def judges(model: type[Model]) -> bool:
    """Whether a write to this model that starts now could be refused for the members that it changes."""
    return bool(registry.member_rules) and watched.is_watched(model) and _judging_guard() is not None


def _writer(guard: WriteGuard, model: type[Model] | None) -> Writer:
    entered, user = scope.current_scope(), guard.access.principal.user
    created = guard.inserted if entered is None else entered.inserted.setdefault(user.pk, {})
    return Writer(partial(engine_of, guard.access), model, created=created)


def _report(where: str | None, model: type[Model], refusal: AccessDenied) -> None:
    report.note(where, f"Enforcement would refuse this write to {model._meta.label}. {refusal}")


@contextmanager
def watching(model: type[Model], deleting: bool) -> Iterator[Callable[[object], bool]]:
    """The block around one ORM write.

    It yields a function that takes the write's other checks, if it has any, and says whether it needs a savepoint.
    """
    if not registry.member_rules or not _is_callers():
        yield lambda operation: False
        return
    own, guard, writer = None if deleting else model, _judging_guard(), None
    if guard is not None:
        writer = _writer(guard, own)
    elif scope.reports():
        writer = _writer(WriteGuard.for_trial(), own)
        writer.report = partial(_report, report.place(model._meta.label), model)

    def note(operation: object) -> bool:
        if writer is not None:
            writer.stored = lambda: getattr(operation, "stored", None)
        is_watched = watched.delete_is_watched if deleting else watched.is_watched
        return guard is not None and operation is None and is_watched(model)

    explicit = (each for each in running_writers() if each.is_explicit)
    with written_by(*explicit, *filter(None, [writer])), statements.one_operation():
        yield note
