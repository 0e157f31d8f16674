"""Reads and locks the audited rows as they are stored, so that their state before and after a write can be compared."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache
from typing import Any

from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group, Permission
from django.db import connections
from django.db.models import Model, Q, QuerySet

from accesscontrol.batching import chunks
from accesscontrol.engine.holdings.statement import link_field
from accesscontrol.models import (
    Actor,
    Assignment,
    AuditEvent,
    ClaimMapping,
    Grant,
    Membership,
    Realm,
    Restriction,
    Role,
)

#: Column values by attribute name.
Row = dict[str, Any]

#: The audited models, with the `AuditEvent.kind` of each.
KINDS: dict[type[Model], str] = {
    Grant: "grant",
    Assignment: "assignment",
    Restriction: "restriction",
    Role: "role",
    Membership: "membership",
    Realm: "realm",
    Actor: "actor",
    ClaimMapping: "claim mapping",
}
#: Bookkeeping columns, which events leave out.
_UNAUDITED_COLUMNS = {"signature", "holder_key", "batch", "reach"}
_KEYS_AT_ONCE = 10_000


@cache
def links() -> dict[type[Model], Any]:
    """Return the many-to-many fields that give access, by their through models."""
    fields: list[Any] = [Role._meta.get_field("includes"), Group._meta.get_field("permissions")]
    fields += filter(None, (link_field(get_user_model(), target) for target in (Group, Permission)))
    return {field.remote_field.through: field for field in fields}


def ends(through: type[Model]) -> tuple[Any, Any]:
    """Return a through model's two foreign keys: to the model that declares the field, and to the related model."""
    field = links()[through]
    return through._meta.get_field(field.m2m_field_name()), through._meta.get_field(field.m2m_reverse_field_name())


@cache
def columns(model: type[Model]) -> tuple[str, ...]:
    """Return the attribute names of the model's audited columns."""
    return tuple(field.attname for field in model._meta.concrete_fields if field.name not in _UNAUDITED_COLUMNS)


def row_of(instance: Any) -> Row:
    """Return the values of an instance's audited columns."""
    return {name: getattr(instance, name) for name in columns(instance._meta.concrete_model)}


def begin_writing(using: str) -> None:
    """On SQLite, wait for the write lock now. A transaction that has already read cannot wait for it, and fails."""
    connection = connections[using]
    if connection.vendor == "sqlite":
        with connection.cursor() as cursor:
            cursor.execute(f"DELETE FROM {connection.ops.quote_name(AuditEvent._meta.db_table)} WHERE 0")


def untracked(model: type[Model], using: str) -> QuerySet[Any]:
    """Return a plain queryset of the model, whose writes bypass the audit trail's tracking."""
    return QuerySet(model, using=using)


def locked(stored: QuerySet[Model]) -> dict[Any, Row]:
    """Read the rows, by primary key, and lock them until the transaction ends."""
    model = stored.model
    rows = stored.select_for_update().order_by("pk").values(*columns(model))
    return {row[model._meta.pk.attname]: row for row in rows}


def read(model: type[Model], using: str, filters: Iterable[Q]) -> dict[Any, Row]:
    """Read and lock the rows that match any of the filters, by primary key."""
    return {key: row for each in filters for key, row in locked(untracked(model, using).filter(each)).items()}


def batch_filters(values: Iterable[Any], column: str = "pk") -> list[Q]:
    """Return `column__in` filters that cover the values in batches."""
    return [Q(**{f"{column}__in": batch}) for batch in chunks(list(values), _KEYS_AT_ONCE)]
