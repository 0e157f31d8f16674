"""Checks everything that a serializer's `save()` writes, nested rows included, by running it under a `WriteGuard`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from django.db.models import Model, Prefetch, QuerySet, prefetch_related_objects
from rest_framework import serializers

from accesscontrol import bypass, current, internals
from accesscontrol.enforcement.model_fields import back_field, has_policy, is_many, leads_to_children, relation_at
from accesscontrol.enforcement.reads.visibility import Visibility, viewable
from accesscontrol.enforcement.wrapping import first_time, wrap_with_twin
from accesscontrol.enforcement.writes.guard import WriteGuard
from accesscontrol.engine.denial_messages import denial
from accesscontrol.rest.field_sources import delegates_of, item_of, model_of

_MAX_DEPTH = 8


def guard_save(serializer: Any, write_guard: WriteGuard, model: type[Model]) -> None:
    """Wrap `serializer.save()` so that a write which is not allowed raises `AccessDenied` and is rolled back.

    `model` is the model that it saves, if the serializer does not name one.
    """

    def save(original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        if current.is_unrestricted():
            return original(*args, **kwargs)
        item = item_of(serializer)
        own = model_of(item) or model
        kinds = {each: model_of(each) or own for each in (item, *delegates_of(item))}
        branches = [path for each, kind in kinds.items() for path in _branches(each, kind, kwargs)]
        inputs = [field for each in kinds for field in getattr(each, "fields", {}).values() if not field.read_only]
        reached = [relation.related_model for path in branches for _, relation in path]
        with write_guard.checking([*kinds.values(), *reached], bulk=True):
            write_guard.accounts.note_inputs(own, {field.source: item_of(field) for field in inputs})
            roots = _as_rows(serializer.instance)
            before = {*roots, *_stored_rows_along(roots, branches)}
            for row in roots:
                _prefetch_visible_members(write_guard, row, branches)
            saved = original(*args, **kwargs)
            for row in roots:
                internals.forget_prefetched(row)
            # Code that looks a row up by the data, as `get_or_create()` does, may have found a hidden one.
            found = [row for row in _as_rows(saved) if row.pk is not None and not row._state.adding]
            found = [row for row in (*found, *_stored_rows_along(found, branches)) if row not in before]
            if hidden := write_guard.hidden_among([row for row in found if not write_guard.wrote(row)]):
                raise denial(write_guard.access.principal, "view", model=type(hidden[0]))
        return saved

    if first_time(serializer, "save"):
        wrap_with_twin(serializer, "save", save)


#: A path from the saved row to other rows, as pairs of an attribute and its relation.
Branch = list[tuple[str, Any]]


def _branches(serializer: Any, model: Any, extra: Iterable[str] = (), depth: int = 0) -> Iterator[Branch]:
    """The paths to the other rows that saving may write: nested data, dotted sources, and children's links."""
    for name in extra:
        relation = relation_at(model, name)
        if leads_to_children(relation):
            yield [(name, relation)]
    for field in serializer.fields.values() if isinstance(serializer, serializers.Serializer) else ():
        if field.read_only or depth == _MAX_DEPTH:
            continue
        path: Branch = []
        reached = model
        for attribute in field.source_attrs:
            if (relation := reached and relation_at(reached, attribute)) is None or relation.related_model is None:
                break
            path.append((attribute, relation))
            reached = relation.related_model
        nested = isinstance(item_of(field), serializers.BaseSerializer)
        if nested and len(path) < len(field.source_attrs):
            path, reached = [], None
        declared = model_of(item_of(field)) if nested else None
        if declared and not _share_rows(reached, declared):
            # No relation leads to its rows, so they cannot be found, but their writes are still checked.
            path, reached = [*path, ("", _NoRelation(declared))], declared
        if not nested and path and len(path) == len(field.source_attrs):
            # Choosing a row writes nothing to it, unless the link is that row's own column.
            _attribute, last = path[-1]
            path = path if leads_to_children(last) else path[:-1]
        if path:
            yield path
        if nested:
            yield from (path + more for more in _branches(item_of(field), reached, depth=depth + 1))


def _share_rows(model: type[Model] | None, other: type[Model]) -> bool:
    """Whether one model is, or derives from, the other."""
    return model is not None and (issubclass(model, other) or issubclass(other, model))


class _NoRelation:
    """Stands for a relation in a branch, where a nested serializer writes a model that no relation leads to."""

    def __init__(self, model: type[Model]) -> None:
        self.related_model = model


def _as_rows(value: object) -> list[Model]:
    return [
        internals.unwrap(row)
        for row in (value if isinstance(value, list | tuple | QuerySet) else [value])
        if isinstance(row, Model)
    ]


@bypass.unenforced
def _stored_rows_along(roots: list[Model], branches: list[Branch]) -> list[Model]:
    """The stored rows that the branches lead to."""
    found: list[Model] = []
    for path in branches:
        rows = [row for row in roots if row.pk is not None]
        for _, relation in path:
            if isinstance(relation, _NoRelation) or not rows:
                break
            stored = type(rows[0])._base_manager.using(rows[0]._state.db).filter(pk__in=[row.pk for row in rows])
            keys = stored.values(f"{relation.name}__pk")
            rows = list(relation.related_model._base_manager.using(stored.db).filter(pk__in=keys))
            found += rows
    return found


def _prefetch_visible_members(write_guard: WriteGuard, row: Model, branches: list[Branch]) -> None:
    """Make `row.children.all()` give only visible rows, so that code which syncs it with the data spares the rest."""
    if Visibility(write_guard.access).is_enforced:
        return
    for attribute, relation in {path[0] for path in branches}:
        if not isinstance(relation, _NoRelation) and is_many(relation) and has_policy(relation.related_model):
            internals.forget_prefetched(row, attribute)
            visible = viewable(write_guard.access, relation.related_model._default_manager.all(), back_field(relation))
            prefetch_related_objects([row], Prefetch(attribute, visible))
