"""Private API of model instances: what is cached on them, and what deleting them would delete."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from django.db import models
from django.db.models import Model, QuerySet
from django.db.models.deletion import Collector
from django.utils.functional import LazyObject

_DATABASE_CASCADES: dict[str, Any] = {"force_collection": True} if hasattr(models, "DB_CASCADE") else {}


def unwrap(value: Any) -> Any:
    """The object behind a lazy one such as `request.user`."""
    while issubclass(type(value), LazyObject):
        value.__class__  # noqa: B018 - any attribute access evaluates it
        value = value._wrapped
    return value


def adopt_saved_relations(row: Any) -> None:
    """Copy in the keys of related rows that were saved after they were assigned, as `save()` is about to."""
    row._prepare_related_fields_for_save(operation_name="save")


def forget_relations(row: Model, names: Iterable[str] | None = None) -> None:
    """Drop the related rows that are cached on `row`: all of them, or those of these to-one relations."""
    if names is None:
        row._state.fields_cache = {}
        vars(row).pop("_prefetched_objects_cache", None)
    for name in names or ():
        row._state.fields_cache.pop(name, None)


@contextmanager
def without_prefetched(row: Model) -> Iterator[None]:
    """A block in which the row's related managers query the database, whatever has been prefetched."""
    kept = vars(row).pop("_prefetched_objects_cache", None)
    try:
        yield
    finally:
        if kept is not None:
            vars(row)["_prefetched_objects_cache"] = kept


def loaded_relations(row: Any) -> Mapping[str, Any]:
    """The rows that are cached on `row` for its to-one relations."""
    loaded: Mapping[str, Any] = row._state.fields_cache
    return loaded


def rows_deleted_with(rows: Sequence[Model], using: str) -> list[Model]:
    """Every row that deleting `rows` would delete, the rows themselves included, and what the database cascades to."""
    collector = Collector(using=using, origin=rows[0], **_DATABASE_CASCADES)
    collector.collect(list(rows))
    reached = [row for batch in collector.data.values() for row in batch]
    return reached + [row for batch in collector.fast_deletes for row in batch]


def forget_prefetched(row: Model, attribute: str | None = None) -> None:
    """Drop the prefetched members of one to-many relation, or of all."""
    if attribute is None:
        vars(row).pop("_prefetched_objects_cache", None)
    elif forget := getattr(getattr(row, attribute), "_remove_prefetched_objects", None):
        forget()


def prefetched(row: Model) -> list[QuerySet[Any]]:
    """The querysets that have been prefetched on a row."""
    return list(vars(row).get("_prefetched_objects_cache", {}).values())
