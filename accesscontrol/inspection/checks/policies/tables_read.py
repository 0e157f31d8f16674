"""The system checks of the tables that a policy reads: whoever can write or see those has a way around it."""

from __future__ import annotations

from collections.abc import Iterator

from django.core.checks import CheckMessage

from accesscontrol.inspection.checks.messages import warning
from accesscontrol.policy import rules
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.lookups.me import GivenReference, references_in
from accesscontrol.policy.lookups.paths import lookup_path
from accesscontrol.policy.members import member_rules_of, membership_tables
from accesscontrol.policy.registry import registry


def check_member_tables(policy: BoundPolicy) -> Iterator[CheckMessage]:
    """Warn of a membership table without a policy (W017)."""
    own = [source for source in member_rules_of([policy]) if source.policy is policy]
    for model in dict.fromkeys(model for source in own for model in membership_tables(source)):
        if registry.find(model) is None:
            yield warning(
                "W017",
                f"{model._meta.label} says who has access through {policy.label}, but has no policy. Anyone can read "
                "it, and a member can remove another.",
                "Register a policy for it.",
                policy.model,
            )


def check_link_tables(policy: BoundPolicy) -> Iterator[CheckMessage]:
    """Warn if superusers are judged here, but can read the tokens that open the rows (W018)."""
    leaves = [leaf for rule in policy.declared.public.values() for leaf in rules.leaves(rule)]
    lookups = [each for leaf in leaves if isinstance(leaf, rules.Where) for each in rules.lookups_in(leaf.condition)]
    tables = {
        lookup_path(policy.model, each[0]).column.model: None
        for each in lookups
        if isinstance(each, tuple) and any(isinstance(value, GivenReference) for value in references_in(each[1]))
    }
    for model in tables:
        if ((other := registry.find(model)) is None or other.superuser_bypass) and not policy.superuser_bypass:
            yield warning(
                "W018",
                f"Superusers are judged on {policy.label}, but can read the values in {model._meta.label} for it.",
                f"Give {model._meta.label} a policy with superuser_bypass = False too.",
                policy.model,
            )
