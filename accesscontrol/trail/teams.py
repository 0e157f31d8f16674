"""Names the teams that hold records, and the tenants that own them, for audit events."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from django.contrib.contenttypes.models import ContentType

from accesscontrol.models.records import model_of
from accesscontrol.models.row_keys import all_from_text, canonical_text, key_column
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.registry import registry
from accesscontrol.trail import hierarchy, row_names

#: A team as a record names it: its `team_type_id` and `team_key`.
TeamId = tuple[int, str]


def held_by(rows: Iterable[Mapping[str, Any]]) -> set[TeamId]:
    """Return the teams that hold any of these audited rows."""
    return {(row["team_type_id"], str(row["team_key"])) for row in rows if row.get("team_type_id") is not None}


def by_policy(teams: Iterable[TeamId], using: str) -> Iterator[tuple[BoundPolicy, dict[Any, TeamId]]]:
    """Yield the policy of each model whose table can be read, with its teams by their prepared keys."""
    texts = defaultdict(list)
    for type_id, text in teams:
        texts[type_id].append(text)
    for type_id, own in texts.items():
        model = model_of(type_id, using)
        if model is not None and (policy := registry.find(model)) and hierarchy.has_columns([policy.key], using):
            yield policy, {key: (type_id, text) for text in own for key in all_from_text(policy.key, [text])}


def names(teams: Iterable[TeamId], using: str) -> dict[TeamId, str | None]:
    """Return the name of each of these teams or tenants that exists."""
    found = {}
    for policy, keys in by_policy(teams, using):
        by_text = {team[1]: team for team in keys.values()}
        for stored, name in row_names.of_rows(policy, keys, using).items():
            if team := by_text.get(canonical_text(stored)):
                found[team] = name
    return found


def as_reference(row: TeamId, name: str | None, using: str) -> dict[str, Any]:
    """Return how an event names a team or a tenant. Without a name, it is called by its model and key."""
    kind, model = ContentType.objects.db_manager(using).get_for_id(row[0]), model_of(row[0], using)
    is_number = model is not None and key_column(model._meta.pk) == "key_int"
    keys = all_from_text(model._meta.pk, [row[1]]) if model is not None and is_number else []
    return {
        "model": f"{kind.app_label}.{kind.model}",
        "id": next((key for key in keys if str(key) == row[1]), row[1]),
        "name": name or f"{kind.model} {row[1]}",
    }


def as_holder(team: TeamId, name: str | None, using: str) -> dict[str, Any]:
    """Return the `holder` of an event."""
    return {"type": "team", **as_reference(team, name, using)}


def from_holder(holder: Mapping[str, Any], using: str) -> TeamId:
    """The inverse of `as_holder`."""
    kind = ContentType.objects.db_manager(using).get_by_natural_key(*holder["model"].split("."))
    return kind.pk, str(holder["id"])
