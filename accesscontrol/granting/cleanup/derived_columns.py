"""Keeps the derived columns of records right where our own model classes did not write them."""

from __future__ import annotations

import secrets
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

from django.apps import apps
from django.db import transaction
from django.db.models import CharField, Model, QuerySet
from django.db.models.functions import Cast
from django.db.models.signals import ModelSignal, class_prepared, post_save, pre_save

from accesscontrol import internals
from accesscontrol.batching import chunks
from accesscontrol.internals.migrations import is_historical, replace_managers
from accesscontrol.models import Assignment, AuditEvent, Grant, Restriction
from accesscontrol.models.grants import ActionBit
from accesscontrol.models.migrating import missing_columns
from accesscontrol.models.records import RecordQuerySet
from accesscontrol.models.trail import AuditScope
from accesscontrol.trail import snapshots

RECORDS: tuple[Any, ...] = (Grant, Assignment, Restriction, ActionBit)


def derive_merging(model: Any, pks: Iterable[int], using: str) -> None:
    """Set the derived columns of these stored records. One that then repeats another takes the other in."""
    stored, batches = snapshots.plain(model, using), snapshots.among(pks)
    merged = [name for name in ("mask", "note") if name in {field.name for field in model._meta.concrete_fields}]
    merged = [
        name
        for name in merged
        if is_historical(model) or missing_columns.has_column(model._meta.get_field(name), using)
    ]
    with transaction.atomic(using=using):
        for some in batches:
            # Or a record could be taken for the twin of one that has yet to give its signature up.
            stored.filter(some).update(signature=Cast("pk", CharField(max_length=64)))
        for some in batches:
            kept: dict[str, Any] = {}
            twins = []
            for record in stored.filter(some):
                record.derive(using)
                if kept.setdefault(record.signature, record) is not record:
                    twins.append(record)
            twins += stored.filter(signature__in=kept)
            for twin in twins:
                record = kept[twin.signature]
                if "mask" in merged:
                    record.mask |= twin.mask
                if "note" in merged:
                    record.note = record.note or twin.note
            for batch in chunks(twins):
                internals.delete_without_signals(stored.filter(pk__in=[twin.pk for twin in batch]))
            stored.bulk_update(kept.values(), [*model.DERIVED, *merged], batch_size=500)


def misderived(using: str) -> Iterator[tuple[Any, list[int]]]:
    """By model, the keys of the records whose derived columns are wrong, as after raw SQL."""
    for model in RECORDS:
        names, wrong = [model._meta.get_field(name).attname for name in model.DERIVED], []
        for record in snapshots.plain(model, using).iterator():
            before = [getattr(record, name) for name in names]
            record.derive(using)
            if before != [getattr(record, name) for name in names]:
                wrong.append(record.pk)
        yield model, wrong


def move_records(old: int, new: int, using: str) -> None:
    """Put the records and events that are on one content type on another."""
    with transaction.atomic(using=using):
        for model in (*RECORDS, AuditEvent, AuditScope):
            if missing_columns.has_table(model, using):
                rows = snapshots.plain(model, using).filter(content_type_id=old)
                pks = list(rows.values_list("pk", flat=True)) if model in RECORDS else []
                rows.update(content_type_id=new)
                if pks:
                    derive_merging(model, pks, using)


def listen_while_alive(model: Any, signal: ModelSignal, receiver: Any) -> None:
    """Connect a receiver for a historical model, of which `migrate` makes thousands, without keeping either alive."""
    own = partial(receiver)
    model._accesscontrol_receivers = [*vars(model).get("_accesscontrol_receivers", ()), own]
    signal.connect(own, sender=model)


class _HistoricalQuerySet(RecordQuerySet[Any]):
    def _derive(self, pks: list[int], using: str) -> None:
        derive_merging(self.model, pks, using)


def _derive(record: Any, using: str | None = None) -> None:
    """`Record.derive`, for a historical instance."""
    model = apps.get_model(record._meta.label)
    current = model(**{name: getattr(record, name) for name in _attnames(model) & _attnames(type(record))})
    current._state.adding = record._state.adding
    current.derive(using)
    for field in map(model._meta.get_field, model.DERIVED):
        setattr(record, field.attname, getattr(current, field.attname))


def _attnames(model: Any) -> set[str]:
    return {field.attname for field in model._meta.concrete_fields if not field.generated}


def _before_save(instance: Any, using: str, **kwargs: Any) -> None:
    instance.derive(using)
    # Until it is known whether the record repeats another.
    instance.signature = secrets.token_hex()


def _after_save(sender: Any, instance: Any, using: str, **kwargs: Any) -> None:
    derive_merging(sender, [instance.pk], using)
    # A second save must not undo a merge.
    merged = _attnames(sender) & {"mask", "note"}
    vars(instance).update(QuerySet(sender, using=using).values("signature", *merged).get(pk=instance.pk))


def _equip(sender: type[Model], **kwargs: Any) -> None:
    """Give a historical record class what ours has, since `apps.get_model` leaves out methods and managers."""
    model = next((each for each in RECORDS if each._meta.label == sender._meta.label), None)
    if model is not None and is_historical(sender):
        for name, value in {"IDENTITY": model.IDENTITY, "DERIVED": model.DERIVED, "derive": _derive}.items():
            setattr(sender, name, value)
        replace_managers(sender, _HistoricalQuerySet.as_manager())
        listen_while_alive(sender, pre_save, _before_save)
        listen_while_alive(sender, post_save, _after_save)


def connect() -> None:
    class_prepared.connect(_equip)
