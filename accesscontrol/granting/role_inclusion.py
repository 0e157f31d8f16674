"""Follows `Role.includes`, and keeps it free of cycles and of other tenants' roles."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import Any

from django.utils.translation import gettext as _

from accesscontrol.engine.members.all_users import reached
from accesscontrol.exceptions import InvalidInput
from accesscontrol.granting import record_targets
from accesscontrol.models import Role
from accesscontrol.models.records import primary_database


class Inclusions:
    """All the links between roles, read in one query."""

    def __init__(self, using: str | None = None) -> None:
        self._down: dict[int, list[int]] = defaultdict(list)
        self._up: dict[int, list[int]] = defaultdict(list)
        links: Any = Role.includes.through.objects.using(using or primary_database())
        for including, included in links.values_list("from_role_id", "to_role_id"):
            self._down[including].append(included)
            self._up[included].append(including)

    def with_included(self, roles: Iterable[int]) -> set[int]:
        """Return the ids of these roles and of all that they include, directly or through others."""
        return reached(roles, self._down)

    def with_including(self, roles: Iterable[int]) -> set[int]:
        """Return the ids of these roles and of all that include them."""
        return reached(roles, self._up)


def with_included(roles: Iterable[int], using: str | None = None) -> set[int]:
    """`Inclusions.with_included`, for one question."""
    return Inclusions(using).with_included(roles)


def require_includable(including: Collection[int], included: Collection[int], using: str | None = None) -> None:
    """Raise `InvalidInput` if these inclusions would form a cycle, or take a tenant's role out of that tenant."""
    if with_included(included, using) & set(including):
        raise InvalidInput(_("A role cannot include itself, directly or through others: that is a cycle."), "includes")
    tenants = record_targets.tenants_of_roles([*including, *included], using)
    if any(tenants.get(inner) not in (None, tenants.get(outer)) for outer in including for inner in included):
        raise InvalidInput(_("A tenant's role can be included only by other roles of that tenant."), "includes")


def check_inclusion(instance: Role, action: str, reverse: bool, pk_set: set[int], using: str, **kwargs: Any) -> None:
    """The `m2m_changed` receiver that applies `require_includable` to `Role.includes`."""
    if action == "pre_add":
        including, included = (pk_set, {instance.pk}) if reverse else ({instance.pk}, pk_set)
        require_includable(including, included, using)
