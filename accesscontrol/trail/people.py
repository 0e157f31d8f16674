"""Finds the tenants of the users, groups and teams that an audit event names.

They decide who sees an event whose target is in no tenant, so that it tells one tenant nothing of another's people.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group
from django.db import router
from django.db.models import F, Model

from accesscontrol import bypass
from accesscontrol.engine.engine import planner_without_holdings
from accesscontrol.engine.holdings.statement import link_field
from accesscontrol.engine.members.all_users import Nesting
from accesscontrol.engine.members.pairs import Team, pairs
from accesscontrol.engine.plan import nodes
from accesscontrol.models import Membership, Realm, Role
from accesscontrol.models.fixtures import database_of_targets
from accesscontrol.models.migrating import missing_columns
from accesscontrol.models.records import model_of
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.lookups.paths import base_field
from accesscontrol.policy.members import MemberRule, member_rules_of, reads_of
from accesscontrol.policy.registry import registry
from accesscontrol.trail import hierarchy, places, stored_rows, teams
from accesscontrol.trail.places import Kind, Place, Target
from accesscontrol.trail.teams import TeamId

#: The user model or `Group`, and a primary key.
Person = tuple[type[Model], Any]

#: For more users than this, one join for everybody is quicker than a question for each.
_USERS_ONE_BY_ONE = 100


def with_people(
    located: Sequence[tuple[Target, Place | None]],
    holders: Sequence[Sequence[Any]],
    author: Any,
    known: Mapping[TeamId, set[Target]],
    using: str,
) -> list[Place | None]:
    """Return each event's place, adding the tenants of those whom it names if its target is in no tenant.

    `holders` has the `holder` from each side of each event, and `author` is a user's key. `known` has the tenants of
    teams that have just been deleted.
    """
    user_model = get_user_model()
    uses_tenants = any(policy.is_walled and not policy.is_ours for policy in registry)
    models = {type_id: model_of(type_id, using) for type_id in {target[0] for target, _ in located} - {None}}

    def named(target: Target, place: Place | None, own: Sequence[Any]) -> tuple[tuple[Person, ...], tuple[TeamId, ...]]:
        if place is None or not place.is_outside:
            return (), ()
        model, key = models.get(target[0]), next((each for each in target[1:] if each is not None), None)
        on_project_row = key is not None and model not in (user_model, Group, Role)
        if not uses_tenants and on_project_row:
            # Where no model of the project lies in a tenant, realms do not divide its rows.
            return (), ()
        kinds: dict[str, type[Model]] = {"user": user_model, "group": Group}
        people: list[Person] = [(user_model, author), *([(model, key)] if model in (user_model, Group) else [])]
        people += [(kinds[each["type"]], each["id"]) for each in own if each and each["type"] in kinds]
        return (
            tuple((person_model, pk) for person_model, pk in people if pk is not None),
            tuple(teams.from_holder(each, using) for each in own if each and each["type"] == "team"),
        )

    events = [(place, *named(target, place, own)) for (target, place), own in zip(located, holders, strict=True)]
    distinct, final = set(events), {}
    keys = {person: (person[0], _prepared(*person)) for _, people, _ in distinct for person in people}
    of_people = _tenants_of(set(keys.values()), using)
    of_teams = {**known, **tenants_of_teams({team for *_, own in distinct for team in own} - known.keys(), using)}
    for place, people, own in distinct:
        rows = set[Target]().union(*(of_people[keys[each]] for each in people), *(of_teams[team] for team in own))
        scopes = {(Kind.PEOPLE, row) for row in rows}
        final[place, people, own] = place and place._replace(scopes=place.scopes | scopes)
    return [final[event] for event in events]


def _prepared(model: type[Model], key: Any) -> Any:
    """Return a key as `get_prep_value` gives it, from that form or from its text."""
    column = base_field(model._meta.pk)
    return column.get_prep_value(column.to_python(key))


def _tenants_of(people: set[Person], using: str) -> dict[Person, set[Target]]:
    """Return the tenants of each user, and of the members of each group."""
    user_model, found = get_user_model(), defaultdict(set)
    paths: dict[type[Model], str] = {user_model: "pk"}
    if link := link_field(user_model, Group):
        paths[Group] = f"{link.name}__pk"
    tenants = [each for each in registry.teams if each.declared.tenant] if people else []
    tenants = [each for each in tenants if hierarchy.has_columns([each.key], using)]
    standing_for: dict[Any, list[Person]] = defaultdict(list)
    for model, path in paths.items():
        keys = [key for each, key in people if each is model]
        for batch_filter in stored_rows.batch_filters(keys, f"user__{path}"):
            memberships = stored_rows.untracked(Membership, using).filter(batch_filter)
            for key, realm in memberships.values_list(f"user__{path}", "realm").distinct():
                found[model, _prepared(model, key)].add(places.target_of(registry.get(Realm), realm, using))
        for batch_filter in stored_rows.batch_filters(keys if tenants else (), path):
            # As an expression, since Django 5.2.0 gives a column only once if it is named twice.
            for key, user in stored_rows.untracked(user_model, using).filter(batch_filter).values_list(path, F("pk")):
                standing_for[_prepared(user_model, user)].append((model, _prepared(model, key)))
    for user, rows in _own_tenants(tenants, standing_for, using).items():
        for person in standing_for[user]:
            found[person] |= rows
    return found


@bypass.unenforced
def _own_tenants(tenants: list[BoundPolicy], users: Collection[Any], using: str) -> dict[Any, set[Target]]:
    """Return, for each user, the rows of these tenant models that they are a member of."""
    if not users:
        return {}
    if (sources := _member_rules(tenants, using)) is None:
        return {user: {places.unknown_tenant(using)} for user in users}
    direct: dict[Any, list[Team]] = {user: [] for user in users}
    few_users = users if len(users) <= _USERS_ONE_BY_ONE else None
    for source in sources:
        for key, user in pairs(source, planner_without_holdings, users=few_users):
            direct.get(user, []).append((source.policy, key))
    widen = Nesting(each.policy for each in sources).with_those_above
    return {
        user: {places.target_of(policy, key, using) for policy, key in widen(own) if policy in tenants}
        for user, own in direct.items()
    }


def _member_rules(policies: Iterable[BoundPolicy], using: str) -> list[MemberRule] | None:
    """The `members` of these policies and of their subteams. None if a migration keeps them from being evaluated."""
    sources = [each for each in member_rules_of(list(policies)) if each.role is None]
    for source in sources:
        reads, model = reads_of(source), source.policy.model
        if database_of_targets(model, using) != router.db_for_write(model):
            return None
        if reads is None and missing_columns.running_migration():
            return None
        columns = [*get_user_model()._meta.concrete_fields, source.policy.key, *(each.column for each in reads or ())]
        if not hierarchy.has_columns(columns, using):
            return None
    return sources


@bypass.unenforced
def tenants_of_teams(wanted: Collection[TeamId], using: str) -> dict[TeamId, set[Target]]:
    """Return the tenants that each team lies in, or else those of its members."""
    found = {team: {places.unknown_tenant(using)} for team in wanted}
    members: dict[TeamId, set[Person]] = {}
    for policy, keys in teams.by_policy(teams.names(wanted, using), using):
        targets = {key: places.target_of(policy, key, using) for key in keys}
        located = places.find(targets.values(), using)
        outside = [key for key in keys if (place := located[targets[key]]) and place.is_outside]
        for key, team in keys.items():
            if (place := located[targets[key]]) and not place.is_outside:
                found[team] = {row for kind, row in place.scopes if kind == Kind.REALM}
        if outside and (sources := _member_rules([policy], using)):
            members |= {keys[key]: users for key, users in _members(policy, outside, sources).items()}
    of_people = _tenants_of(set[Person]().union(*members.values()), using)
    return found | {team: set[Target]().union(*(of_people[each] for each in own)) for team, own in members.items()}


def _members(policy: BoundPolicy, keys: list[Any], sources: list[MemberRule]) -> dict[Any, set[Person]]:
    """Return the members of each of the policy's rows, with those of its subteams."""
    nesting = Nesting(each.policy for each in sources)
    found: dict[Any, set[Person]] = {key: set() for key in keys}
    below = nesting.with_those_below((policy, key) for key in keys)
    for source in sources:
        if own := [key for each, key in below if each is source.policy]:
            for key, user in pairs(source, planner_without_holdings, nodes.keys(source.policy.key, own)):
                for each, above in nesting.with_those_above([(source.policy, key)]):
                    if each is policy and above in found:
                        found[above].add((get_user_model(), user))
    return found
