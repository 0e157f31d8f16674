"""Makes one write through its checks, or reports what they would have refused."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, Protocol

from django.db import IntegrityError, transaction
from django.db.models import Model, ProtectedError, RestrictedError

from accesscontrol import bypass
from accesscontrol.enforcement import report, scope, tables
from accesscontrol.enforcement.writes.guard import WriteGuard, guard_for
from accesscontrol.enforcement.writes.members import writers
from accesscontrol.engine.access import ignore_edits
from accesscontrol.exceptions import AccessDenied, InvalidInput

#: Where the database's error shows the values of a row: after the first line on PostgreSQL, and in quotes on MySQL.
_QUOTED_VALUES = re.compile(r"\n.*|(?<=^Duplicate entry )'.*' (?=for key )", re.S)


class Operation(Protocol):
    """The checks of one write."""

    def check(self) -> None:
        """Raise `AccessDenied` for what can be told before the write."""

    def review(self) -> None:
        """The same for what can only be told after it."""

    def run(self, write: Any, /) -> Any:
        """Make the write between the two, all in one transaction."""


def perform(
    kind: bypass.WriteKind,
    model: type[Model],
    using: str,
    checks_for: Callable[[WriteGuard], Operation | None],
    write: Callable[..., Any],
    unchecked: Callable[[], Any],
    instances: Iterable[Model] = (),
) -> Any:
    """Make a write: through its checks, where the guard has any for it, or else `unchecked`."""
    reporting = _reporting(model, using, checks_for) if scope.reports() else nullcontext()
    with writers.watching(model, deleting=kind == "delete") as watch, reporting:
        guard = guard_for("link" if tables.links_in(model) and bypass.still_checks("link") else kind)
        operation = None if guard is None else checks_for(guard)
        capping = guard_for("account")
        # The cap refuses in the middle of Django's own code, which would leave the caller's transaction broken.
        capped = capping is not None and capping.accounts.caps(model)
        capped |= watch(operation)
        # A checked write does the same. The principal's own row has no say in what may be done to it.
        if capping is not None and operation is None:
            for row in instances:
                ignore_edits(capping.access, row)
        try:
            with transaction.atomic(using=using) if capped else nullcontext():
                return unchecked() if operation is None else operation.run(write)
        except AccessDenied as refusal:
            if (entered := scope.current_scope()) is not None:
                entered.refusal = refusal
            raise
        except IntegrityError as error:
            if scope.hides():
                error.args = tuple(
                    _QUOTED_VALUES.sub("", part) if isinstance(part, str) else part for part in error.args
                )
            raise


@contextmanager
def _reporting(model: type[Model], using: str, checks_for: Callable[[WriteGuard], Operation | None]) -> Iterator[None]:
    """Report the write that the block makes, if enforcement would have refused it."""
    where, label = report.place(model._meta.label), model._meta.label
    guard = WriteGuard.for_trial()
    operation = None if where is None else checks_for(guard)

    def passes(step: Callable[[], None]) -> bool:
        try:
            with bypass.Block(bypass.UNREPORTED), guard.writing(using):
                step()
        except (AccessDenied, InvalidInput) as refusal:
            report.note(where, f"Enforcement would refuse this write to {label}. {refusal}")
        except (ProtectedError, RestrictedError):
            return False
        else:
            return True
        return False

    allowed = operation is not None and passes(operation.check)
    with bypass.Block(bypass.UNREPORTED):
        yield
    if operation is not None and allowed:
        passes(operation.review)


def is_idle() -> bool:
    """Whether neither enforcement nor a guard has anything to do with the running code."""
    return scope.current_scope() is None and guard_for("account") is None
