"""Finds the teams that hold records, and those that people name in the admin or the REST API."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group
from django.db import router
from django.db.models import Model, Q, QuerySet

from accesscontrol import bypass
from accesscontrol.engine.access import Access
from accesscontrol.engine.plan import nodes
from accesscontrol.engine.sql import expression
from accesscontrol.models.records import Held, content_type_id, model_of
from accesscontrol.models.row_keys import all_from_text, canonical_text
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.lookups.paths import base_field, get_field
from accesscontrol.policy.registry import registry


def team_policies() -> list[BoundPolicy]:
    """Return the policies whose rows hold records as teams, by label. A group or a user holds them as what it is."""
    found = (each for each in registry.teams if not issubclass(each.model, Group | get_user_model()))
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
