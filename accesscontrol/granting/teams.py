"""Finds the teams that hold records, and the users that `members` and `role_rules` name, for pages that show them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import Any

from django.contrib.auth import get_user_model
from django.db import router
from django.db.models import Model, Q, QuerySet

from accesscontrol import bypass
from accesscontrol.engine.access import Access
from accesscontrol.engine.engine import planner_without_holdings
from accesscontrol.engine.members.all_users import Nesting
from accesscontrol.engine.members.pairs import Pair, pairs
from accesscontrol.engine.plan import nodes
from accesscontrol.engine.principal import RealmKey, TenantKey
from accesscontrol.engine.sql import expression
from accesscontrol.models.records import Held, content_type_id, has_teams, model_of
from accesscontrol.models.row_keys import all_from_text, canonical_text
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.lookups.paths import base_field, get_field
from accesscontrol.policy.members import MemberRule, member_rules_of
from accesscontrol.policy.registry import registry


def team_policies() -> list[BoundPolicy]:
    """Return the policies whose rows hold records as teams, by label. A group or a user holds them as what it is."""
    found = (each for each in registry.teams if has_teams(each) and not issubclass(each.model, get_user_model()))
    return sorted(found, key=lambda each: each.label)


def key_text(model: type[Model], key: Any) -> str:
    """Return a team's primary key as `team_key` stores it."""
    return canonical_text(base_field(model._meta.pk).get_prep_value(key))


def holding(records: Iterable[Held], viewer: Access | None = None) -> dict[str, Any]:
    """Return the teams that hold these records, by `holder_key`, with one query for each model.

    With `viewer`, it has only those that they may view.
    """
    wanted: dict[int, dict[str, str]] = defaultdict(dict)
    for record in records:
        if record.team_type_id is not None:
            wanted[record.team_type_id][record.team_key or ""] = record.holder_key
    found = {}
    for kind, holder_keys in wanted.items():
        if (model := model_of(kind)) is None or registry.find(model) is None:
            continue
        keys = nodes.keys(model._meta.pk, all_from_text(model._meta.pk, holder_keys))
        rows = model._base_manager.using(router.db_for_write(model)).filter(expression.condition(keys, model))
        for team in rows if viewer is None else viewer.filter("view", rows):
            if (text := key_text(model, team.pk)) in holder_keys:
                found[holder_keys[text]] = team
    return found


@bypass.unenforced
def stored_team(record: Any) -> Model | None:
    """Return the team of a stored record, whether or not it is hidden, so that an edit can keep it."""
    return record.team if isinstance(record, Held) else None


def held_by(record: type[Model], teams: QuerySet[Any]) -> Q:
    """Return a filter for the grants or assignments that one of these teams holds."""
    texts = [key_text(teams.model, key) for key in teams.values_list("pk", flat=True)]
    # Not a subquery, since the databases write a key as text in different ways.
    among = expression.condition(nodes.keys(get_field(record, "team_key"), texts), record)
    return Q(among, team_type=content_type_id(teams.model))


@bypass.unenforced
def rows_and_users(source: MemberRule, keys: Collection[Any] | None) -> set[Pair]:
    """Return the key of each row and user that the rule holds for: among the rows with these keys, or all."""
    rows = nodes.TRUE if keys is None else nodes.keys(source.policy.key, keys)
    return pairs(source, planner_without_holdings, rows)


@bypass.unenforced
def members_of_tenants(realms: Collection[RealmKey] | None) -> Q:
    """Return a filter for the members of the project's own tenants among `realms`; with None, of any of them."""
    tenants = {each.label: each for each in registry.teams if each.declared.tenant}
    if realms is None:
        wanted = [
            (each, base_field(each.key).get_prep_value(key))
            for each in tenants.values()
            if each.subteams
            for key in each.model._base_manager.using(router.db_for_write(each.model)).values_list("pk", flat=True)
        ]
    else:
        wanted = [(tenants[each.label], each.key) for each in realms if isinstance(each, TenantKey)]
    sources = [each for each in member_rules_of(tenants.values()) if each.role is None]
    counted = Nesting(each.policy for each in sources).with_those_below(wanted) if wanted else set()
    users: set[Any] = set()
    for source in sources:
        keys = [key for policy, key in counted if policy is source.policy]
        if (is_whole := realms is None and source.policy.label in tenants) or keys:
            users.update(user for _row, user in rows_and_users(source, None if is_whole else keys))
    model = get_user_model()
    return Q(expression.condition(nodes.keys(model._meta.pk, users), model)) if users else Q()
