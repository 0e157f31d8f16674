"""Private API of model instances: what is cached on them, and what deleting them would delete."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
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


def cache_name(relation: Any) -> str:
    """The key of a to-one relation in `loaded_relations`."""
    return str(relation.cache_name)


def is_loaded(row: Model, relation: Any) -> bool:
    """Whether a to-one relation gives its row, or None, without a query."""
    return bool(relation.is_cached(row))


def cache_relation(row: Model, relation: Any, other: Model | None) -> None:
    """Have a to-one relation give `other` from now on. No column changes."""
    relation.set_cached_value(row, other)


def key_names(relation: Any) -> list[str]:
    """The attributes that hold the key of a forward relation."""
    return [each.attname for each in relation.local_related_fields]


def notes_on(row: Model) -> dict[str, Any]:
    """A place for notes about an instance. They are copied and pickled with it, and are not among its attributes."""
    return vars(row._state)


def can_prefetch(manager: Any) -> bool:
    """Whether `prefetch_related` can load the relation that this related manager belongs to."""
    return hasattr(manager, "get_prefetch_querysets") or hasattr(manager, "get_prefetch_queryset")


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


def prefetch_step(lookup: Any, level: int) -> tuple[str | None, Any]:
    """For one level of a `Prefetch`: its attribute, unless the rows go to a `to_attr`, and its queryset if any."""
    attribute, is_to_attr = lookup.get_current_to_attr(level)
    return None if is_to_attr else attribute, next(iter(lookup.get_current_querysets(level) or ()), None)


def prefetched_names(row: Model) -> set[str]:
    """The keys under which the row keeps its prefetched querysets."""
    return set(vars(row).get("_prefetched_objects_cache", ()))


class _WatchedPrefetches(dict[str, Any]):
    on_use: dict[str, Callable[[], None]]

    def __getitem__(self, name: str) -> Any:
        if name in self.on_use:
            self.on_use[name]()
        return super().__getitem__(name)

    def __reduce__(self) -> Any:
        return dict, ({name: self[name] for name in self},)


def watch_prefetched(row: Model, names: Iterable[str], on_use: Callable[[], None]) -> None:
    """Call `on_use` whenever a related manager uses one of these prefetched querysets, or the row is pickled."""
    cache = vars(row).get("_prefetched_objects_cache", {})
    watched = vars(row)["_prefetched_objects_cache"] = _WatchedPrefetches(cache)
    watched.on_use = getattr(cache, "on_use", {}) | dict.fromkeys(names, on_use)


def prefetched(row: Model) -> list[QuerySet[Any]]:
    """The querysets that have been prefetched on a row."""
    return list(vars(row).get("_prefetched_objects_cache", {}).values())
