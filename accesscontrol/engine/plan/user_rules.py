"""Decides `user_is()`, which is about the user alone and so becomes a constant in a plan."""

from __future__ import annotations

import copy
from typing import Any

from django.contrib.auth import get_user_model
from django.db.models import Q

from accesscontrol import internals
from accesscontrol.engine.plan import me_values, nodes
from accesscontrol.engine.plan.from_holdings import Coverage
from accesscontrol.policy.lookups.me import me


def matches(coverage: Coverage, condition: Q) -> bool:
    """Whether the user matches: by the columns of the user object, and by its relations as they are stored."""
    principal, users = coverage.principal, get_user_model()
    if not (principal.signed_in and principal.is_person):
        return False
    node = coverage.without_notes(coverage.matching(users, condition))
    if (shared := coverage.holdings.users_matching) is not None:
        if node not in shared:
            shared[node] = set(coverage.fetch(users, users._meta.pk, node))
        return principal.user.pk in shared[node]
    for column in nodes.own_columns(node):
        me_values.resolve(principal, me[column.attname], "pk")
    if node.volatile:
        me_values.record(lambda: False)
    bare: Any = copy.copy(principal.user)
    internals.forget_relations(bare)
    return coverage.holds(node, [bare])[0]
