"""Finds the indirect effects of a grant or a role: what else it allows or denies because rules read it.

A rule such as `granted("view", on="project")` makes a grant on a project "open" other rows, that is, allow them.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Collection, Iterator
from functools import cache
from typing import Any, NamedTuple

from django.dispatch import receiver

from accesscontrol.engine.plan.from_holdings import Coverage
from accesscontrol.engine.plan.nodes import TRUE, Node
from accesscontrol.exceptions import InvalidInput
from accesscontrol.policy import rules
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.lookups import stored_conditions
from accesscontrol.policy.lookups.me import references_in
from accesscontrol.policy.lookups.paths import Hop, lookup_path, relation_path, stays_on_row
from accesscontrol.policy.registry import policies_changed, registry


class Use(NamedTuple):
    """A single rule, without `&`, `|` or `~`, and the action of a policy that it helps to decide."""

    policy: BoundPolicy
    #: The policy attribute that declares the rule, such as "rules" or "public".
    attribute: str
    action: str
    rule: Any

    @property
    def decides(self) -> bool:
        """Whether it is part of the action's decision on a row, which `may` rules read."""
        return self.attribute not in ("field_rules", "after_change")


@cache
def _uses(negated: bool) -> tuple[Use, ...]:
    """Return every use of a single rule in any policy: the negated ones, or the others."""
    return tuple(_each_use(negated))


@receiver(policies_changed)
def _forget(**kwargs: object) -> None:
    _uses.cache_clear()
    rules_reading.cache_clear()


def _each_use(negated: bool) -> Iterator[Use]:
    for policy in registry:
        default = [] if "*" in policy.declared.rules else [("rules", "*", rules.granted())]
        for attribute, name, rule in (*policy.declared_rules(), *default):
            overridden = policy.declared.rules if attribute == "rules" else ()
            for action in [name] if name != "*" else [each for each in policy.bits if each not in overridden]:
                yield from (Use(policy, attribute, action, leaf) for leaf in rules.leaves(rule, negated))


def asked_about(use: Use) -> tuple[tuple[Hop, ...], BoundPolicy]:
    """Return the hops to the row on which the rule asks for a grant, a decision or a role, and that row's policy."""
    if isinstance(use.rule, rules.HasRole) and use.rule.on is not None:
        hops = relation_path(use.policy.model, use.rule.on)
        return hops, use.policy.of_related(hops[-1].model)
    return use.policy.related(use.rule)


def _policies_asked_about(use: Use) -> list[BoundPolicy]:
    hops, policy = asked_about(use)
    return [policy] if stays_on_row(hops) else [policy, *policy.descendants]


def _reads(use: Use, policy: BoundPolicy, action: str) -> bool:
    asks = isinstance(use.rule, rules.Granted | rules.May) and (use.rule.action or use.action) == action
    return asks and policy in _policies_asked_about(use)


@cache
def rules_reading(policy: BoundPolicy, action: str) -> tuple[Use, ...]:
    """Return the rules, other than negated ones, that ask whether this action is granted or allowed."""
    return tuple(use for use in _uses(negated=False) if _reads(use, policy, action))


def opened_by(policy: BoundPolicy, action: str) -> list[Use]:
    """Return the rules by which this action allows another action, a field, or other rows."""
    return [
        use
        for use in rules_reading(policy, action)
        if use.rule.on is not None or use.action != action or use.attribute == "field_rules"
    ]


def opened_indirectly(policy: BoundPolicy, action: str) -> list[tuple[Use, bool]]:
    """Return the `may` rules that this action satisfies through any chain, each with whether it is on the same row."""
    found: list[tuple[Use, bool]] = []
    queue = [(policy, action, True)]
    queue += [(use.policy, use.action, use.rule.on is None) for use in opened_by(policy, action) if use.decides]
    for source, name, same_row in queue:
        for use in (use for each in with_list(name) for use in rules_reading(source, each)):
            if isinstance(use.rule, rules.May):
                still_same_row = same_row and use.rule.on is None
                step = (use.policy, use.action, still_same_row)
                found.append((use, still_same_row))
                if use.decides and step not in queue:
                    queue.append(step)
    return found


def with_list(action: str) -> tuple[str, ...]:
    """Return the action, with "list" added to "view", which implies it."""
    return ("view", "list") if action == "view" else (action,)


def opened_to_everyone(policy: BoundPolicy, action: str) -> list[Use]:
    """Return the `public` rules that read this action.

    They read only grants to `EVERYONE`, never those of the user who grants.
    """
    return [
        use for use in opened_by(policy, action) if use.attribute == "public" and isinstance(use.rule, rules.Granted)
    ]


def opened_by_role(slug: str) -> list[Use]:
    """Return the rules, other than negated ones, that ask for the role with this slug."""
    return [use for use in _uses(negated=False) if isinstance(use.rule, rules.HasRole) and use.rule.slug == slug]


def policies_naming(slug: str) -> set[BoundPolicy]:
    """Return the policies with a rule, negated or not, that asks for the role with this slug."""
    return {policy for policy, *_, rule in registry.leaves() if isinstance(rule, rules.HasRole) and rule.slug == slug}


def with_all_read(policies: set[BoundPolicy]) -> set[BoundPolicy]:
    """Add the policies whose grants or decisions these read, through any chain of rules."""
    uses = [use for negated in (False, True) for use in _uses(negated) if use.policy in policies]
    read = {
        each for use in uses if isinstance(use.rule, rules.Granted | rules.May) for each in _policies_asked_about(use)
    }
    return policies if read <= policies else with_all_read(policies | read)


class Negation(NamedTuple):
    """How negated rules react to holding something, directly or through any number of `may` rules."""

    #: Holding it denies something, so losing it gives access.
    closes: bool
    #: Holding it denies something that denies something else, so gaining it gives what no rule says plainly.
    reopens: bool


NO_NEGATION = Negation(closes=False, reopens=False)


def has_negations() -> bool:
    """Whether any rule negates a grant, a role or a decision."""
    return any(isinstance(use.rule, rules.Granted | rules.May | rules.HasRole) for use in _uses(negated=True))


def negation_of_actions(policy: BoundPolicy, mask: int, as_decision: bool = False) -> Negation:
    """Return how negated rules react to a grant of these actions.

    With `as_decision`, it is how they react to the actions' being allowed, which a restriction prevents.
    """
    actions = {each for action in policy.names(mask) for each in (with_list(action) if as_decision else (action,))}
    rule_class = rules.May if as_decision else rules.Granted
    return _negation(
        lambda use: isinstance(use.rule, rule_class) and any(_reads(use, policy, each) for each in actions)
    )


def negation_of_roles(slugs: Collection[str]) -> Negation:
    """Return how negated rules react to holding the roles with these slugs."""
    return _negation(lambda use: isinstance(use.rule, rules.HasRole) and use.rule.slug in slugs)


def _negation(is_first: Callable[[Use], bool]) -> Negation:
    if not has_negations():
        return NO_NEGATION
    uses = [(use, int(negated)) for negated in (False, True) for use in _uses(negated)]
    # Each rule that is reached, with the number of negations on the way. `may` rules form no cycle.
    reached = [(use, count) for use, count in uses if is_first(use)]
    for source, count in reached:
        reached += [
            (use, count + more)
            for use, more in (uses if source.decides else ())
            if isinstance(use.rule, rules.May)
            and any(_reads(use, source.policy, action) for action in with_list(source.action))
        ]
    counts = {count for _, count in reached}
    return Negation(any(count % 2 for count in counts), any(count and not count % 2 for count in counts))


def common_rules(policy: BoundPolicy, action: str) -> Iterator[rules.Rule]:
    """Yield the rules for the action that limit every receiver of a grant just as they limit the user who grants."""
    if opened_by(policy, action):
        # They limit this action, but not the others that it allows.
        return
    declared = policy.declared
    names = ("view", "list") if action == "list" else (action,)
    binding = [declared.require.get(name) for name in ("*", *names)]
    # A public rule that reads grants is a way around `rules`.
    public = [declared.public[name] for name in names if name in declared.public]
    if not any(
        isinstance(leaf, rules.Granted | rules.May | rules.HasRole) for it in public for leaf in rules.leaves(it)
    ):
        binding += [declared.rules.get(name) if name == "list" else policy.rule(name) for name in names]
    for rule in binding:
        if rule is not None:
            yield from filter(rules.ignores_principal, rules.conjuncts(rule))


def self_exclusions(policy: BoundPolicy, action: str) -> Iterator[rules.Rule]:
    """Yield requirements such as `~where(owner=me)`, which bar each holder from some rows of their own."""
    for name in () if opened_by(policy, action) else ("*", action):
        for part in rules.conjuncts(policy.declared.require.get(name, rules.ALWAYS)):
            if isinstance(part, rules.NotRule) and isinstance(part.part, rules.Where):
                yield part


class ConditionEffects(NamedTuple):
    """What a stored condition matches, and which protected fields it lets its author find out about."""

    #: The rows that it could match, for anyone.
    rows: Node
    #: The protected fields that it reads on the row itself.
    own: set[str]
    #: Those that it reads on related rows.
    related: set[tuple[BoundPolicy, str]]


def condition_effects(coverage: Coverage, policy: BoundPolicy, stored: object) -> ConditionEffects:
    """Analyse a stored condition. None, or an invalid one, counts as matching every row and reading no field."""
    found = ConditionEffects(TRUE, set(), set())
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
    if not isinstance(use.rule, rules.Granted | rules.May | rules.HasRole) or use.rule.on is None:
        return False
    policy, (hops, other) = use.policy, asked_about(use)
    if not (other.is_walled and policy.is_walled):
        return other.is_walled != policy.is_walled
    tenants = [{tenant for _, tenant in each.tenant_paths} for each in (other, policy)]
    if not tenants[0] <= tenants[1]:
        return True
    if policy.tenant is not None:
        return not stays_on_row(hops)
    above = (hops, other) in policy.lineage or hops == (policy.tree,)
    return not above and not all((hops + more, tenant) in policy.tenant_paths for more, tenant in other.tenant_paths)


def read_across_realms() -> set[BoundPolicy]:
    """Return the policies on whose rows a grant or a role can affect the rows of another realm, or of none."""
    uses = [use for negated in (False, True) for use in _uses(negated) if crosses_realms(use)]
    pairs = [(use.policy, asked_about(use)[1]) for use in uses]
    # Both ends count: a grant allows the rows whose rule reads it, and a restriction on those rows keeps a user from
    # giving that grant.
    return {above for pair in pairs if pair[1].is_walled for policy in pair for above in with_all_above(policy)}


def with_all_above(policy: BoundPolicy) -> set[BoundPolicy]:
    """Return the policy, and those on whose rows a role can cover its rows: its parents' and tenants', and theirs."""
    further = (with_all_above(above) for _, above in (*policy.parent_steps, *policy.tenant_steps))
    return {policy, policy.tenant or policy}.union(*further)
