"""Finds the grants and assignments whose team is not there as they name it.

Its row was deleted in SQL, its key has changed its type, or its model no longer has `members`.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple
from uuid import UUID

from django.contrib.contenttypes.models import ContentType
from django.db import connections, router, transaction
from django.db.models import Model, QuerySet

from accesscontrol.granting.cleanup import changed_keys, derived_columns
from accesscontrol.internals.migrations import stored_columns
from accesscontrol.models.records import has_teams
from accesscontrol.models.row_keys import canonical_text
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.registry import registry
from accesscontrol.policy.validation import problems
from accesscontrol.trail import stored_rows


class Lost(NamedTuple):
    """Some records of teams of one model."""

    records: QuerySet[Any]
    #: Whose they are, in words that follow "grants of".
    whose: str
    #: If they are of one team that is found under a new type of key: its `team_key`.
    new_key: str | None = None


def find(record: type[Model], using: str) -> Iterator[Lost]:
    """Yield the lost grants or assignments. Tables that `migrate` has yet to create or rename are passed over."""
    if not _is_stored(record._meta.get_field("team_type"), using):
        return
    held = stored_rows.untracked(record, using).exclude(team_type=None).order_by()
    for type_id in list(held.values_list("team_type", flat=True).distinct()):
        model = ContentType.objects.db_manager(using).get_for_id(type_id).model_class()
        policy, records = None if model is None else registry.find(model), held.filter(team_type=type_id)
        if model is None or (policy and problems(policy)):
            continue
        if policy is None or policy.model is not model or not has_teams(policy):
            yield Lost(records, f"{model._meta.label} rows, which are no longer teams")
        elif _is_stored(policy.key, router.db_for_write(model)):
            yield from _without_row(policy, records)


def _is_stored(field: Any, using: str) -> bool:
    return field.column in stored_columns(connections[using], field.model._meta.db_table)


def _without_row(policy: BoundPolicy, records: QuerySet[Any]) -> Iterator[Lost]:
    named = set(records.values_list("holder_key", "team_key").distinct())
    found = changed_keys.current_keys(policy, ((team, team[1]) for team in named))
    found |= changed_keys.current_keys(policy, _as_uuids(named - found.keys()))
    for (holder, text), key in found.items():
        if (new := canonical_text(key)) != text:
            yield Lost(records.filter(holder_key=holder), f"{policy.label} teams with an old type of key", new)
    for batch_filter in stored_rows.batch_filters((holder for holder, _ in named - found.keys()), "holder_key"):
        yield Lost(records.filter(batch_filter), f"deleted {policy.label} teams")


def _as_uuids(named: set[tuple[str, str]]) -> Iterator[tuple[tuple[str, str], UUID]]:
    for holder, text in named:
        with suppress(ValueError):
            if str(key := UUID(text)) == text:
                yield (holder, text), key


def repair(lost: Lost) -> None:
    """Give the records their team's new key."""
    records = lost.records
    with transaction.atomic(using=records.db):
        pks = list(records.values_list("pk", flat=True))
        records.update(team_key=lost.new_key)
        derived_columns.derive_and_merge(records.model, pks, records.db)
