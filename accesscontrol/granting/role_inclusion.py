"""Follows `Role.includes`, and keeps it free of cycles."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from django.utils.translation import gettext as _

from accesscontrol.exceptions import InvalidInput
from accesscontrol.models import Role
from accesscontrol.models.records import primary_database


def with_included(roles: Iterable[int], using: str | None = None) -> set[int]:
    """Return the ids of these roles and of all that they include, directly or through others."""
    includes = defaultdict(list)
    links: Any = Role.includes.through.objects.using(using or primary_database())
    for including, included in links.values_list("from_role_id", "to_role_id"):
        includes[including].append(included)
    reached = set(roles)
    queue = list(reached)
    while queue:
        new = set(includes[queue.pop()]) - reached
        reached |= new
        queue += new
    return reached


def require_acyclic(including: Iterable[int], included: Iterable[int], using: str | None = None) -> None:
    """Raise `InvalidInput` if making the `including` roles include the `included` ones would form a cycle."""
    if with_included(included, using) & set(including):
        raise InvalidInput(_("A role cannot include itself, directly or through others: that is a cycle."), "includes")


def refuse_cycles(instance: Role, action: str, reverse: bool, pk_set: set[int], using: str, **kwargs: Any) -> None:
    """The `m2m_changed` receiver that applies `require_acyclic` to `Role.includes`."""
    if action == "pre_add":
        including, included = (pk_set, {instance.pk}) if reverse else ({instance.pk}, pk_set)
        require_acyclic(including, included, using)
