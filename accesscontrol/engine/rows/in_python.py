"""Compiles a plan into a Python function that checks one row.

The function returns True, False, or None when it needs the database or a predicate. Given a `CheckBatch`, it also
records what it needs, so that the queries for a whole batch of rows are made together.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any

from django.db import models
from django.db.models import Model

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

#: Cached results from the database: by condition, then by the row's database and values.
Answers = dict[Node, dict[Hashable, bool]]


def closure(node: Node, answers: Answers, other: Callable[[Node], Check | None] | None = None) -> Check:
    """Compile a node into a function that checks one row. `other` may supply its own for any part of the plan."""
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
            ask = None if node.needs_python else _database_check(node, answers)
            return across(node.hop, closure(node.part, answers, other), ask)
        case Predicate():
            return lambda row, check_batch: None if check_batch is None else check_batch.call(node.function, row)
        case Match() if test := comparisons.ordering(node):
            return _ordered(node, test, answers)
    return _database_check(node, answers)


def _junction(checks: list[Check], decisive: bool) -> Check:
    """An OR if `decisive` is True and an AND if it is False: a part with that result decides the whole."""

    def check(row: Model, check_batch: CheckBatch | None) -> bool | None:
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
    ask = None if comparisons.compares_like_python(column) else _database_check(node, answers)
    is_plain_integer = (
        ask is None and isinstance(kind, models.IntegerField) and type(kind).__module__.startswith("django.db.")
    )

    def check(row: Model, check_batch: CheckBatch | None) -> bool | None:
        if is_plain_integer and type(value := row.__dict__.get(name)) is int:
            return value in values
        value = value_of(row, column, check_batch)
        if value is UNKNOWN:
            return None
        if value is None:
            return False
        if kind.get_prep_value(value) in values:
            return True
        return False if ask is None else ask(row, check_batch)

    return check


def _ordered(node: Match, test: Callable[[Any], bool | None], answers: Answers) -> Check:
    ask = _database_check(node, answers)

    def check(row: Model, check_batch: CheckBatch | None) -> bool | None:
        found = test(value_of(row, node.path.column, check_batch))
        return ask(row, check_batch) if found is None else found

    return check


def across(hop: Hop, inner: Check, ask: Check | None) -> Check:
    """A check that `inner` holds for some row across the relation.

    Where the related row is not loaded, `ask` decides. Without `ask`, the related rows are fetched.
    """

    def check(row: Model, check_batch: CheckBatch | None) -> bool | None:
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
        if True in found:
            return True
        return None if None in found else False

    return check


def _database_check(node: Node, answers: Answers) -> Check:
    """A check that has the database evaluate `node` on the row's values, and caches the result if it may."""
    columns = own_columns(node)
    cached = None if node.volatile else answers.setdefault(node, {})
    only = columns[0].attname if len(columns) == 1 and cached is not None else None

    def check(row: Any, check_batch: CheckBatch | None) -> bool | None:
        # The fast path: a cached result for a single integer column.
        if (
            cached
            and type(value := row.__dict__.get(only)) is int
            and (found := cached.get((row._state.db, value))) is not None
        ):
            return found
        values = tuple([value_of(row, column, check_batch) for column in columns])
        if any(value is UNKNOWN for value in values):
            return None
        # By repr, since JSON is not hashable and 1 == True.
        key = (row._state.db, *[value if type(value) is int else _cache_key(value) for value in values])
        if cached is not None and key in cached:
            return cached[key]
        return None if check_batch is None else check_batch.ask(node, cached, key, row, values)

    return check


def _cache_key(value: Any) -> tuple[str, str]:
    return repr(bytes(value) if isinstance(value, memoryview) else value), str(value)
