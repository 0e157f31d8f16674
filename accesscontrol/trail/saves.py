"""Writes audit events for what the ORM saves and updates, and for many-to-many changes. Deletes are in `deletes`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from django.db import router, transaction
from django.db.models import Model, Q
from django.db.models.signals import m2m_changed, pre_save

from accesscontrol import bypass
from accesscontrol.models.change_tracking import Tracker
from accesscontrol.trail import recording, stored_rows

_FROM_FIXTURE = "_accesscontrol_from_fixture"


@bypass.unenforced_around
@contextmanager
def _record_writes(model: Any, using: str, filters: Callable[[], Iterable[Q]]) -> Iterator[None]:
    """Record what the block does to the rows that `filters` match, by reading them before and after it."""
    model = next((each for each in stored_rows.KINDS if issubclass(model, each)), None)
    if model is None or not recording.is_kept(using):
        yield
        return
    with transaction.atomic(using=using):
        stored_rows.begin_writing(using)
        before = stored_rows.read(model, using, filters())
        yield
        after = stored_rows.read(model, using, filters())
        after |= stored_rows.read(model, using, stored_rows.batch_filters(before.keys() - after.keys()))
        recording.record(model, before, after, using)


@bypass.unenforced_around
@contextmanager
def saving_links(through: type[Model], rows: Sequence[Model]) -> Iterator[None]:
    """Record what the block does to these rows of a through model, which send no signal. Call it in a transaction."""
    using = router.db_for_write(through)
    if through not in stored_rows.links() or not recording.is_kept(using):
        yield
        return
    stored_rows.begin_writing(using)
    before = stored_rows.read(through, using, stored_rows.batch_filters({row.pk for row in rows} - {None}))
    yield
    after = stored_rows.read(through, using, stored_rows.batch_filters({*before, *(row.pk for row in rows)} - {None}))
    # A link that now has another end is the end of one link and the start of another.
    recording.record(through, {key: row for key, row in before.items() if row != after.get(key)}, {}, using)
    recording.record(through, {}, {key: row for key, row in after.items() if row != before.get(key)}, using)


def _note_fixture(instance: Model, raw: bool, **kwargs: Any) -> None:
    # `loaddata` goes on to set the row's many-to-many links, and `m2m_changed` has no `raw` argument to tell that by.
    if raw:
        vars(instance)[_FROM_FIXTURE] = True
    else:
        vars(instance).pop(_FROM_FIXTURE, None)


def _record_links(
    sender: type[Model], instance: Model, action: str, reverse: bool, pk_set: set[Any] | None, using: str, **kwargs: Any
) -> None:
    if action not in ("post_add", "pre_remove", "pre_clear") or _FROM_FIXTURE in vars(instance):
        return
    if pk_set == set() or not recording.is_kept(using):
        return
    near, far = stored_rows.ends(sender)[:: -1 if reverse else 1]
    if action != "post_add":
        stored_rows.begin_writing(using)
    others = [Q()] if pk_set is None else stored_rows.batch_filters(pk_set, far.attname)
    rows = stored_rows.read(sender, using, [Q(**{near.name: instance}) & batch_filter for batch_filter in others])
    before, after = ({}, rows) if action == "post_add" else (rows, {})
    recording.record(sender, before, after, using)


def connect() -> None:
    """Start recording saves, updates and many-to-many changes."""
    Tracker.around = _record_writes
    for through, field in stored_rows.links().items():
        m2m_changed.connect(_record_links, sender=through)
        for model in field.model._meta.apps.get_models():
            if issubclass(model, field.model):
                pre_save.connect(_note_fixture, sender=model)
