"""Names the teams that hold records, for audit events."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, suppress
from typing import Any, NoReturn

from django.contrib.contenttypes.models import ContentType
from django.core.exceptions import ObjectDoesNotExist
from django.db import connections

from accesscontrol import bypass
from accesscontrol.models.fixtures import database_of_targets
from accesscontrol.models.records import model_of
from accesscontrol.models.row_keys import MAX_KEY_LENGTH, all_from_text, canonical_text, key_column, to_stored
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.registry import registry
from accesscontrol.trail import hierarchy, stored_rows

#: A team as a record names it: its `team_type_id` and `team_key`.
TeamId = tuple[int, str]

#: The columns that name a team whose `__str__` cannot be used.
_NAME_COLUMNS = ("name", "title", "slug")


class _NeedsQuery(Exception):
    """A team's `__str__` reads a protected field or another row."""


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


@bypass.unenforced
def names(teams: Iterable[TeamId], using: str) -> dict[TeamId, str | None]:
    """Return the name of each of these teams that exists. It is made of the team's own unprotected columns alone."""
    found = {}
    for policy, keys in by_policy(teams, using):
        columns = [
            field.attname
            for field in policy.model._meta.concrete_fields
            if field is policy.key or (not policy.protects(field) and hierarchy.has_columns([field], using))
        ]
        rows = stored_rows.untracked(policy.model, database_of_targets(policy.model, using)).order_by()
        by_text = {team[1]: team for team in keys.values()}
        for batch_filter in stored_rows.batch_filters(keys):
            for values in list(rows.filter(batch_filter).values(*columns)):
                if team := by_text.get(canonical_text(to_stored(policy.key, values[policy.key.attname]))):
                    found[team] = _name(policy, values, rows.db)
    return found


def _name(policy: BoundPolicy, values: dict[str, Any], using: str) -> str | None:
    def refuse(*args: Any) -> NoReturn:
        raise _NeedsQuery

    failures = (_NeedsQuery, ObjectDoesNotExist, AttributeError, TypeError, ValueError, LookupError)
    with suppress(*failures), ExitStack() as stack:
        for connection in connections.all():
            stack.enter_context(connection.execute_wrapper(refuse))
        return str(policy.model.from_db(using, list(values), list(values.values())))[:MAX_KEY_LENGTH]
    return next((str(values[name])[:MAX_KEY_LENGTH] for name in _NAME_COLUMNS if values.get(name)), None)


def as_holder(team: TeamId, name: str | None, using: str) -> dict[str, Any]:
    """Return the `holder` of an event. Without a name, the team is called by its model and key."""
    kind, model = ContentType.objects.db_manager(using).get_for_id(team[0]), model_of(team[0], using)
    is_number = model is not None and key_column(model._meta.pk) == "key_int"
    keys = all_from_text(model._meta.pk, [team[1]]) if model is not None and is_number else []
    return {
        "type": "team",
        "model": f"{kind.app_label}.{kind.model}",
        "id": next((key for key in keys if str(key) == team[1]), team[1]),
        "name": name or f"{kind.model} {team[1]}",
    }


def from_holder(holder: Mapping[str, Any], using: str) -> TeamId:
    """The inverse of `as_holder`."""
    kind = ContentType.objects.db_manager(using).get_by_natural_key(*holder["model"].split("."))
    return kind.pk, str(holder["id"])
