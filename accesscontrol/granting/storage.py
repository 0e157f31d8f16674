"""Writes records in bulk, safely beside other connections doing the same."""

from __future__ import annotations

import json
import secrets
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from django.db import connections, transaction
from django.db.models import BigIntegerField, F, QuerySet, Value

from accesscontrol import internals
from accesscontrol.batching import chunks
from accesscontrol.exceptions import InvalidInput
from accesscontrol.granting import targets
from accesscontrol.models import Restriction
from accesscontrol.models.bulk_insert import insert
from accesscontrol.models.records import Record, primary
from accesscontrol.models.row_keys import KEY_COLUMNS
from accesscontrol.policy.lookups import stored_conditions
from accesscontrol.trail import recording, snapshots
from accesscontrol.trail.snapshots import Row


def add(records: Sequence[Record]) -> None:
    """Insert the records; where one exists, OR its mask in and set any note. They are all of one model."""
    if not records:
        return
    model, using, batch = type(records[0]), primary(), secrets.randbits(63)
    for record in records:
        record.derive(using)
        record.batch = batch
    # Every connection takes its locks in the same order.
    wanted = dict(sorted({record.signature: record for record in records}.items()))
    # Writing comes first, and locks the records that exist: a read could miss what a concurrent call is inserting.
    if connections[using].vendor == "mysql":
        conflict = "ON DUPLICATE KEY UPDATE id = id"
    else:
        conflict = "ON CONFLICT (signature) DO UPDATE SET batch = NULL WHERE 1 = 0"
    with transaction.atomic(using=using, savepoint=False):
        insert(list(wanted.values()), using, conflict)
        stored = snapshots.plain(model, using)
        merged = [name for name in ("mask", "note") if hasattr(records[0], name)]
        before, after, lacking, notes = {}, {}, defaultdict(list), defaultdict(list)
        for some in snapshots.among(wanted, "signature"):
            older = stored.filter(some).exclude(batch=batch).select_for_update()
            for signature, *values in older.values_list("signature", *merged):
                row = snapshots.row_of(wanted.pop(signature))
                was = now = row | dict(zip(merged, values, strict=True))
                if row.get("mask", 0) & ~was.get("mask", 0):
                    now = now | {"mask": was["mask"] | row["mask"]}
                    lacking[row["mask"]].append(signature)
                if row.get("note") and row["note"] != was["note"]:
                    now = now | {"note": row["note"]}
                    notes[row["note"]].append(signature)
                if now is not was:
                    before[signature], after[signature] = was, now
        for mask, signatures in lacking.items():
            for some in snapshots.among(signatures, "signature"):
                stored.filter(some).update(mask=F("mask").bitor(_bits(mask)))
        for note, signatures in notes.items():
            for some in snapshots.among(signatures, "signature"):
                stored.filter(some).update(note=note)
        after |= {signature: snapshots.row_of(record) for signature, record in wanted.items()}
        recording.record(model, before, after, using)


def matching(records: Sequence[Any]) -> Iterator[tuple[QuerySet[Any], int]]:
    """The stored records that are like these, with the bits in question. No expiry matches every expiry."""
    groups: dict[str, list[Any]] = defaultdict(list)
    for record in records:
        record.derive()
        groups[repr(_likeness(record))].append(record)
    for group in groups.values():
        first = group[0]
        stored = type(first).objects.using(primary()).filter(**_likeness(first))
        if getattr(first, "condition", None) is not None:
            parts = [stored.filter(pk__in=batch) for batch in chunks(_same_condition(first, stored))]
        else:
            parts = [stored]
        for part in parts:
            column = next((name for name in KEY_COLUMNS if getattr(first, name, None) is not None), None)
            for batch in chunks(group):
                keys = {f"{column}__in": [record.key for record in batch]} if column else {}
                yield part.filter(**keys), getattr(first, "mask", 0)


def _same_condition(record: Any, stored: QuerySet[Any]) -> list[int]:
    """Compared here, since databases disagree on when JSON is equal, and a saved record may spell it another way."""
    spellings = defaultdict(list)
    for pk, condition in stored.values_list("pk", "condition"):
        spellings[json.dumps(condition)].append(pk)
    policy = targets.policy_of(record)

    def canonical(text: str) -> str:
        try:
            return text if policy is None else json.dumps(stored_conditions.encode(policy, json.loads(text)))
        except InvalidInput:
            return text

    wanted = canonical(json.dumps(record.condition))
    return [pk for text, keys in spellings.items() if canonical(text) == wanted for pk in keys]


def having(stored: QuerySet[Any], mask: int) -> QuerySet[Any]:
    """The records that have any of the bits; with no bits, all of them."""
    return stored.alias(hit=_common(mask)).exclude(hit=0) if mask else stored


def _bits(mask: int) -> Any:
    """Django takes a bare number for 32 bits wide, and psycopg's server-side binding would send it so."""
    return Value(mask, BigIntegerField())


def _common(mask: int) -> Any:
    return F("mask").bitand(_bits(mask))


def _likeness(record: Any) -> dict[str, Any]:
    if isinstance(record, Restriction):
        return {"role_id": record.role_id, "content_type_id": record.content_type_id}
    names = ["holder_key", "content_type_id", "role_id"] + (["expires"] if record.expires else [])
    likeness = {name: getattr(record, name) for name in names}
    likeness |= {f"{name}__isnull": getattr(record, name) is None for name in KEY_COLUMNS}
    if hasattr(record, "mask"):
        likeness |= {"permission": record.permission, "field": record.field}
        likeness["condition__isnull"] = record.condition is None
    return likeness


def remove(found: Sequence[tuple[QuerySet[Any], int]], bits: Mapping[int, str] | None = None) -> int:
    """Clear the bits, delete the records that have none left, and count the records that changed.

    With no bits, the records go whole. `bits` is for `audit.record`.
    """
    using = primary()
    before: dict[Any, dict[Any, Row]] = defaultdict(dict)
    after: dict[Any, dict[Any, Row]] = defaultdict(dict)
    with transaction.atomic(using=using, savepoint=False):
        if found:
            snapshots.begin_writing(using)
        for stored, mask in found:
            model, rows = stored.model, snapshots.locked(having(stored, mask))
            kept = {pk: row | {"mask": row["mask"] & ~mask} for pk, row in rows.items() if mask and row["mask"] & ~mask}
            for some in snapshots.among(kept):
                snapshots.plain(model, using).filter(some).update(mask=F("mask") - _common(mask))
            _delete(model, rows.keys() - kept.keys(), using)
            for pk, row in rows.items():
                before[model].setdefault(pk, row)
                after[model].pop(pk, None)
            after[model] |= kept
        for model, rows in before.items():
            recording.record(model, rows, after[model], using, bits)
    return sum(map(len, before.values()))


def delete(stored: QuerySet[Any]) -> int:
    """Delete records, without loading them as instances."""
    return remove([(stored, 0)])


def _delete(model: Any, keys: Iterable[int], using: str) -> None:
    for some in snapshots.among(keys):
        internals.delete_without_signals(snapshots.plain(model, using).filter(some))
