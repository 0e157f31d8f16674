"""Turns `project__org__name__icontains` into hops between tables, a column and a lookup."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import lru_cache
from typing import TYPE_CHECKING, Any, TypeAlias

from django.core.exceptions import FieldDoesNotExist
from django.db import models

from accesscontrol.exceptions import ConfigurationError, unknown

if TYPE_CHECKING:
    Field: TypeAlias = models.Field[Any, Any]
else:
    Field = models.Field


@dataclass(frozen=True)
class Hop:
    """One join: from a row to the rows of `model` whose `remote` column equals its `local` column."""

    local: Field
    model: type[models.Model]
    remote: Field
    forward: bool = True
    many: bool = False
    #: The foreign key that caches the related row on an instance, if there is one.
    relation: Any = field(default=None, compare=False)
    #: It leads to the same row, as a multi-table child whose policy decides it.
    to_child: bool = False
    #: It leads to the same row as it is stored, for what a row has like an assignment, and a new row lacks.
    to_stored: bool = False


@dataclass(frozen=True)
class Path:
    """A resolved lookup: follow `hops`, read `column`, apply the transforms and lookup in `suffix`."""

    hops: tuple[Hop, ...]
    column: Field
    suffix: tuple[str, ...]
    #: The fields and relations that were named, in order.
    named: tuple[Any, ...]
    #: It crosses a relation that is more than a pair of columns, such as a GenericRelation.
    opaque: bool = False


def get_field(model: type[models.Model], name: str) -> Any:
    """The field or relation called `name`, which may be "pk". Raises `ConfigurationError` with the nearest name."""
    try:
        return model._meta.pk if name == "pk" else model._meta.get_field(name)
    except FieldDoesNotExist:
        names = [field.name for field in model._meta.get_fields()]
        raise ConfigurationError(unknown("field", name, names, model._meta.label)) from None


def base_field(column: Field) -> Field:
    """The field that gives a column its type, behind any foreign keys."""
    while isinstance(column, models.ForeignKey):
        column = column.target_field
    return getattr(column, "output_field", column)


def key_aliases(model: type[models.Model]) -> list[Field]:
    """The primary key, and the keys of multi-table parents that hold the same value."""
    keys: list[Any] = [model._meta.pk]
    while keys[-1].is_relation and keys[-1].remote_field.parent_link:
        keys.append(keys[-1].target_field)
    return keys


def stays_on_row(hops: tuple[Hop, ...]) -> bool:
    """Whether the hops lead nowhere but to the same row's multi-table parents."""
    return all(hop.relation is not None and hop.relation.remote_field.parent_link for hop in hops)


def hops_of(relation: Any) -> tuple[Hop, ...] | None:
    """The hops along one relation, or None if columns alone do not describe it."""
    hops = []
    for step in getattr(relation, "path_infos", ()):
        link = step.join_field if step.direct else step.join_field.field
        if not isinstance(link, models.ForeignKey):
            return None
        if step.direct:
            hops.append(Hop(link, step.to_opts.model, link.target_field, relation=link))
        else:
            hops.append(Hop(link.target_field, step.to_opts.model, link, forward=False, many=step.m2m))
    return tuple(hops) or None


def relation_path(model: type[models.Model], path: str) -> tuple[Hop, ...]:
    """The hops along a path such as `project__org`. Raises `ConfigurationError` unless it names relations only."""
    if not isinstance(path, str):
        raise ConfigurationError(f"{path!r} is not a path from {model._meta.label}.")
    hops: tuple[Hop, ...] = ()
    for name in path.split("__"):
        further = hops_of(get_field(model, name))
        if further is None:
            raise ConfigurationError(f"{model._meta.label}.{name} is not a relation that can be followed.")
        hops += further
        model = hops[-1].model
    return hops


@lru_cache(maxsize=4096)
def lookup_path(model: type[models.Model], lookup: str) -> Path:
    """Resolve one keyword of `filter()`, such as `project__name__icontains`, to a `Path`."""
    names = lookup.split("__")
    hops: tuple[Hop, ...] = ()
    named = []
    opaque = False
    while True:
        current = get_field(model, names.pop(0))
        named.append(current)
        if not current.is_relation:
            column = current
            break
        if current.related_model is None:
            raise ConfigurationError(f"{model._meta.label}.{current.name} is generic and cannot be filtered on.")
        further = hops_of(current)
        opaque = opaque or further is None
        hops += further or ()
        model = current.related_model
        column = hops[-1].remote if further and hops[-1].forward else model._meta.pk
        if not names:
            break
        next_is_lookup = not _has_field(model, names[0]) and base_field(column).get_lookup(names[0])
        if next_is_lookup:
            break
    # `project__pk` is the row's own `project_id`, so it needs no join.
    if hops and hops[-1].forward and column == hops[-1].remote:
        hops, column = hops[:-1], hops[-1].local
    return Path(hops, column, tuple(names) or ("exact",), tuple(named), opaque)


def _has_field(model: type[models.Model], name: str) -> bool:
    try:
        get_field(model, name)
    except ConfigurationError:
        return False
    return True
