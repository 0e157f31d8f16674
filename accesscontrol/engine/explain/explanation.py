"""Builds the explanation of a decision.

The usual planner builds the plan, but each part is wrapped in a note of why it is there, instead of being simplified.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

from django.db.models import Model
from django.utils.translation import gettext as _

from accesscontrol import bypass
from accesscontrol.engine.denial_messages import denial
from accesscontrol.engine.engine import Engine
from accesscontrol.engine.explain.reasons import Reasons
from accesscontrol.engine.plan import nodes
from accesscontrol.engine.plan.from_holdings import Coverage
from accesscontrol.engine.plan.nodes import FALSE, TRUE, And, Node, Not, Noted, Or, Related, all_of, any_of
from accesscontrol.engine.plan.planner import Planner
from accesscontrol.engine.rows.most_derived import most_derived
from accesscontrol.models.holders import ROLE
from accesscontrol.policy import rules, words
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.lookups.paths import Hop, get_field
from accesscontrol.policy.registry import registry


@dataclass(frozen=True)
class Step:
    """One line of an explanation: a reason, whether it holds for the row, and the steps that it rests on."""

    holds: bool
    text: str
    steps: tuple[Step, ...] = ()

    def lines(self, depth: int = 0) -> Iterator[str]:
        yield f"{'  ' * depth}[{_('yes') if self.holds else _('no')}] {self.text}"
        for step in self.steps:
            yield from step.lines(depth + 1)


class Explanation(Step):
    """The decision and its reasons. The wording is for people, and may change."""

    def __bool__(self) -> bool:
        return self.holds

    def __str__(self) -> str:
        return "\n".join(self.lines())


def _without_notes(node: Node) -> Node:
    return nodes.rewrite(node, lambda part, positive: _without_notes(part.part) if isinstance(part, Noted) else None)


class _NotingCoverage(Coverage):
    """A `Coverage` that records the reason for each part of a plan in a `Noted` node."""

    _serials = count()

    def note(self, node: Node, *reason: Any) -> Node:
        return Noted(node, reason, next(self._serials))

    def without_notes(self, node: Node) -> Node:
        return _without_notes(node)

    def detached(self, total: Node) -> Node:
        """Keeps only the reasons that hold for every row, since the others read columns of their own model."""

        def change(part: Node, positive: bool) -> Node | None:
            return FALSE if isinstance(part, Noted) and not self.is_total(part) else None

        return nodes.rewrite(total, change)

    def _cross(self, hop: Hop, node: Node) -> Node:
        """Keeps the notes where the plan can be taken apart, and otherwise crosses just as a decision would."""
        if isinstance(node, Noted):
            return replace(node, part=self._cross(hop, node.part))
        if isinstance(node, Or) or (isinstance(node, And) and not hop.many and _has_notes(node)):
            return (any_of if isinstance(node, Or) else all_of)(*(self._cross(hop, part) for part in node.parts))
        return super()._cross(hop, _without_notes(node))


def _has_notes(node: Node) -> bool:
    return any(isinstance(part, Noted) for part in nodes.walk(node))


def _notes(node: Node, negated: bool = False) -> Iterator[tuple[Noted, bool]]:
    """The outermost notes in `node`, each with whether it is negated."""
    if isinstance(node, Noted):
        yield node, negated
    elif not isinstance(node, Related):
        for child in node.children:
            yield from _notes(child, negated != isinstance(node, Not))


def _granted_rows(grant: Noted) -> Node:
    """The rows that a grant is on, whatever its condition and wherever its role is held."""

    def drop(part: Node, positive: bool) -> Node | None:
        return TRUE if isinstance(part, Noted) else None

    _kind, _holder, _policy, reach = grant.reason
    # A grant on the whole model is on every row. Its holder's roles may have been spread over a relation.
    return TRUE if reach == "model" else nodes.rewrite(grant.part, drop)


def _ignored_grants(engine: Engine, policy: BoundPolicy, action: str) -> Node:
    """The rows on which the principal is granted the action, if the action's rule ignores such grants."""
    action = "view" if action == "list" else action

    def uses_the_grant(leaf: rules.Rule) -> bool:
        return isinstance(leaf, rules.Granted) and leaf.on is None and leaf.action in (None, action)

    if engine.principal.bypasses(policy) or any(map(uses_the_grant, rules.leaves(policy.rule(action)))):
        return FALSE
    granted = engine.coverage.granted(policy, action)
    return all_of(granted, nodes.negate(engine.planner.own_public(policy, action)))


@bypass.unenforced
def explain(engine: Engine, action: str, row: Model, field: str | None, reader: Engine | None) -> Explanation:
    """Explain the decision for `engine`'s principal.

    `reader` is the engine of the user who will be shown the result. What they may not view is left out, and
    `AccessDenied` is raised unless they may view the grants on the row.
    """
    engine.plan(type(row), action, field)
    return min((_explain(engine, action, each, field, reader) for each in most_derived(row)), key=bool)


def _explain(engine: Engine, action: str, row: Model, field: str | None, reader: Engine | None) -> Explanation:
    policy, reasons = registry.get(type(row)), Reasons(engine, row, reader)
    if not reasons.is_readable():
        raise denial(reasons.reader.principal, "share")
    planner = Planner(_NotingCoverage(engine.principal, engine.holdings, engine.coverage.fetch, engine.holds))
    root = planner.own_decision(policy, action)
    if field is not None:
        extra = planner.own_field(policy, action, get_field(type(row), field))
        root = all_of(root, planner.note(extra, "field", field))
    noted = [part for part in nodes.walk(root) if isinstance(part, Noted)]
    grants = [part for part in noted if part.kind == "grant"]
    ignored = FALSE if field is not None or action not in policy.bits else _ignored_grants(engine, policy, action)
    to_check = [root, ignored, *noted, *(_granted_rows(part) for part in grants)]
    allowed, is_ignored, *verdicts = engine.check_rows(
        (engine.plan_from_node(_without_notes(node)), row) for node in to_check
    )
    holds = {part.serial: verdict for part, verdict in zip(noted, verdicts, strict=False)}
    is_on_row = {part.serial: verdict for part, verdict in zip(grants, verdicts[len(noted) :], strict=True)}

    def is_shown(note: Noted) -> bool:
        """A record with no bearing on this row may be another realm's, so the reader must be allowed to view it."""
        if reader is None:
            return True
        if note.kind == "assignment":
            _kind, held, _policy = note.reason
            return holds[note.serial] or reasons.may_view_some(held)
        roles = [part for part in nodes.walk(note.part) if isinstance(part, Noted) and part.kind == "assignment"]
        if note.kind == "grant":
            _kind, holder, _policy, _reach = note.reason
            return is_on_row[note.serial] and (not holder.startswith(ROLE) or any(map(is_shown, roles)))
        return note.kind != "restriction" or any(map(is_shown, roles))

    def steps(node: Node) -> Iterator[Step]:
        for note, negated in _notes(node):
            if not is_shown(note):
                continue
            below = tuple(dict.fromkeys(steps(note.part)))
            if note.kind == "leaf":
                _kind, rule, asked, owner = note.reason
                yield Step(holds[note.serial] != negated, words.of_rule(rule, owner.model, asked, negated), below)
            elif (text := reasons.text_for(note.reason, holds[note.serial], bool(below))) is None:
                yield from below
            else:
                yield Step(holds[note.serial] != negated, _("not: %s") % text if negated else text, below)

    found = list(dict.fromkeys(steps(root)))
    if is_ignored:
        text = _("their grants or roles give %(action)s here, but do not count: the rule for it does not read grants")
        found.append(Step(False, text % {"action": "view" if action == "list" else action}))
    who = engine.principal.user if engine.principal.signed_in else _("Anonymous")
    title = _("%(who)s may %(action)s this %(model)s") if allowed else _("%(who)s may not %(action)s this %(model)s")
    values = {"who": who, "action": action, "model": policy.model._meta.verbose_name}
    return Explanation(allowed, title % values, tuple(found))
