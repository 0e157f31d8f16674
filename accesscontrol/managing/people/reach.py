"""Counts the rows that one person can reach in each model, and says through what."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import islice, product
from typing import Any

from django.utils.translation import gettext as _

from accesscontrol import bypass
from accesscontrol.engine.engine import Engine
from accesscontrol.engine.plan import nodes
from accesscontrol.engine.plan.from_holdings import Coverage
from accesscontrol.engine.plan.nodes import FALSE, Node
from accesscontrol.engine.plan.planner import Planner
from accesscontrol.exceptions import TooManyCandidates
from accesscontrol.managing import visible_names
from accesscontrol.managing.people import counting
from accesscontrol.models.holders import ROLE
from accesscontrol.models.tenants import TenantId
from accesscontrol.policy import rules, words
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.registry import registry

#: For one action. The rest are counted together.
MAX_WAYS = 40

#: Takes the reason for a part of a plan, as `Coverage.note` gets it, and says whether that part counts.
Counts = Callable[[tuple[Any, ...]], bool]


@dataclass(frozen=True)
class Way:
    """One thing through which some rows are reached. A row can be reached in several ways."""

    text: str
    count: int


@dataclass(frozen=True)
class Reach:
    """The rows of one model on which a person may perform one action."""

    #: The model's label, and what people call its rows.
    model: str
    name: str
    action: str
    #: None if a predicate would have to judge too many rows.
    count: int | None
    through: tuple[Way, ...]


class _Partial(Coverage):
    """Leaves some grants and assignments out of a plan."""

    def __init__(self, engine: Engine, *counts: Counts) -> None:
        super().__init__(engine.principal, engine.holdings, engine.coverage.fetch, engine.holds)
        self.tenant_keys, self.counts = engine.coverage.tenant_keys, counts

    def note(self, node: Node, *reason: Any) -> Node:
        return node if all(counts(reason) for counts in self.counts) else FALSE


@bypass.unenforced
def reach_of(
    theirs: Engine,
    viewer: Engine,
    names: Mapping[str, str],
    tenant: TenantId | None = None,
    counts: Counts = lambda reason: True,
) -> list[Reach]:
    """What `theirs` allows among the rows that are open to the viewer, with one query for each model and action.

    `names` has the text for each holder key that the viewer may know; that of a role stands for its assignments.
    """
    found, planner = [], Planner(_Partial(theirs, counts))
    for policy in sorted((it for it in registry if not it.is_ours and it.versions is None), key=lambda it: it.label):
        label, name = policy.label.lower(), visible_names.plural_name(policy.model)
        # A list follows from viewing, and adding is about no existing row.
        actions = sorted(policy.bits.keys() - {"add", "list"}, key=lambda it: (it != "view", policy.bit(it)))
        try:
            among = nodes.all_of(counting.open_to(viewer, policy), viewer.coverage.in_tenant(policy, tenant))
            for action in actions if among is not FALSE else ():
                allowed = counting.without_predicates(theirs, policy, planner.decision(policy, action))
                ways = {} if allowed is FALSE else _ways(theirs, policy, action, names, counts)
                parts = [counting.without_predicates(theirs, policy, node) for node in ways.values()]
                total, *each = counting.count_each(policy, nodes.all_of(among, allowed), [nodes.TRUE, *parts])
                through = Counter(dict(zip(ways, each, strict=True)))
                if total:
                    found.append(
                        Reach(label, name, action, total, tuple(Way(*way) for way in (+through).most_common()))
                    )
        except TooManyCandidates:
            found.append(Reach(label, name, "view", None, ()))
    return found


def _ways(
    engine: Engine, policy: BoundPolicy, action: str, names: Mapping[str, str], counts: Counts
) -> dict[str, Node]:
    """By its text, the node for the rows that each way opens, before the wall and the limits apply."""
    if engine.principal.bypasses(policy):
        return {_("they are a superuser"): nodes.TRUE}
    found: dict[str, Node] = {}

    def add(text: str, node: Node) -> None:
        text = text if text in found or len(found) < MAX_WAYS else _("other grants, roles or rules")
        if node is not FALSE:
            found[text] = nodes.any_of(found.get(text, FALSE), node)

    whole = Planner(_Partial(engine, counts))
    for rule in islice(_alternatives(policy.rule(action)), MAX_WAYS):
        if rule.text is not None or not any(isinstance(leaf, rules.Granted) for leaf in rules.leaves(rule, False)):
            add(words.of_rule(rule, policy.model, action), whole.rule(rule, policy, action))
            continue
        for text, only in _sources(engine, names):
            add(text, Planner(_Partial(engine, counts, only)).rule(rule, policy, action))
    if (public := policy.declared.public.get(action)) is not None:
        text = _("it is public when %s") % words.of_rule(public, policy.model, action)
        add(text, whole.own_public(policy, action))
    return found


def _alternatives(rule: rules.Rule) -> Iterator[rules.Rule]:
    """Yield rules without `|`, any one of which makes `rule` hold. A labelled rule is not taken apart."""
    if rule.text is None and isinstance(rule, rules.AnyRule):
        yield from (each for part in rule.parts for each in _alternatives(part))
    elif rule.text is None and isinstance(rule, rules.AllRule):
        yield from map(rules.AllRule, product(*(islice(_alternatives(part), MAX_WAYS) for part in rule.parts)))
    else:
        yield rule


def _sources(engine: Engine, names: Mapping[str, str]) -> Iterator[tuple[str, Counts]]:
    """Yield the text for each holder and each assigned role, with a test that leaves out all the others."""

    def only(holder: str | None, role: int | None = None) -> Counts:
        def counts(reason: tuple[Any, ...]) -> bool:
            match reason:
                case ("grant", who, *_rest):
                    return bool(who == holder or (role is not None and who.startswith(ROLE)))
                case ("assignment", held, _policy):
                    return role in (None, held.role)
                case ("django", _name):
                    return holder is None and role is None
            return True

        return counts

    for role in dict.fromkeys(held.role for held in engine.holdings.assigned):
        yield names.get(f"{ROLE}{role}", _("a role that you may not see")), only(None, role)
    for holder in engine.holdings.personal:
        yield names.get(holder, _("a grant that you may not see")), only(holder)
    yield _("a permission on their account or on one of its groups"), only(None)
