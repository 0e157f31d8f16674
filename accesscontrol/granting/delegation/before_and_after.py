"""Compares what rules give a user before and after a change to their account, on the rows that exist."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

from django.db import router
from django.db.models import Model

from accesscontrol.batching import BATCH, chunks
from accesscontrol.engine.engine import Engine
from accesscontrol.engine.plan import nodes
from accesscontrol.engine.plan.nodes import FALSE, TRUE, Match, Node, Predicate, Related
from accesscontrol.granting.delegation.scopes import implies
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.registry import registry


class Question(NamedTuple):
    policy: BoundPolicy
    action: str
    field: str | None

    def node(self, engine: Engine) -> Node:
        return engine.plan(self.policy.model, self.action, self.field).node


#: The rows that do not count, as plans that must all hold, each with the engine that reads it.
Excuse = Callable[[Question], Sequence[tuple[Engine, Node]]]


@dataclass
class State:
    """One side of a comparison."""

    #: Builds the user's engine, once the database is in this state.
    engine: Callable[[], Engine]
    #: Puts the database in this state for a `with` block.
    enter: Callable[[], AbstractContextManager[Any]] = nullcontext


def first_gain(
    old: State | None, new: State, excuse: Excuse, changing: Collection[type[Model]] = ()
) -> Question | None:
    """A question that is allowed on some row in the `new` state, and neither in the `old` one nor excused.

    `changing` names the tables in which the two states differ. Without `old`, all that is allowed counts.
    """
    enter_old = nullcontext if old is None else old.enter
    with enter_old():
        before = None if old is None else old.engine()
        had = {each: FALSE if before is None else each.node(before) for each in _questions()}
        excused = {each: excuse(each) for each in had}
    with new.enter():
        after, suspects = new.engine(), {}
        for each in had:
            known = nodes.any_of(had[each], nodes.all_of(*(node for _, node in excused[each])))
            suspects[each] = _keys_beyond(after, each, _in_both_states(known, changing))
    with enter_old():
        for each, keys in suspects.items():
            for batch in chunks(keys):
                rows = list(_rows(each.policy).filter(pk__in=batch))
                verdicts = [engine.holds(node, rows) for engine, node in excused[each]]
                left = [row for row, *holding in zip(rows, *verdicts, strict=True) if not all(holding)]
                if left and (before is None or not all(before.holds(had[each], left))):
                    return each
    return None


def _questions() -> Iterator[Question]:
    # Rules give access to our records only through `share` on what those are about, which is asked about too.
    for policy in (policy for policy in registry if not policy.targeted):
        yield from (Question(policy, action, None) for action in policy.bits)
        yield from (
            Question(policy, action, name) for name in sorted(policy.protected) for action in ("view", "change")
        )


def _rows(policy: BoundPolicy) -> Any:
    return policy.model._base_manager.using(router.db_for_write(policy.model)).order_by()


def _in_both_states(node: Node, changing: Collection[type[Model]]) -> Node:
    """The rows for which `node` surely holds, whoever reads it and whatever the changing tables contain."""

    def narrow(part: Node, positive: bool) -> Node | None:
        joins = isinstance(part, Related) and part.hop.model in changing
        reads = isinstance(part, Match) and (part.computed or any(hop.model in changing for hop in part.path.hops))
        if joins or (reads and changing) or isinstance(part, Predicate):
            return FALSE if positive else TRUE
        return None

    return nodes.rewrite(node, narrow)


def _keys_beyond(engine: Engine, question: Question, known: Node) -> list[Any]:
    """The keys of the rows on which the question is allowed, and for which `known` does not hold."""
    node = question.node(engine)
    if implies(node, known):
        return []
    candidates = engine.prefilter(engine.of(nodes.all_of(node, nodes.negate(known))), _rows(question.policy))
    if not node.needs_python:
        return list(candidates.values_list("pk", flat=True))
    found, stream = [], candidates.iterator(chunk_size=BATCH)
    while rows := list(islice(stream, BATCH)):
        found += [row.pk for row, allowed in zip(rows, engine.holds(node, rows), strict=True) if allowed]
    return found
