"""Recomputes the derived columns of records, such as `signature`, after data migrations and raw SQL.

Those write without this package's model classes, which otherwise keep the columns right.
"""

from __future__ import annotations

import secrets
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

from django.apps import apps
from django.contrib.contenttypes.models import ContentType
from django.db import transaction
from django.db.models import CharField, Model, QuerySet
from django.db.models.functions import Cast
from django.db.models.signals import ModelSignal, class_prepared, post_save, pre_save

from accesscontrol import internals
from accesscontrol.batching import chunks
from accesscontrol.internals.migrations import is_historical, replace_managers
from accesscontrol.models import Assignment, AuditEvent, Grant, Restriction, Role
from accesscontrol.models.grants import ActionBit
from accesscontrol.models.migrating import missing_columns
from accesscontrol.models.records import Record, RecordQuerySet
from accesscontrol.models.roles import complete_slugs
from accesscontrol.models.trail import AuditScope
from accesscontrol.trail import stored_rows

RECORDS: tuple[Any, ...] = (Grant, Assignment, Restriction, ActionBit)


def derive_and_merge(model: Any, pks: Iterable[int], using: str) -> None:
    """Recompute the derived columns of these stored records, and merge any that turn out to be duplicates."""
    stored, batches = stored_rows.untracked(model, using), stored_rows.batch_filters(pks)
    merged = [name for name in ("mask", "note") if name in {field.name for field in model._meta.concrete_fields}]
    merged = [
        name
        for name in merged
        if is_historical(model) or missing_columns.has_column(model._meta.get_field(name), using)
    ]
    with transaction.atomic(using=using):
        for batch_filter in batches:
            # Clear the old signatures first, or a record could look like a duplicate of one that is yet to be updated.
            stored.filter(batch_filter).update(signature=Cast("pk", CharField(max_length=64)))
        for batch_filter in batches:
            kept: dict[str, Any] = {}
            duplicates = []
            for record in stored.filter(batch_filter):
                record.derive(using)
                if kept.setdefault(record.signature, record) is not record:
                    duplicates.append(record)
            duplicates += stored.filter(signature__in=kept)
            for duplicate in duplicates:
                record = kept[duplicate.signature]
                if "mask" in merged:
                    record.mask |= duplicate.mask
                if "note" in merged:
                    record.note = record.note or duplicate.note
            for batch in chunks(duplicates):
                internals.delete_without_signals(stored.filter(pk__in=[duplicate.pk for duplicate in batch]))
            stored.bulk_update(kept.values(), [*model.DERIVED, *merged], batch_size=500)


def misderived(using: str) -> Iterator[tuple[type[Record], list[int]]]:
    """Yield each record model with the ids of its rows whose derived columns are wrong, as after raw SQL."""
    for model in RECORDS:
        names, wrong = [model._meta.get_field(name).attname for name in model.DERIVED], []
        for record in stored_rows.untracked(model, using).iterator():
            before = [getattr(record, name) for name in names]
            record.derive(using)
            if before != [getattr(record, name) for name in names]:
                wrong.append(record.pk)
        yield model, wrong


def move_records(old: int, new: int, using: str) -> None:
    """Move the records, roles and audit events from the content type with the id `old` to that with the id `new`."""
    with transaction.atomic(using=using):
        for model in (*RECORDS, Role, AuditEvent, AuditScope):
            for field in model._meta.concrete_fields:
                if field.related_model is ContentType and missing_columns.has_column(field, using):
                    rows = stored_rows.untracked(model, using).filter(**{field.attname: old})
                    pks = list(rows.values_list("pk", flat=True)) if model in (*RECORDS, Role) else []
                    rows.update(**{field.attname: new})
                    if model is Role:
                        complete_slugs(pks, using)
                    elif pks:
                        derive_and_merge(model, pks, using)


def listen_while_alive(model: Any, signal: ModelSignal, receiver: Callable[..., None]) -> None:
    """Connect a receiver for a historical model, of which `migrate` makes thousands, without keeping either alive."""
    own = partial(receiver)
    model._accesscontrol_receivers = [*vars(model).get("_accesscontrol_receivers", ()), own]
    signal.connect(own, sender=model)


class _HistoricalQuerySet(RecordQuerySet[Any]):
    def _derive(self, pks: list[int], using: str) -> None:
        derive_and_merge(self.model, pks, using)


def _derive(record: Any, using: str | None = None) -> None:
    """Do what `Record.derive` does, for an instance of a historical model."""
    model = apps.get_model(record._meta.label)
    current = model(**{name: getattr(record, name) for name in _attnames(model) & _attnames(type(record))})
    current._state.adding = record._state.adding
    current.derive(using)
    for field in map(model._meta.get_field, model.DERIVED):
        setattr(record, field.attname, getattr(current, field.attname))


def _attnames(model: type[Model]) -> set[str]:
    return {field.attname for field in model._meta.concrete_fields if not field.generated}


def _before_save(instance: Any, using: str, **kwargs: Any) -> None:
    instance.derive(using)
    # A unique placeholder, until `_after_save` finds out whether the record duplicates another.
    instance.signature = secrets.token_hex()


def _after_save(sender: type[Model], instance: Model, using: str, **kwargs: Any) -> None:
    derive_and_merge(sender, [instance.pk], using)
    # A second save must not undo a merge.
    merged = _attnames(sender) & {"mask", "note"}
    vars(instance).update(QuerySet(sender, using=using).values("signature", *merged).get(pk=instance.pk))


def _extend_historical_model(sender: type[Model], **kwargs: Any) -> None:
    """Make a historical record model derive its columns too, since `apps.get_model` leaves out methods and managers."""
    model = next((each for each in RECORDS if each._meta.label == sender._meta.label), None)
    if model is not None and is_historical(sender):
        for name, value in {"IDENTITY": model.IDENTITY, "DERIVED": model.DERIVED, "derive": _derive}.items():
            setattr(sender, name, value)
        replace_managers(sender, _HistoricalQuerySet.as_manager())
        listen_while_alive(sender, pre_save, _before_save)
        listen_while_alive(sender, post_save, _after_save)


def connect() -> None:
    """Extend each historical record model that `migrate` creates from now on."""
    class_prepared.connect(_extend_historical_model)
