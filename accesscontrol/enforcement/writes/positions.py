"""Checks a write that a package makes by shifting other rows, as in a tree or an ordered list.

The package sees the whole table and may shift any row, by whatever means. The row that is added or moved is judged.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from functools import partial
from typing import Any, NamedTuple

from django.db.models import Model

from accesscontrol import bypass
from accesscontrol.enforcement.writes import saves, values
from accesscontrol.enforcement.writes.guard import WriteGuard, key_of
from accesscontrol.enforcement.writes.operations import is_idle, perform
from accesscontrol.engine import write_checks
from accesscontrol.engine.denial_messages import denial
from accesscontrol.engine.write_checks import Change, Write
from accesscontrol.policy.lookups.paths import Field


class Layout(NamedTuple):
    """The columns in which a package keeps the positions of a model's rows."""

    #: Moving a row counts as a change to this field.
    place: Field
    #: The package fills these in, so they need no permission.
    derived: Collection[Field] = ()


class Placing:
    """The checks around a call that adds or moves `row`.

    Without a row, the call either makes one and returns it, or only repairs the positions of those that are there.
    """

    def __init__(self, guard: WriteGuard, model: type[Model], row: Model | None, using: str, layout: Layout) -> None:
        self.guard, self.model, self.row, self.using, self.layout = guard, model, row, using, layout
        self._move: Write | None = None

    def check(self) -> None:
        guard, row = self.guard, self.row
        if row is not None and not row._state.adding:
            self._move = self._begin_move(row)
        elif row is None and not any(guard.access.can_any(each, self.model) for each in ("add", "change", "delete")):
            raise denial(guard.access.principal, "change", model=self.model)

    def _begin_move(self, row: Model) -> Write:
        guard = self.guard
        stored = values.locked_rows(type(row), self.using, [row.pk])
        if not stored or guard.hidden_among(stored):
            raise denial(guard.access.principal, "change", model=type(row))
        if guard.created(stored[0]) and key_of(row) not in guard.written and not guard.access.can("change", stored[0]):
            # A form adds a row in two steps: it saves it, and then moves it to its place.
            write = guard.begin_create(row, self.using)
        else:
            (write,) = guard.require_updates(stored, self.using)
        if write.old is not None:
            write_checks.check_fields([Change(write, stored[0], [self.layout.place])])
        # So that a `save()` on the way is judged from here, and the row once more as it is stored in the end.
        guard.note_written(write, row)
        return write

    def review(self) -> None:
        row = self.row
        if row is None:
            return
        if self._move is not None:
            for stored in values.locked_rows(type(row), self.using, [row.pk]):
                write_checks.check_changes([Change(self._move, stored, ())])
        elif row._state.adding or self.guard.trial:
            # Room has been made for a row that is yet to be saved.
            write_checks.check_states([(self.guard.begin_create(row, self.using), row)], saved=False)

    def run(self, place: Callable[[], Any]) -> Any:
        guard, outer = self.guard, self.guard.derived
        with guard.writing(self.using, savepoint=True):
            self.check()
            guard.derived = {*outer, *self.layout.derived}
            try:
                result = place()
            finally:
                guard.derived = outer
            self.review()
        return result


def shifting(call: Callable[[], Any], given: Collection[Any], mode: bypass.Mode = bypass.STRUCTURE) -> Any:
    """Let the call see the whole database. What it loads does not stay on the rows among `given`."""
    rows = [(each, set(vars(each))) for each in given if isinstance(each, Model)]
    result = None
    try:
        with bypass.Block(mode):
            result = call()
    finally:
        for row, names in [*rows, *([(result, set(vars(result)))] if isinstance(result, Model) else [])]:
            values.forget_what_model_code_loaded(row, names)
    return result


def place(
    model: type[Model], row: Model | None, using: str, layout: Layout, call: Callable[[], Any], given: Collection[Any]
) -> Any:
    """Make a package's `call` that adds or moves `row`, through the checks. `given` are its arguments."""
    if is_idle() or not bypass.still_checks("save") or (row is not None and saves.running_save(row) is not None):
        return call()
    shift = partial(shifting, call, given)

    def checks_for(guard: WriteGuard) -> Placing | None:
        return Placing(guard, model, row, using, layout) if guard.checks(model) else None

    return perform("save", model, using, checks_for, shift, shift)
