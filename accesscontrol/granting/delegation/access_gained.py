"""Finds access that a user would gain from a change to their account, by comparing the existing rows in two states."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

from django.db import router
from django.db.models import Model, QuerySet

from accesscontrol.batching import BATCH, chunks
from accesscontrol.engine.engine import Engine
from accesscontrol.engine.plan import nodes
from accesscontrol.engine.plan.nodes import FALSE, TRUE, Match, Node, Predicate, Related
from accesscontrol.granting.delegation.plan_comparison import implies, lasting
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.registry import registry


class Question(NamedTuple):
    """An action on a model, or on one protected field of it."""

    policy: BoundPolicy
    action: str
    field: str | None

    def node(self, engine: Engine) -> Node:
        """Return the plan node for the rows on which the engine's principal is allowed this."""
        return engine.plan(self.policy.model, self.action, self.field).node


#: Gives the rows on which a gain does not count, as plan nodes that must all hold, each with its engine.
Exemption = Callable[[Question], Sequence[tuple[Engine, Node]]]


@dataclass
class State:
    """One side of a comparison: the user before the change, or after it."""

    #: Builds the user's engine, once the database is in this state.
    engine: Callable[[], Engine]
    #: Puts the database in this state for a `with` block.
    enter: Callable[[], AbstractContextManager[object]] = nullcontext


def first_gain(
    old: State | None, new: State, exempt: Exemption, changing: Collection[type[Model]] = ()
) -> Question | None:
    """Return the first action that some row allows in the `new` state but not in the `old`, or None.

    Rows that `exempt` gives do not count. `changing` names the tables in which the two states differ. Without `old`,
    all that is allowed counts.
    """
    enter_old = nullcontext if old is None else old.enter
    with enter_old():
        before = None if old is None else old.engine()
        allowed_before = {each: FALSE if before is None else each.node(before) for each in _questions()}
        exempted = {each: exempt(each) for each in allowed_before}
    with new.enter():
        after, candidates_by_question = new.engine(), {}
        for each in allowed_before:
            exempted[each] = [(engine, lasting(each.node(after), node, None)) for engine, node in exempted[each]]
            ignored = nodes.any_of(allowed_before[each], nodes.all_of(*(node for _, node in exempted[each])))
            candidates_by_question[each] = _keys_beyond(after, each, _in_both_states(ignored, changing))
    with enter_old():
        for each, keys in candidates_by_question.items():
            for batch in chunks(keys):
                rows = list(_rows(each.policy).filter(pk__in=batch))
                verdicts = [engine.holds(node, rows) for engine, node in exempted[each]]
                remaining = [row for row, *holding in zip(rows, *verdicts, strict=True) if not all(holding)]
                if not remaining:
                    continue
                if before is None or not all(before.holds(allowed_before[each], remaining)):
                    return each
    return None


def _questions() -> Iterator[Question]:
    # Rules give access to this package's records only through `share` on their targets, which is asked about too.
    for policy in (policy for policy in registry if not policy.has_target):
        yield from (Question(policy, action, None) for action in policy.bits)
        yield from (
            Question(policy, action, name) for name in sorted(policy.protected) for action in ("view", "change")
        )


def _rows(policy: BoundPolicy) -> QuerySet[Model]:
    return policy.model._base_manager.using(router.db_for_write(policy.model)).order_by()


def _in_both_states(node: Node, changing: Collection[type[Model]]) -> Node:
    """Narrow `node` to the rows for which it surely holds, whoever asks and whatever the changing tables contain."""

    def narrow(part: Node, positive: bool) -> Node | None:
        joins = isinstance(part, Related) and part.hop.model in changing
        reads = isinstance(part, Match) and (part.computed or any(hop.model in changing for hop in part.path.hops))
        if joins or (reads and changing) or isinstance(part, Predicate):
            return FALSE if positive else TRUE
        return None

    return nodes.rewrite(node, narrow)


def _keys_beyond(engine: Engine, question: Question, ignored: Node) -> list[Any]:
    """Return the keys of the rows on which the question is allowed, and for which `ignored` does not hold."""
    node = question.node(engine)
    if implies(node, ignored):
        return []
    candidates = engine.prefilter(
        engine.plan_from_node(nodes.all_of(node, nodes.negate(ignored))), _rows(question.policy)
    )
    if not node.needs_python:
        return list(candidates.values_list("pk", flat=True))
    found, stream = [], candidates.iterator(chunk_size=BATCH)
    while rows := list(islice(stream, BATCH)):
        found += [row.pk for row, allowed in zip(rows, engine.holds(node, rows), strict=True) if allowed]
    return found
