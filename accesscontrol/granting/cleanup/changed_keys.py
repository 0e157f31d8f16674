"""Moves records and audit events to the right key column, after a migration changed the type of a primary key."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any
from uuid import UUID

from django.contrib.contenttypes.models import ContentType
from django.core.exceptions import ValidationError
from django.db import router, transaction
from django.db.models import Model, Q, QuerySet

from accesscontrol.batching import chunks
from accesscontrol.granting.cleanup import derived_columns
from accesscontrol.models import Assignment, AuditEvent, Grant
from accesscontrol.models.row_keys import KEY_COLUMNS, KEYED, from_stored, key_column, to_stored
from accesscontrol.models.trail import AuditScope
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.lookups.paths import base_field
from accesscontrol.policy.registry import registry
from accesscontrol.policy.validation import problems
from accesscontrol.trail import places, stored_rows


def misplaced(model: type[Model], using: str) -> Iterator[tuple[BoundPolicy, QuerySet[Any]]]:
    """Yield, for each policy that has any, the rows of `model` that name a row in the column of another key type."""
    keyed = stored_rows.untracked(model, using).filter(KEYED).order_by()
    for type_id in keyed.exclude(content_type=None).values_list("content_type", flat=True).distinct():
        target = ContentType.objects.db_manager(using).get_for_id(type_id).model_class()
        if (policy := target and registry.find(target)) and policy.model is target and not problems(policy):
            found = keyed.filter(content_type=type_id, **{key_column(policy.key): None})
            if found.exists():
                yield policy, found


def repair(using: str) -> None:
    """Move each misplaced record and event whose row is found under the new type of key. The others stay."""
    for model in (Grant, Assignment, *((AuditEvent, AuditScope) if places.are_kept(using) else ())):
        for policy, found in misplaced(model, using):
            rows = found.filter(Q(target_deleted=False) if model is AuditEvent else Q())
            with transaction.atomic(using=using):
                moved = _move(policy, rows, using)
                if model in derived_columns.RECORDS:
                    derived_columns.derive_and_merge(model, moved, using)


def count_repairable(policy: BoundPolicy, rows: QuerySet[Any]) -> int:
    """How many of these misplaced records `repair` would move."""
    return len(_new_keys(policy, rows))


def unrepairable(policy: BoundPolicy, rows: QuerySet[Any]) -> list[QuerySet[Any]]:
    """Those of these misplaced records that name no row under the new type of key, in batches."""
    lost = set(rows.values_list("pk", flat=True)) - set(_new_keys(policy, rows))
    return [rows.model.objects.using(rows.db).filter(pk__in=batch) for batch in chunks(list(lost))]


def _move(policy: BoundPolicy, rows: QuerySet[Any], using: str) -> list[int]:
    keys, column = _new_keys(policy, rows), key_column(policy.key)
    moved = [rows.model(pk=pk, **{column: key}) for pk, key in keys.items()]
    stored_rows.untracked(rows.model, using).bulk_update(moved, KEY_COLUMNS, batch_size=500)
    return list(keys)


def _new_keys(policy: BoundPolicy, rows: QuerySet[Any]) -> dict[int, Any]:
    """By their own key, the stored key that each record's row has now."""
    old = ((pk, next(key for key in keys if key is not None)) for pk, *keys in rows.values_list("pk", *KEY_COLUMNS))
    return current_keys(policy, old)


def current_keys(policy: BoundPolicy, old_keys: Iterable[tuple[Any, Any]]) -> dict[Any, Any]:
    """For pairs of a name and a key of any type: by name, the stored key of each row that is found."""
    naming = defaultdict(list)
    for name, old in old_keys:
        for candidate in _converted(policy, old):
            naming[candidate].append(name)
    # Not the base manager, which may leave out rows that are only marked as deleted.
    targets, found = stored_rows.untracked(policy.model, router.db_for_write(policy.model)), {}
    for batch in chunks([from_stored(policy.key, key) for key in naming]):
        for key in targets.filter(pk__in=batch).values_list("pk", flat=True):
            stored = to_stored(policy.key, key)
            found.update(dict.fromkeys(naming.get(stored, ()), stored))
    return found


def _converted(policy: BoundPolicy, old: Any) -> Iterator[Any]:
    """What a database may have made of the old key. Only those with a type for UUIDs keep the hyphens."""
    for text in (str(old), old.hex) if isinstance(old, UUID) else (str(old),):
        with suppress(ValidationError, ValueError):
            key = to_stored(policy.key, base_field(policy.key).to_python(text))
            if not isinstance(key, int) or abs(key) < 2**63:
                yield key
