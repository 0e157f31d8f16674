"""Which columns `members`, `subteams` and `role_rules` read, and which of their rows a write to one can affect."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

from django.apps import apps
from django.contrib.auth import get_user_model
from django.db.models import Model, QuerySet

from accesscontrol.batching import chunks
from accesscontrol.enforcement import tables
from accesscontrol.engine.members.pairs import user_column_in
from accesscontrol.policy.lookups.paths import Field, Hop, base_field
from accesscontrol.policy.members import MemberRule, Read, known_reads_of, reads_of
from accesscontrol.policy.registry import policies_changed, registry
from accesscontrol.policy.validation import ensure_valid

#: Some columns of one row.
Values = Mapping[Field, Any]


class Written(NamedTuple):
    """What one statement does to a table."""

    table: type[Model]
    using: str
    #: The rows as they are stored, and as they will be. An insert has none of the first, a delete none of the second.
    old: Sequence[Values]
    new: Sequence[Values]
    #: The columns that change.
    columns: Collection[Field]

    def values(self, column: Field) -> set[Any] | None:
        """What the column holds, before and after. None if the database works out some of that."""
        found = [row[column] for row in (*self.old, *self.new) if row[column] is not None]
        if column.generated or any(hasattr(value, "resolve_expression") for value in found):
            return None
        return set(map(base_field(column).get_prep_value, found))


class Affected(NamedTuple):
    """The rows and the users whose pairs may change. None is all of them."""

    rows: set[Any] | None
    users: set[Any] | None


@dataclass
class Watch:
    """What one rule reads in one table."""

    source: MemberRule
    reads: list[Read] = field(default_factory=list)
    #: The rule may also read it in ways that cannot be told.
    is_opaque: bool = False

    def affected(self, written: Written) -> list[Affected]:
        if self.is_opaque:
            return [Affected(None, None)]
        changed = (read for read in self.reads if read.column in written.columns or read.column.generated)
        rows: list[set[Any] | None] = []
        users: list[set[Any] | None] = []
        for hops, from_user in {(read.hops, read.from_user) for read in changed}:
            if from_user:
                users.append(_leading_to(get_user_model(), hops, written))
            elif hops or written.old or written.table._meta.parents:
                # Otherwise the rows are new, and nothing lies below them yet.
                rows.append(_leading_to(self.source.policy.model, hops, written))
        column = user_column_in(self.source, written.table)
        named = None if column is None else written.values(column)
        found = Affected(_union(rows), named), Affected(None, _union(users))
        return [each for each in found if each.rows != set() and each != (None, set())]


def _union(parts: list[set[Any] | None]) -> set[Any] | None:
    return None if None in parts else {key for part in parts for key in part or ()}


def table_of(model: type[Model]) -> type[Model]:
    return model._meta.concrete_model or model


def _leading_to(start: type[Model], hops: tuple[Hop, ...], written: Written) -> set[Any] | None:
    """The keys of the rows of `start` from which `hops` lead to a written row, before the statement or after it."""
    models = [start, *(hop.model for hop in hops)]
    entries: list[Field] = [start._meta.pk, *(hop.remote for hop in hops)]

    def select(model: type[Model], by: Field, values: set[Any] | None, column: Field) -> set[Any] | None:
        if by == column or not values:
            return values
        rows: QuerySet[Any] = QuerySet(model, using=written.using).order_by().values_list(column.attname, flat=True)
        found = (value for batch in chunks(list(values)) for value in rows.filter(**{f"{by.attname}__in": batch}))
        return {base_field(column).get_prep_value(value) for value in found if value is not None}

    entry, key = entries[-1], written.table._meta.pk
    if table_of(entry.model) is written.table:
        values = written.values(entry)
    elif issubclass(written.table, entry.model):
        values = select(entry.model, entry.model._meta.pk, written.values(key), entry)
    else:
        values = select(models[-1], key, written.values(key), entry)
    for at in reversed(range(len(hops))):
        values = select(models[at], hops[at].local, values, entries[at])
    return values


@cache
def _watches() -> dict[type[Model], list[Watch]]:
    found: dict[type[Model], list[Watch]] = defaultdict(list)
    for source in registry.member_rules:
        ensure_valid(source.policy)
        own: dict[type[Model], Watch] = {}
        if reads_of(source) is None:
            models = (each for each in apps.get_models(include_auto_created=True) if not each._meta.proxy)
            own = {each: Watch(source, is_opaque=True) for each in models if each._meta.app_label != "accesscontrol"}
        for read in (Read((), source.policy.key), *known_reads_of(source)):
            own.setdefault(table_of(read.column.model), Watch(source)).reads.append(read)
        for table, watch in own.items():
            found[table].append(watch)
    return dict(found)


def watches_on(model: type[Model]) -> list[Watch]:
    """What the rules read in the model's own table."""
    return _watches().get(table_of(model), [])


@cache
def columns_read(table: type[Model]) -> list[Field]:
    """The columns of the table that some rule could read, with its key."""
    watches, own = watches_on(table), table._meta.local_concrete_fields
    read = {read.column for watch in watches for read in watch.reads}
    reads_all = any(watch.is_opaque for watch in watches) or any(column.generated for column in read)
    return [column for column in own if reads_all or column in read or column.primary_key]


def is_watched(model: type[Model]) -> bool:
    """Whether a rule reads the model's table, or that of a multi-table parent."""
    return any(map(watches_on, (model, *model._meta.all_parents)))


def is_about_members(model: type[Model]) -> bool:
    """Whether a view or a form for this model is one where members may be changed."""
    if not registry.member_rules or not hasattr(model, "_meta"):
        return False
    relations = (each for each in model._meta.get_fields() if each.many_to_many)
    links: list[Any] = [getattr(each, "through", None) or each.remote_field.through for each in relations]  # type: ignore[union-attr]  # it is a relation
    return issubclass(model, table_of(get_user_model())) or any(map(is_watched, (model, *filter(None, links))))


@cache
def delete_is_watched(model: type[Model]) -> bool:
    """Whether deleting a row could change a table that a rule reads."""
    return any(map(is_watched, tables.deleted_with(model)))


def _forget(**kwargs: Any) -> None:
    for cached in (_watches, columns_read, delete_is_watched):
        cached.cache_clear()


policies_changed.connect(_forget)
