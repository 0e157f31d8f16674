"""Says how far being a superuser lifts the delegation cap, where some policies have `superuser_bypass = False`."""

from __future__ import annotations

from functools import cached_property
from typing import Any

from accesscontrol.engine.principal import Principal
from accesscontrol.granting import record_targets
from accesscontrol.granting.delegation import realm_isolation, rule_effects
from accesscontrol.granting.role_inclusion import with_included
from accesscontrol.models import Assignment, Grant, Restriction, Role
from accesscontrol.models.records import primary_database
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.named_permissions import ESCALATE
from accesscontrol.policy.registry import registry


class Bypass:
    """A superuser may give and take whatever has no effect on the policies that judge them like anyone."""

    def __init__(self, principal: Principal) -> None:
        self.principal = principal
        #: Whether the principal is a superuser whom nothing judges.
        self.is_total = principal.bypasses_all()

    @cached_property
    def _judging(self) -> set[BoundPolicy]:
        """The policies that judge the superuser, those of the records about them, and all that their rules read."""
        found = {policy for policy in registry if not self.principal.bypasses(policy)}
        records = {policy for policy in registry if policy.has_target or policy.is_global} if found else set()
        return rule_effects.with_all_read(found | records)

    def lifts(self, record: Any) -> bool:
        """Whether the cap is lifted for a grant, an assignment or a restriction."""
        if self.is_total or not self.principal.superuser:
            return self.is_total
        if not isinstance(record, Assignment):
            policy = record_targets.policy_of(record)
            return self.holds(getattr(record, "permission", "")) if policy is None else policy not in self._judging
        roles = with_included([record.role_id])
        slugs = Role.objects.using(primary_database()).filter(pk__in=roles).values_list("slug", flat=True)
        grants = realm_isolation.live(Grant).filter(role__in=roles).values("content_type_id", "permission").distinct()
        limits = Restriction.objects.using(primary_database()).filter(role__in=roles)
        return all(map(self.has_role, slugs)) and all(map(self.lifts, [*(Grant(**each) for each in grants), *limits]))

    def holds(self, name: str) -> bool:
        """Whether the named permission counts as held. `escalate` would lift the cap on every model."""
        return self.is_total or (name != ESCALATE and self.principal.bypasses(None))

    def has_role(self, slug: str) -> bool:
        """Whether all the code that asks for this role by name lets the principal pass without it."""
        if not self.principal.superuser or (slug in registry.required_roles and not self.principal.bypasses(None)):
            return False
        return self.is_total or self._judging.isdisjoint(rule_effects.policies_naming(slug))
