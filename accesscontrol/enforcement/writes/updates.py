"""Checks `update()` and `bulk_update()`, with a number of queries that does not depend on the rows."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

from django.db.models import ExpressionWrapper, F, Model, QuerySet

from accesscontrol import bypass, internals
from accesscontrol.batching import chunks
from accesscontrol.enforcement.model_fields import has_policy
from accesscontrol.enforcement.reads import hidden_fields
from accesscontrol.enforcement.writes import links, values
from accesscontrol.enforcement.writes.account_hooks import copy_with
from accesscontrol.enforcement.writes.guard import WriteGuard
from accesscontrol.engine import write_checks
from accesscontrol.engine.access import ignore_edits
from accesscontrol.engine.denial_messages import denial
from accesscontrol.engine.write_checks import Change, prepared_key
from accesscontrol.policy.lookups.paths import Field, base_field


class Edit(NamedTuple):
    """What a bulk write would make of one locked row."""

    old: Model
    new: Model
    #: Fields that count as changed, whether or not their value is.
    forced: Collection[Field] = ()


def checks_rows(guard: WriteGuard, model: type[Model]) -> bool:
    """Whether bulk writes to the model are checked against its policy. A through model's counts with its links."""
    if has_policy(model) and links.checked_links(guard, model):
        return True
    return guard.checks(model) and (guard.enforcing or guard.checks_bulk) and bypass.still_checks("bulk")


def concerns(guard: WriteGuard, model: type[Model]) -> bool:
    return checks_rows(guard, model) or bool(links.checked_links(guard, model))


def check_edits(guard: WriteGuard, edits: Sequence[Edit], using: str) -> list[Edit]:
    """Raise `AccessDenied` unless the edits, all to one model, are allowed. Returns those that change anything."""
    if not edits:
        return []
    model = type(edits[0].old)
    by_row, checked_links = checks_rows(guard, model), links.checked_links(guard, model)
    with bypass.Block(bypass.LIBRARY):
        changed = [{*write_checks.changed_fields(old, new), *forced} for old, new, forced in edits]
    real = [(edit, fields) for edit, fields in zip(edits, changed, strict=True) if fields]
    olds, news = [edit.old for edit, _ in real], [edit.new for edit, _ in real]
    for link in checked_links if real else ():
        links.check_edit(guard, link, olds, news, using)
    if by_row and real:
        writes = guard.require_updates(olds, using)
        write_checks.check_changes(
            [
                Change(
                    write,
                    edit.new,
                    [each for each in fields if guard.enforcing or not guard.is_set_by_application(model, each)],
                )
                for write, (edit, fields) in zip(writes, real, strict=True)
            ]
        )
        for write, row in zip(writes, olds, strict=True):
            guard.note_written(write, row)
    return [edit for edit, _ in real]


def column_named(model: type[Model], name: str) -> Any:
    return model._meta.pk if name == "pk" else model._meta.get_field(name)


class Update:
    """The checks around `queryset.update()`."""

    def __init__(self, guard: WriteGuard, queryset: QuerySet[Any], using: str, given: Mapping[str, Any]) -> None:
        self.guard, self.queryset, self.using, self.given = guard, queryset.using(using), using, given
        self._changing: list[Any] = []
        self._unchanged = 0

    def check(self) -> None:
        guard, model = self.guard, self.queryset.model
        internals.validate_update(self.queryset, self.given)
        fields = {column_named(model, name): value for name, value in self.given.items()}
        computed = [
            field for field, value in fields.items() if values.is_expression(value) and not isinstance(value, Model)
        ]
        constant = {
            field.attname: _stored_form(field, value) for field, value in fields.items() if field not in computed
        }
        results = self._evaluate({field: fields[field] for field in computed})
        if results and any(field.primary_key for field in fields) and has_policy(model):
            # Its grants would be left on a key that another row can take.
            raise denial(guard.access.principal, "change", [model._meta.pk.name])
        stored = values.locked_rows(model, self.using, results)
        if all(field.is_relation and value is None for field, value in fields.items()):
            stored = guard.within_reach(stored)
        unseen = values.hidden_columns(
            guard.access, stored, fields if guard.enforcing else guard.unchecked & fields.keys()
        )
        edits = []
        for old, hidden in zip(stored, unseen, strict=True):
            new = _with_values(old, constant | results[old.pk])
            if guard.enforcing and (lost := [each.name for each in hidden if vars(new)[each.attname] is None]):
                # It may be the NULL that a hidden value reads as.
                raise denial(guard.access.principal, "change", lost)
            edits.append(Edit(old, new, [*hidden, *computed]))
        self._changing = [edit.old.pk for edit in check_edits(guard, edits, self.using)]
        self._unchanged = len(edits) - len(self._changing)

    def _evaluate(self, computed: Mapping[Field, Any]) -> dict[Any, dict[str, Any]]:
        """For each row that the queryset matches, what the expressions come to."""
        if not computed:
            return {key: {} for key in internals.matching_keys(self.queryset).values_list("pk", flat=True)}
        aliases = {
            f"accesscontrol_{each.attname}": ExpressionWrapper(value, base_field(each))
            for each, value in computed.items()
        }
        found = self.queryset.order_by().annotate(**aliases).values_list("pk", *aliases)
        return {key: dict(zip((field.attname for field in computed), row, strict=True)) for key, *row in found}

    def review(self) -> None:
        pass

    def run(self, update: Callable[[QuerySet[Any]], int]) -> int:
        with self.guard.writing(self.using):
            self.check()
            with bypass.Block(bypass.CHECKED_WRITE):
                return self._unchanged + (
                    update(values.only_keys(self.queryset, self._changing)) if self._changing else 0
                )


def _stored_form(field: Any, value: Any) -> Any:
    return getattr(value, field.target_field.attname) if field.is_relation and isinstance(value, Model) else value


@bypass.unenforced
def _with_values(old: Model, given: Mapping[str, Any]) -> Model:
    new = copy_with(old, {})
    vars(new).update(given)
    return new


def edit_by_instance(guard: WriteGuard, pairs: Sequence[tuple[Model, Model]], fields: Collection[Field]) -> list[Edit]:
    """For each stored row and instance: what writing these fields of the instance would make of the row."""
    unseen = values.hidden_columns(
        guard.access, [old for old, _ in pairs], fields if guard.enforcing else guard.unchecked & set(fields)
    )
    edits = []
    for (old, row), hidden in zip(pairs, unseen, strict=True):
        ignore_edits(guard.access, row)
        forced = {each for each in hidden if each in guard.unchecked or values.set_unseen(row, each)}
        forced -= values.hide_blanks(guard, row, forced)
        given = {each.attname: vars(row)[each.attname] for each in fields if each.attname in vars(row)}
        edits.append(Edit(old, _with_values(old, given), forced))
    return edits


def keeping_hidden(rows: Sequence[Model], fields: Collection[Field]) -> ExitStack:
    """A block in which `bulk_update` writes each hidden field of these instances as what is stored in it."""
    stack = ExitStack()
    for row in rows:
        for field in (each for each in fields if each.attname in hidden_fields.hidden_names(row)):
            stored = bypass.CompiledIn(bypass.LIBRARY, F(field.attname), base_field(field))
            stack.enter_context(hidden_fields.standing_in(row, field.attname, stored))
    return stack


class BulkUpdate:
    """The checks around `queryset.bulk_update()`. Under enforcement, an instance of a hidden row is passed over."""

    def __init__(
        self, guard: WriteGuard, queryset: QuerySet[Any], using: str, rows: Sequence[Model], fields: Collection[Field]
    ) -> None:
        self.guard, self.queryset, self.using, self.rows, self.fields = (
            guard,
            queryset.using(using),
            using,
            rows,
            fields,
        )
        self._changing: list[Model] = []
        self._unchanged = 0

    def check(self) -> None:
        by_key: dict[Any, Model] = {}
        for row in self.rows:
            internals.adopt_saved_relations(row)
            # Of two instances of one row, Django writes the first.
            by_key.setdefault(prepared_key(row), row)
        keys = internals.matching_keys(self.queryset).values_list("pk", flat=True)
        matching = [key for batch in chunks(list(by_key)) for key in keys.filter(pk__in=batch)]
        stored = values.locked_rows(self.queryset.model, self.using, matching)
        with values.expressions_enforced(by_key.values()):
            edits = edit_by_instance(self.guard, [(old, by_key[prepared_key(old)]) for old in stored], self.fields)
        self._changing = [by_key[prepared_key(edit.old)] for edit in check_edits(self.guard, edits, self.using)]
        self._unchanged = len(edits) - len(self._changing)

    def review(self) -> None:
        pass

    def run(self, update: Callable[[Sequence[Model]], int]) -> int:
        with self.guard.writing(self.using):
            self.check()
            with keeping_hidden(self._changing, self.fields), bypass.Block(bypass.CHECKED_WRITE):
                return self._unchanged + update(self._changing)
