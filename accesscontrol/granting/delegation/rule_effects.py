"""What a grant or a role does beyond what it says, because rules and conditions read it."""

from __future__ import annotations

import json
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from django.contrib.auth import get_user_model
from django.db.models import Model, Q

from accesscontrol.engine.holdings.loading import Holdings
from accesscontrol.engine.plan.from_holdings import Coverage
from accesscontrol.engine.plan.nodes import TRUE, Node
from accesscontrol.exceptions import InvalidInput
from accesscontrol.models import Grant, Realm, Restriction
from accesscontrol.models.grants import ROW
from accesscontrol.models.records import model_of, primary
from accesscontrol.policy import constraints, rules
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.lookups import stored_conditions
from accesscontrol.policy.lookups.me import Reference, references_in, steps_of
from accesscontrol.policy.lookups.paths import lookup_path
from accesscontrol.policy.registry import registry


class Use(NamedTuple):
    """An uncombined rule, and the action of a policy that it helps to decide."""

    policy: BoundPolicy
    attribute: str
    action: str
    rule: Any

    @property
    def decides(self) -> bool:
        """Whether it is part of the action's decision on a row, which `may` reads."""
        return self.attribute not in ("field_rules", "after_change")


def _uses(negated: bool) -> Iterator[Use]:
    for policy in registry:
        default = [] if "*" in policy.declared.rules else [("rules", "*", rules.granted())]
        for attribute, name, rule in (*policy.declared_rules(), *default):
            overridden = policy.declared.rules if attribute == "rules" else ()
            for action in [name] if name != "*" else [each for each in policy.bits if each not in overridden]:
                yield from (Use(policy, attribute, action, leaf) for leaf in rules.leaves(rule, negated))


def _reads(use: Use, policy: BoundPolicy, action: str) -> bool:
    asks = isinstance(use.rule, rules.Granted | rules.May) and (use.rule.action or use.action) == action
    return asks and use.policy.related(use.rule)[1] is policy


def reading(policy: BoundPolicy, action: str) -> list[Use]:
    """The rules, other than negated ones, that ask whether this action is granted or allowed."""
    return [use for use in _uses(negated=False) if _reads(use, policy, action)]


def opened_by(policy: BoundPolicy, action: str) -> list[Use]:
    """The rules by which this action opens another action, a field, or other rows."""
    return [
        use
        for use in reading(policy, action)
        if use.rule.on is not None or use.action != action or use.attribute == "field_rules"
    ]


def opened_in_turn(policy: BoundPolicy, action: str) -> list[tuple[Use, bool]]:
    """The rules that this action opens through any number of others, and whether each is about the same row."""
    found: list[tuple[Use, bool]] = []
    queue = [(policy, action, True)]
    queue += [(use.policy, use.action, use.rule.on is None) for use in opened_by(policy, action) if use.decides]
    for source, name, same_row in queue:
        for use in (use for each in with_list(name) for use in reading(source, each)):
            if isinstance(use.rule, rules.May):
                step = (use.policy, use.action, same_row and use.rule.on is None)
                found.append((use, step[2]))
                if use.decides and step not in queue:
                    queue.append(step)
    return found


def with_list(action: str) -> tuple[str, ...]:
    """View brings list along."""
    return ("view", "list") if action == "view" else (action,)


def opened_to_everyone(policy: BoundPolicy, action: str) -> list[Use]:
    """The `public` rules that read this action. They do so only in grants to `EVERYONE`, never in the giver's own."""
    return [
        use for use in opened_by(policy, action) if use.attribute == "public" and isinstance(use.rule, rules.Granted)
    ]


def opened_by_role(slug: str) -> list[Use]:
    return [use for use in _uses(negated=False) if isinstance(use.rule, rules.HasRole) and use.rule.slug == slug]


class Negation(NamedTuple):
    """What negated rules make of holding something, directly or through any number of `may` rules."""

    #: It closes something, so losing it gives access.
    closes: bool
    #: It closes something that closes something else, so gaining it gives what no rule says plainly.
    reopens: bool


NO_NEGATION = Negation(closes=False, reopens=False)


def has_negations() -> bool:
    """Whether any rule negates a grant, a role or a decision."""
    return any(isinstance(use.rule, rules.Granted | rules.May | rules.HasRole) for use in _uses(negated=True))


def negation_of_actions(policy: BoundPolicy, mask: int, decided: bool = False) -> Negation:
    """For a grant of these actions; with `decided`, for their being allowed, which a restriction prevents."""
    actions = {each for action in policy.names(mask) for each in (with_list(action) if decided else (action,))}
    kind = rules.May if decided else rules.Granted
    return _negation(lambda use: isinstance(use.rule, kind) and any(_reads(use, policy, each) for each in actions))


def negation_of_roles(slugs: Collection[str]) -> Negation:
    return _negation(lambda use: isinstance(use.rule, rules.HasRole) and use.rule.slug in slugs)


def _negation(is_first: Callable[[Use], bool]) -> Negation:
    if not has_negations():
        return NO_NEGATION
    uses = [(use, int(negated)) for negated in (False, True) for use in _uses(negated)]
    # Each rule that is reached, with the number of negations on the way. `may` rules form no circle.
    reached = [(use, count) for use, count in uses if is_first(use)]
    for source, count in reached:
        reached += [
            (use, count + more)
            for use, more in (uses if source.decides else ())
            if isinstance(use.rule, rules.May) and any(_reads(use, source.policy, a) for a in with_list(source.action))
        ]
    counts = {count for _, count in reached}
    return Negation(any(count % 2 for count in counts), any(count and not count % 2 for count in counts))


def common_rules(policy: BoundPolicy, action: str) -> Iterator[rules.Rule]:
    """The rules that bind every grantee just as they bind the giver."""
    if opened_by(policy, action):
        # They bind this action, and not the others that it opens.
        return
    declared = policy.declared
    names = ("view", "list") if action == "list" else (action,)
    binding = [declared.require.get(name) for name in ("*", *names)]
    # A public rule that reads grants is a way around `rules`.
    public = [declared.public[name] for name in names if name in declared.public]
    if all(map(rules.is_impersonal, public)):
        binding += [declared.rules.get(name) if name == "list" else policy.rule(name) for name in names]
    for rule in binding:
        if rule is not None:
            yield from filter(rules.is_impersonal, rules.conjuncts(rule))


def recusals(policy: BoundPolicy, action: str) -> Iterator[rules.Rule]:
    """Requirements such as `~where(owner=me)`, which bar each holder from some rows of their own."""
    for name in () if opened_by(policy, action) else ("*", action):
        for part in rules.conjuncts(policy.declared.require.get(name, rules.ALWAYS)):
            if isinstance(part, rules.NotRule) and isinstance(part.part, rules.Where):
                yield part


class Reading(NamedTuple):
    """What a stored condition matches, and what it lets its author find out."""

    #: The rows that it could match, for anyone.
    rows: Node
    #: The protected fields that it reads on the row itself.
    own: set[str]
    #: Those that it reads on related rows.
    related: set[tuple[BoundPolicy, str]]


def reading_of(coverage: Coverage, policy: BoundPolicy, stored: Any) -> Reading:
    found = Reading(TRUE, set(), set())
    try:
        options: list[Any] = [] if stored is None else stored_conditions.decode(policy, stored).children
    except InvalidInput:
        return found
    lookups = [lookup for option in options for lookup in option.children]
    for name, _value in lookups:
        owner: BoundPolicy | None = policy
        for position, field in enumerate(lookup_path(policy.model, name).named):
            if owner is not None and field.name in owner.protected:
                if position == 0:
                    found.own.add(field.name)
                else:
                    found.related.add((owner, field.name))
            owner = registry.find(field.related_model) if field.is_relation else None
    if not lookups or any(references_in(value) for _name, value in lookups):
        return found
    return found._replace(rows=coverage.condition(policy, json.dumps(stored)))


def crosses_realms(use: Use) -> bool:
    """Whether the rule asks about a row that need not be in the realm of its own row, or in any.

    A row is taken to be in the realm of its parent, even where it names one of its own.
    """
    if not isinstance(use.rule, rules.Granted | rules.May):
        return False
    hops, other = use.policy.related(use.rule)
    if other.realm is None or use.policy.realm is None:
        return other.realm is not use.policy.realm
    above = (hops, other) in use.policy.lineage or hops == (use.policy.parent,)
    return not above and use.policy.realm != hops + other.realm


def read_across_realms() -> set[BoundPolicy]:
    """The policies on whose rows a grant or a role can bear on the rows of another realm, or of none."""
    uses = [use for negated in (False, True) for use in _uses(negated) if crosses_realms(use)]
    pairs = [(use.policy, use.policy.related(use.rule)[1]) for use in uses]
    # A grant opens rows by being read from them, and a restriction on those rows keeps a giver from giving it.
    ends = {policy for pair in pairs if pair[1].realm is not None for policy in pair}
    return {above for policy in ends for _, above in policy.lineage} | ({registry.get(Realm)} if ends else set())


def _lookups(condition: Q) -> Iterator[Any]:
    for child in condition.children:
        yield from _lookups(child) if isinstance(child, Q) else [child]


def _all_lookups(stored: Iterable[tuple[int, Any]]) -> Iterator[tuple[BoundPolicy, Any]]:
    """Those of every rule, and of these stored conditions, each given with its content type."""
    for policy, *_, rule in registry.leaves():
        if isinstance(rule, rules.Where):
            yield from ((policy, lookup) for lookup in _lookups(rule.condition))
    for kind, condition in stored:
        if (model := model_of(kind)) is not None and (owner := registry.find(model)) is not None:
            with suppress(InvalidInput):
                yield from ((owner, lookup) for lookup in _lookups(stored_conditions.decode(owner, condition)))


def references(held: Holdings) -> set[Reference]:
    """The paths from `me` that rules, or the conditions in these holdings, read."""
    kinds: list[tuple[int, Sequence[Any]]] = [*held.grants.items(), *held.restrictions.items()]
    stored = [(kind, json.loads(each.condition)) for kind, records in kinds for each in records if each.condition]
    return {
        each for _, lookup in _all_lookups(stored) if isinstance(lookup, tuple) for each in references_in(lookup[1])
    }


def may_read_groups(tables: Collection[type[Model]]) -> bool:
    """False only if no rule, stored condition or constraint can depend on these tables of groups and members."""
    if constraints.constraints or any(isinstance(rule, rules.PythonRule) for *_, rule in registry.leaves()):
        return True
    columns = {name for field in get_user_model()._meta.fields for name in (field.attname, "pk", "claims")}

    def reads(policy: BoundPolicy, lookup: Any) -> bool:
        if not isinstance(lookup, tuple) or hasattr(lookup[1], "resolve_expression"):
            return True
        path, paths = lookup_path(policy.model, lookup[0]), map(steps_of, references_in(lookup[1]))
        joins = path.opaque or any(hop.model in tables for hop in path.hops)
        return joins or any(steps and steps[0] not in columns for steps in paths)

    conditional: list[Any] = [Grant.objects.filter(reach__lt=ROW, condition__isnull=False), Restriction.objects.all()]
    stored = (
        row for rows in conditional for row in rows.using(primary()).values_list("content_type", "condition").distinct()
    )
    return any(reads(policy, lookup) for policy, lookup in _all_lookups(stored))
