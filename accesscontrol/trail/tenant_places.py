"""Finds the place of the events about what a tenant owns: its roles, and the grants that are limited to it."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

from accesscontrol.models.tenants import TenantId
from accesscontrol.trail import places, teams
from accesscontrol.trail.places import Kind, Place, Target


class Home(NamedTuple):
    """A tenant, and the place of the events about what it owns. That place is never outside every tenant."""

    target: Target | None
    place: Place

    def contains(self, other: Place | None) -> bool:
        """Whether a row with that place lies in the tenant."""
        if other is None or other.is_outside or self.target is None:
            return False
        return not other.scopes.isdisjoint((kind, self.target) for kind in (Kind.REALM, Kind.ABOVE))


def find(tenants: Collection[TenantId], using: str) -> dict[TenantId, Home]:
    """Return the home of each tenant. One that is deleted, cannot be read or is no tenant any more has no members."""
    targets = {
        tenant: places.target_of(policy, key, using)
        for policy, keys in teams.by_policy(teams.names(tenants, using), using)
        for key, tenant in keys.items()
    }
    located, found = places.find(targets.values(), using), {}
    for tenant in tenants:
        target = targets.get(tenant)
        if target is not None and (place := located[target]) and (Kind.REALM, target) in place.scopes:
            found[tenant] = Home(target, place)
        else:
            found[tenant] = Home(None, Place(frozenset([(Kind.REALM, places.unknown_tenant(using))])))
    return found
