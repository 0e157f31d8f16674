"""Writes audit events for who joins or leaves a project's own tenants and teams, or gets a role by that."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, NamedTuple

from django.db import transaction
from django.db.models import Model

from accesscontrol import bypass, internals
from accesscontrol.models.records import primary_database
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.lookups.paths import base_field
from accesscontrol.policy.registry import registry
from accesscontrol.trail import places, recording, stored_rows
from accesscontrol.trail.event_json import State, user_holders

#: The kinds of event.
MEMBERSHIP, REMOVAL, ROLE_BY_RULE = "membership", "removal", "role by rule"


class Member(NamedTuple):
    """A user in a tenant or a team or, with `role`, a user who holds that on a row. Keys are prepared values."""

    policy: BoundPolicy
    key: Any
    user: Any
    role: str | None = None


@bypass.unenforced
def describe(members: Collection[Member], joined: bool) -> list[recording.Change]:
    """Describe that these members come or go, as their rows are now. Users who do not exist are left out."""
    using = primary_database()
    if not members or not recording.is_kept(using):
        return []
    holders = user_holders({each.user for each in members}, using)
    states = [
        State(places.target_of(policy, key, using), {"holder": holders[user], **({"role": role} if role else {})})
        for policy, key, user, role in members
        if user in holders
    ]
    return recording.with_places([(None, state) if joined else (state, None) for state in states], using)


@bypass.unenforced
def record_member(kind: str, row: Model, user: Model, joined: bool) -> None:
    """Write one event of this kind, saying that the user has joined or left the tenant or team `row`.

    Call it while both are still stored. Whoever may view an event on a tenant may from then on read the user's name.
    """
    row, user, using = internals.unwrap(row), internals.unwrap(user), primary_database()
    if not recording.is_kept(using):
        return
    policy = registry.get(type(row))
    policy = policy.tenant or policy.team or policy
    member = Member(policy, getattr(row, policy.key.attname), base_field(user._meta.pk).get_prep_value(user.pk))
    with transaction.atomic(using=using):
        stored_rows.begin_writing(using)
        recording.write(kind, describe([member], joined), using)
