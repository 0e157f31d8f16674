"""Reads a plan as a closure over one row.

A closure answers True, False, or None when it needs the database or a predicate. Given an `Inquiry`, it also
records what it needs, so that a whole batch of rows is settled together.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any

from django.db import models

from accesscontrol.engine.plan.nodes import (
    Constant,
    IsSet,
    Junction,
    Keys,
    Match,
    Node,
    Not,
    Or,
    Predicate,
    Related,
    own_columns,
)
from accesscontrol.engine.rows import comparisons
from accesscontrol.engine.rows.batch import UNKNOWN, CheckBatch, value_of
from accesscontrol.policy.lookups.paths import Hop, base_field

Check = Callable[[Any, CheckBatch | None], bool | None]

#: What the database has said: by condition, then by the row's database and values.
Answers = dict[Node, dict[Hashable, bool]]


def closure(node: Node, answers: Answers, other: Callable[[Node], Check | None] | None = None) -> Check:
    """`other` may give a closure of its own for any part of the plan."""
    if other is not None and (given := other(node)) is not None:
        return given
    match node:
        case Constant(value=value):
            return lambda row, check_batch: value
        case Junction():
            return _junction([closure(part, answers, other) for part in node.parts], isinstance(node, Or))
        case Not():
            inner = closure(node.part, answers, other)
            return lambda row, check_batch: None if (found := inner(row, check_batch)) is None else not found
        case IsSet(column=column):
            return lambda row, check_batch: (
                None if (v := value_of(row, column, check_batch)) is UNKNOWN else v is not None
            )
        case Keys():
            return _keys(node, answers)
        case Related():
            ask = None if node.needs_python else _asked(node, answers)
            return across(node.hop, closure(node.part, answers, other), ask)
        case Predicate():
            return lambda row, check_batch: None if check_batch is None else check_batch.call(node.function, row)
        case Match() if test := comparisons.ordering(node):
            return _ordered(node, test, answers)
    return _asked(node, answers)


def _junction(checks: list[Check], decisive: bool) -> Check:
    def check(row: Any, check_batch: CheckBatch | None) -> bool | None:
        result: bool | None = not decisive
        for part in checks:
            found = part(row, check_batch)
            if found is decisive:
                return decisive
            if found is None:
                result = None
        return result

    return check


def _keys(node: Keys, answers: Answers) -> Check:
    column, name, values, kind = node.column, node.column.attname, node.values, base_field(node.column)
    ask = None if comparisons.tells_apart(column) else _asked(node, answers)
    whole = ask is None and isinstance(kind, models.IntegerField) and type(kind).__module__.startswith("django.db.")

    def check(row: Any, check_batch: CheckBatch | None) -> bool | None:
        if whole and type(value := row.__dict__.get(name)) is int:
            return value in values
        value = value_of(row, column, check_batch)
        if value is UNKNOWN or value is None:
            return None if value is UNKNOWN else False
        if kind.get_prep_value(value) in values:
            return True
        return False if ask is None else ask(row, check_batch)

    return check


def _ordered(node: Match, test: Callable[[Any], bool | None], answers: Answers) -> Check:
    ask = _asked(node, answers)

    def check(row: Any, check_batch: CheckBatch | None) -> bool | None:
        found = test(value_of(row, node.path.column, check_batch))
        return ask(row, check_batch) if found is None else found

    return check


def across(hop: Hop, inner: Check, ask: Check | None) -> Check:
    """`inner` holds for some row across the hop. Without `ask`, rows that are not loaded are fetched."""

    def check(row: Any, check_batch: CheckBatch | None) -> bool | None:
        value = value_of(row, hop.local, check_batch)
        if value is UNKNOWN:
            return None
        loaded = None if hop.relation is None else hop.relation.get_cached_value(row, None)
        if loaded is not None and loaded.__dict__.get(hop.remote.attname, UNKNOWN) == value:
            return inner(loaded, check_batch)
        if value is None:
            return False
        if ask is not None:
            return ask(row, check_batch)
        others = None if check_batch is None else check_batch.across(hop, row, value)
        if others is None:
            return None
        found = [inner(other, check_batch) for other in others]
        return True if True in found else None if None in found else False

    return check


def _asked(node: Node, answers: Answers) -> Check:
    columns = own_columns(node)
    known = None if node.volatile else answers.setdefault(node, {})
    only = columns[0].attname if len(columns) == 1 and known is not None else None

    def check(row: Any, check_batch: CheckBatch | None) -> bool | None:
        if (
            known
            and type(value := row.__dict__.get(only)) is int
            and (found := known.get((row._state.db, value))) is not None
        ):
            return found
        values = tuple([value_of(row, column, check_batch) for column in columns])
        if any(value is UNKNOWN for value in values):
            return None
        # By repr, since JSON is not hashable and 1 == True.
        key = (row._state.db, *[value if type(value) is int else _spelled(value) for value in values])
        if known is not None and key in known:
            return known[key]
        return None if check_batch is None else check_batch.ask(node, known, key, row, values)

    return check


def _spelled(value: Any) -> tuple[str, str]:
    return repr(bytes(value) if isinstance(value, memoryview) else value), str(value)
