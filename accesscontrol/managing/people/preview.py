"""Says who would gain and lose what by a change to a role, a restriction or a grant on a whole model.

The change is made in a transaction that is rolled back. Each person's plan from before it is then compared with their
plan from after it, in a number of queries that depends on neither people nor rows.
"""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import reduce
from operator import or_
from typing import Any

from django.db import DEFAULT_DB_ALIAS, transaction
from django.db.models import Model
from django.utils.translation import gettext as _

from accesscontrol import bypass, internals
from accesscontrol.engine import delete_checks
from accesscontrol.engine.access import Access, engine_of
from accesscontrol.engine.engine import Engine
from accesscontrol.engine.holdings.all_users import AllHoldings
from accesscontrol.engine.plan import nodes
from accesscontrol.engine.plan.nodes import FALSE, Node
from accesscontrol.exceptions import TooManyCandidates
from accesscontrol.granting.delegation.access_gained import Question
from accesscontrol.granting.delegation.plan_comparison import implies
from accesscontrol.managing import visible_names
from accesscontrol.managing.people import affected, counting
from accesscontrol.managing.people.row_sets import RowSets
from accesscontrol.models import Assignment, Grant, Restriction, Role
from accesscontrol.models.records import primary_database
from accesscontrol.policy import named_permissions, words
from accesscontrol.policy.lookups.paths import get_field
from accesscontrol.trail import recording, stored_rows

MAX_EXAMPLES = 5


@dataclass(frozen=True)
class Effect:
    """One thing that some people gain, or lose."""

    gained: bool
    #: Such as "view documents".
    text: str
    #: The model's label with an action and perhaps a field, or else a named permission as the action.
    model: str | None
    action: str
    field: str | None
    people: int
    #: How many rows any of them gains or loses. None where that is not about existing rows, or the viewer sees none.
    rows: int | None
    some_people: list[str]
    some_rows: list[str]


@dataclass(frozen=True)
class Preview:
    effects: list[Effect]
    #: How many of the people whom the change touches were left out of some count, since they were too many.
    not_compared: int
    #: Whether some count is only an upper bound: for a Python predicate, or as the viewer can count no rows.
    is_estimate: bool


def holdings_after(change: Callable[[], bool]) -> AllHoldings | None:
    """Make a change, read everybody's holdings, and undo it. None if `change` says that it was not made."""
    with ExitStack() as stack, recording.paused():
        aliases = sorted({DEFAULT_DB_ALIAS, primary_database()})
        for alias in aliases:
            stack.enter_context(transaction.atomic(using=alias))
        stored_rows.begin_writing(primary_database())
        after = bypass.unenforced(AllHoldings)() if change() else None
        for alias in aliases:
            transaction.set_rollback(True, using=alias)
    return after


@bypass.unenforced
def take_away(viewer: Access, row: Model) -> bool:
    """For `holdings_after`: check a delete, and undo what the row gives. Raises `AccessDenied`.

    A real delete would cascade to the project's own rows, whose receivers may do what no rollback undoes.
    """
    using = primary_database()
    delete_checks.check_delete(engine_of(viewer), [row], using)
    going: list[tuple[type[Model], str]] = [(type(row), "pk")]
    if isinstance(row, Role):
        going = [(each, "role") for each in (Grant, Assignment, Restriction)] + [(Role.includes.through, "from_role")]
    for model, column in going:
        internals.delete_without_signals(stored_rows.untracked(model, using).filter(**{column: row.pk}))
    return True


@bypass.unenforced
def compare(viewer: Access, after: AllHoldings) -> Preview:
    """Compare with what is stored now, for the people whom the viewer knows and the rows that are open to them."""
    comparison = _Comparison(viewer, affected.find(viewer, after))
    effects = [*(each for asked in comparison.people.questions for each in comparison.of(asked)), *comparison.named()]
    not_compared = comparison.people.left_out + len(comparison.skipped)
    return Preview(sorted(effects, key=lambda each: each.gained), not_compared, comparison.is_estimate)


class _Comparison:
    def __init__(self, viewer: Access, people: affected.People) -> None:
        self.viewer, self.people = viewer, people
        self.skipped: set[Any] = set()
        self.is_estimate = False

    def of(self, asked: Question) -> Iterator[Effect]:
        """Yield what is gained, and what is lost, of one action."""
        cases: dict[bool, dict[Node, list[Engine]]] = {True: defaultdict(list), False: defaultdict(list)}
        for before, after in self.people.engines:
            if asked.field is not None and _own_part(before, asked) == _own_part(after, asked):
                continue
            old, new = asked.node(before), asked.node(after)
            for gained, more, less in [(True, new, old), (False, old, new)]:
                if not implies(more, less):
                    self.is_estimate |= more.needs_python or less.needs_python
                    cases[gained][nodes.without_predicates(nodes.all_of(more, nodes.negate(less)))].append(before)
        if not any(cases.values()):
            return
        if asked.action != "add" and not asked.policy.is_ours:
            with suppress(TooManyCandidates):
                if (among := counting.open_to(engine_of(self.viewer), asked.policy)) is not FALSE:
                    yield from self._counted(asked, among, cases)
                    return
            # The viewer can count none of these rows, so there may be none.
            self.is_estimate = True
        for gained, own in cases.items():
            if engines := self._in_sight([each for node, alike in own.items() if node is not FALSE for each in alike]):
                yield self._effect(asked, gained, engines)

    def _counted(self, asked: Question, among: Node, cases: dict[bool, dict[Node, list[Engine]]]) -> Iterator[Effect]:
        sets = RowSets(asked.policy, among)
        for own in cases.values():
            for node in [each for each in own if not sets.admit(each)]:
                self.skipped.update(each.principal.user.pk for each in own.pop(node))
        sets.load()
        for gained, own in cases.items():
            if real := {node: rows for node in own if (rows := sets.of(node))}:
                effect = self._effect(asked, gained, [each for node in real for each in own[node]])
                some = counting.rows_where(asked.policy, nodes.all_of(among, nodes.any_of(*list(real)[:MAX_EXAMPLES])))
                examples = visible_names.names_of(self.viewer, list(some.order_by("pk")[:MAX_EXAMPLES]))
                yield replace(effect, rows=sets.count(reduce(or_, real.values())), some_rows=examples)

    def _in_sight(self, engines: list[Engine]) -> list[Engine]:
        """With no rows to go by, a person counts only if the viewer can see how the change reaches them."""
        if self.viewer.can("view", Assignment):
            return engines
        return [each for each in engines if each.principal.user.pk in self.people.in_sight]

    def named(self) -> Iterator[Effect]:
        """Yield the named permissions that people come to have in some scope, or cease to."""
        for name, label in sorted(named_permissions.labels.items()):
            for gained in (True, False):
                changed = [
                    before
                    for before, after in self.people.engines
                    if (name in before.holdings.named, name in after.holdings.named) == (not gained, gained)
                ]
                if engines := self._in_sight(changed):
                    yield Effect(gained, str(label), None, name, None, len(engines), None, self._names(engines), [])

    def _names(self, engines: list[Engine]) -> list[str]:
        # Copies, since the engines' users keep the columns that rules read.
        users = sorted((each.principal.user for each in engines), key=lambda user: str(user.pk))[:MAX_EXAMPLES]
        return visible_names.names_of(self.viewer, [copy.copy(user) for user in users])

    def _effect(self, asked: Question, gained: bool, engines: list[Engine]) -> Effect:
        model = asked.policy.model
        values = {"action": asked.action, "things": model._meta.verbose_name_plural}
        if asked.field is None:
            text = _("%(action)s %(things)s") % values
        else:
            values["field"] = words.field_name(get_field(model, asked.field))
            text = _("%(action)s the %(field)s of %(things)s") % values
        label = asked.policy.label.lower()
        return Effect(gained, text, label, asked.action, asked.field, len(engines), None, self._names(engines), [])


def _own_part(engine: Engine, asked: Question) -> Node:
    """What a field needs besides its row. If that is unchanged, the field only follows the row."""
    return engine.field_plan(asked.policy.model, asked.action, asked.field or "").node
