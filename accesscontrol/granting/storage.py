"""Inserts and removes grants, assignments and restrictions in bulk, and records that in the audit trail.

It is safe beside other connections that do the same. It checks no permission.
"""

from __future__ import annotations

import json
import secrets
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from django.db import connections, transaction
from django.db.models import BigIntegerField, F, Model, QuerySet, Value
from django.db.models.expressions import CombinedExpression

from accesscontrol import internals
from accesscontrol.batching import chunks
from accesscontrol.exceptions import InvalidInput
from accesscontrol.granting import record_targets
from accesscontrol.models import Restriction
from accesscontrol.models.bulk_insert import insert
from accesscontrol.models.records import Record, primary_database
from accesscontrol.models.row_keys import KEY_COLUMNS
from accesscontrol.models.tenants import TENANT_COLUMNS
from accesscontrol.policy.lookups import choice_labels
from accesscontrol.trail import recording, stored_rows
from accesscontrol.trail.stored_rows import Row


def add(records: Sequence[Record]) -> None:
    """Insert unsaved records of one model. If one is already stored, add its actions to that one and set any note."""
    if not records:
        return
    model, using, batch = type(records[0]), primary_database(), secrets.randbits(63)
    for record in records:
        record.derive(using)
        record.batch = batch
    # Sorted, so that every connection takes its locks in the same order.
    wanted = dict(sorted({record.signature: record for record in records}.items()))
    # The insert comes first, and locks the existing records: a read could miss what a concurrent call is inserting.
    if connections[using].vendor == "mysql":
        conflict = "ON DUPLICATE KEY UPDATE id = id"
    else:
        conflict = "ON CONFLICT (signature) DO UPDATE SET batch = NULL WHERE 1 = 0"
    with transaction.atomic(using=using, savepoint=False):
        insert(list(wanted.values()), using, conflict)
        stored = stored_rows.untracked(model, using)
        merged = [name for name in ("mask", "note") if hasattr(records[0], name)]
        before, after, masks_to_add, notes = {}, {}, defaultdict(list), defaultdict(list)
        for batch_filter in stored_rows.batch_filters(wanted, "signature"):
            existing = stored.filter(batch_filter).exclude(batch=batch).select_for_update()
            for signature, *values in existing.values_list("signature", *merged):
                row = stored_rows.row_of(wanted.pop(signature))
                was = now = row | dict(zip(merged, values, strict=True))
                if row.get("mask", 0) & ~was.get("mask", 0):
                    now = now | {"mask": was["mask"] | row["mask"]}
                    masks_to_add[row["mask"]].append(signature)
                if row.get("note") and row["note"] != was["note"]:
                    now = now | {"note": row["note"]}
                    notes[row["note"]].append(signature)
                if now is not was:
                    before[signature], after[signature] = was, now
        for mask, signatures in masks_to_add.items():
            for batch_filter in stored_rows.batch_filters(signatures, "signature"):
                stored.filter(batch_filter).update(mask=F("mask").bitor(_mask_value(mask)))
        for note, signatures in notes.items():
            for batch_filter in stored_rows.batch_filters(signatures, "signature"):
                stored.filter(batch_filter).update(note=note)
        after |= {signature: stored_rows.row_of(record) for signature, record in wanted.items()}
        recording.record(model, before, after, using)


def matching(records: Sequence[Record]) -> Iterator[tuple[QuerySet[Record], int]]:
    """Yield querysets of the stored records that match these unsaved ones, each with the mask of actions meant.

    A record without an expiry matches every expiry.
    """
    groups: dict[str, list[Any]] = defaultdict(list)
    for record in records:
        record.derive()
        groups[repr(_match_lookups(record))].append(record)
    for group in groups.values():
        first = group[0]
        stored = type(first).objects.using(primary_database()).filter(**_match_lookups(first))
        if getattr(first, "condition", None) is not None:
            parts = [stored.filter(pk__in=batch) for batch in chunks(_ids_with_same_condition(first, stored))]
        else:
            parts = [stored]
        for part in parts:
            column = next((name for name in KEY_COLUMNS if getattr(first, name, None) is not None), None)
            for batch in chunks(group):
                keys = {f"{column}__in": [record.key for record in batch]} if column else {}
                yield part.filter(**keys), getattr(first, "mask", 0)


def _ids_with_same_condition(record: Any, stored: QuerySet[Any]) -> list[int]:
    """Return the ids of the stored records whose condition equals the record's.

    They are compared in Python, since databases disagree on when JSON is equal, and a saved record may spell the same
    condition another way.
    """
    spellings = defaultdict(list)
    for pk, condition in stored.values_list("pk", "condition"):
        spellings[json.dumps(condition)].append(pk)
    policy = record_targets.policy_of(record)

    def canonical(text: str) -> str:
        try:
            return text if policy is None else json.dumps(choice_labels.encode(policy, json.loads(text)))
        except InvalidInput:
            return text

    wanted = canonical(json.dumps(record.condition))
    return [pk for text, keys in spellings.items() if canonical(text) == wanted for pk in keys]


def with_any_bit(stored: QuerySet[Any], mask: int) -> QuerySet[Any]:
    """Filter records to those whose mask has any of these bits. A mask of 0 keeps them all."""
    return stored.alias(hit=_shared_bits(mask)).exclude(hit=0) if mask else stored


def _mask_value(mask: int) -> Value:
    """Wrap a mask as 64 bits. Django takes a bare number for 32, and psycopg's server-side binding would send it so."""
    return Value(mask, BigIntegerField())


def _shared_bits(mask: int) -> CombinedExpression:
    return F("mask").bitand(_mask_value(mask))


def _match_lookups(record: Any) -> dict[str, Any]:
    """Return the lookups that a matching stored record meets, apart from its row's key and its condition's content."""
    if isinstance(record, Restriction):
        return {"role_id": record.role_id, "content_type_id": record.content_type_id}
    names = ["holder_key", "content_type_id", "role_id"] + (["expires"] if record.expires else [])
    lookups = {name: getattr(record, name) for name in names}
    lookups |= {f"{name}__isnull": getattr(record, name) is None for name in KEY_COLUMNS}
    if hasattr(record, "mask"):
        lookups |= {"permission": record.permission, "field": record.field}
        lookups |= {name: getattr(record, name) for name in TENANT_COLUMNS}
        lookups["condition__isnull"] = record.condition is None
    return lookups


def remove(found: Sequence[tuple[QuerySet[Model], int]], bits: Mapping[int, str] | None = None) -> int:
    """Clear each mask from its queryset's records, delete those left without actions, and return how many changed.

    A mask of 0 deletes the records outright. `bits` is passed to `recording.record`.
    """
    using = primary_database()
    before: dict[type[Model], dict[int, Row]] = defaultdict(dict)
    after: dict[type[Model], dict[int, Row]] = defaultdict(dict)
    with transaction.atomic(using=using, savepoint=False):
        if found:
            stored_rows.begin_writing(using)
        for stored, mask in found:
            model, rows = stored.model, stored_rows.locked(with_any_bit(stored, mask))
            kept = {pk: row | {"mask": row["mask"] & ~mask} for pk, row in rows.items() if mask and row["mask"] & ~mask}
            for batch_filter in stored_rows.batch_filters(kept):
                stored_rows.untracked(model, using).filter(batch_filter).update(mask=F("mask") - _shared_bits(mask))
            _delete(model, rows.keys() - kept.keys(), using)
            for pk, row in rows.items():
                before[model].setdefault(pk, row)
                after[model].pop(pk, None)
            after[model] |= kept
        for model, rows in before.items():
            recording.record(model, rows, after[model], using, bits)
    return sum(map(len, before.values()))


def delete(stored: QuerySet[Model]) -> int:
    """Delete records without loading them as instances, and return how many there were."""
    return remove([(stored, 0)])


def _delete(model: type[Model], keys: Iterable[int], using: str) -> None:
    for batch_filter in stored_rows.batch_filters(keys):
        internals.delete_without_signals(stored_rows.untracked(model, using).filter(batch_filter))
