"""Checks `bulk_create()`, with its upserts, and the saving of a row that is only a many-to-many link."""

from __future__ import annotations

import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from functools import reduce
from typing import Any

from django.db import IntegrityError, transaction
from django.db.models import Model, Q

from accesscontrol import bypass, internals
from accesscontrol.batching import BATCH, chunks
from accesscontrol.enforcement.model_fields import unique_sets
from accesscontrol.enforcement.reads import hidden_fields
from accesscontrol.enforcement.writes import links, updates, values
from accesscontrol.enforcement.writes.guard import WriteGuard
from accesscontrol.engine import write_checks
from accesscontrol.engine.denial_messages import denial
from accesscontrol.engine.write_checks import Change, Write
from accesscontrol.policy.lookups.paths import Field, base_field
from accesscontrol.policy.registry import registry

#: Django's `bulk_create`, given the rows and any options to change.
Insert = Callable[..., Any]

_PLAIN = {"ignore_conflicts": False, "update_conflicts": False, "update_fields": None, "unique_fields": None}


def _fields(model: type[Model], names: Collection[str]) -> list[Field]:
    return [updates.column_named(model, name) for name in names]


class BulkCreate:
    """The checks around `queryset.bulk_create()`. `options` are its other arguments."""

    def __init__(
        self, guard: WriteGuard, model: type[Model], using: str, rows: Sequence[Model], options: Mapping[str, Any]
    ) -> None:
        self.guard, self.model, self.using, self.rows, self.options = guard, model, using, rows, options
        self._write: Write | None = None
        self._new: list[Model] = list(rows)
        #: The instances that an upsert writes over a stored row, each with that row; and those that change it.
        self._overwriting: list[tuple[Model, Model]] = []
        self._changing: set[int] = set()

    def check(self) -> None:
        guard = self.guard
        for row in self.rows:
            internals.adopt_saved_relations(row)
        if self.options.get("update_conflicts"):
            self._check_overwriting()
        for link in links.checked_links(guard, self.model):
            links.check(guard, link, self._new, self.using, adding=True)
        if self._new and updates.checks_rows(guard, self.model):
            self._write = write = guard.begin_create(self._new[0], self.using)
            changes = (write_checks.change_by_saving(write, row) for row in self._new)
            write_checks.check_changes(
                [
                    Change(write, new, [each for each in fields if not guard.is_set_by_application(self.model, each)])
                    for _, new, fields in changes
                ]
            )

    def _check_overwriting(self) -> None:
        named = self.options.get("unique_fields")
        pairs = [pair for names in ([named] if named else unique_sets(self.model)) for pair in self._conflicts(names)]
        stored = [old for old, _ in pairs]
        if self.guard.enforcing and self.guard.hidden_among(stored):
            raise denial(self.guard.access.principal, "change", model=self.model)
        edits = updates.edit_by_instance(
            self.guard, pairs, _fields(self.model, self.options.get("update_fields") or ())
        )
        changing = {id(edit.old) for edit in updates.check_edits(self.guard, edits, self.using)}
        self._overwriting, self._changing = pairs, {id(row) for old, row in pairs if id(old) in changing}
        taken = {id(row) for _, row in pairs}
        self._new = [row for row in self.rows if id(row) not in taken]

    @bypass.unenforced
    def _conflicts(self, names: Collection[str]) -> list[tuple[Model, Model]]:
        """Lock the stored rows that share these columns with an instance, and pair them."""
        fields = _fields(self.model, names)

        def identity(row: Model) -> tuple[Any, ...]:
            return tuple(base_field(field).get_prep_value(getattr(row, field.attname)) for field in fields)

        wanted = [(key, row) for row in self.rows if None not in (key := identity(row))]
        rows, found = write_checks.stored_rows(self.model, self.using, lock=True), {}
        for batch in chunks([row for _, row in wanted], BATCH if len(fields) == 1 else 400):
            if len(fields) == 1:
                matching = Q((f"{fields[0].attname}__in", [getattr(row, fields[0].attname) for row in batch]))
            else:
                matching = reduce(
                    operator.or_, (Q(*((f.attname, getattr(row, f.attname)) for f in fields)) for row in batch)
                )
            found.update({identity(old): old for old in rows.filter(matching)})
        return [(found[key], row) for key, row in wanted if key in found]

    def review(self) -> None:
        if self._write is not None:
            keyless = [row for row in self._new if row.pk is None]
            write_checks.check_states([(self._write, row) for row in keyless], saved=True)
            self.guard.note_created(self._write, [row for row in self._new if row.pk is not None])

    def run(self, insert: Insert) -> list[Model]:
        given = [dict(vars(row)) for row in self.rows]
        try:
            with self.guard.writing(self.using), values.expressions_enforced(self.rows):
                self.check()
                with bypass.Block(bypass.MODEL_CODE):
                    self._insert(insert)
                self.review()
        except BaseException:
            # The inserts are undone, and their keys may go to other rows.
            for row, before in zip(self.rows, given, strict=True):
                if before.get(row._meta.pk.attname) is None:
                    row.pk, row._state.adding = None, True
            raise
        if self.guard.enforcing:
            values.hide_results(self.guard.access, self.rows, given)
        return list(self.rows)

    def _insert(self, insert: Insert) -> None:
        if self.options.get("update_conflicts"):
            self._upsert(insert)
        elif self.options.get("ignore_conflicts") and self._write is not None:
            self._insert_or_ignore(insert, self._write)
        else:
            insert(self._new)

    def _upsert(self, insert: Insert) -> None:
        """Only the rows that were checked may be overwritten, so any other conflict is an `IntegrityError`."""
        for old, row in self._overwriting:
            for name in hidden_fields.hidden_names(row):
                setattr(row, name, getattr(old, name))
        insert(list({id(row): row for _, row in self._overwriting if id(row) in self._changing}.values()))
        for old, row in self._overwriting:
            if id(row) not in self._changing:
                row.pk = old.pk if row.pk is None else row.pk
                row._state.adding, row._state.db = False, self.using
        insert(self._new, **_PLAIN)

    def _insert_or_ignore(self, insert: Insert, write: Write) -> None:
        """The database does not say which rows it has left out, and those are not the principal's creations."""
        write_checks.check_states([(write, row) for row in self._new], saved=True)
        if registry.get(self.model).declared.creator_role is None:
            insert(self._new)
            self._new = []
            return
        taken = {id(row) for names in unique_sets(self.model) for _, row in self._conflicts(names)}
        self._new = self._inserted(insert, [row for row in self._new if id(row) not in taken])

    def _inserted(self, insert: Insert, rows: list[Model]) -> list[Model]:
        """Insert the rows that meet no conflict, finding the others by halving, and return the first kind."""
        keys = [row.pk for row in rows]
        with suppress(IntegrityError), transaction.atomic(using=self.using):
            insert(rows, **_PLAIN)
            return rows
        for row, key in zip(rows, keys, strict=True):
            row.pk = key
        half = len(rows) // 2
        return [*self._inserted(insert, rows[:half]), *self._inserted(insert, rows[half:])] if half else []


class LinkSave:
    """The checks around `save()` on a through model that has no policy."""

    def __init__(self, guard: WriteGuard, row: Model, using: str) -> None:
        self.guard, self.row, self.using = guard, row, using

    def check(self) -> None:
        model = type(self.row)
        internals.adopt_saved_relations(self.row)
        stored = [] if self.row.pk is None else values.locked_rows(model, self.using, [self.row.pk])
        if stored:
            updates.check_edits(self.guard, [updates.Edit(stored[0], self.row)], self.using)
        for link in () if stored else links.checked_links(self.guard, model):
            links.check(self.guard, link, [self.row], self.using, adding=True)

    def review(self) -> None:
        pass

    def run(self, save: Callable[[], Any]) -> Any:
        with self.guard.writing(self.using):
            self.check()
            return save()
