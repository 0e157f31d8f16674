"""Reads the rows that the audit trail is about, as they are stored."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache
from typing import Any

from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group, Permission
from django.db import connections
from django.db.models import Q, QuerySet

from accesscontrol.batching import chunks
from accesscontrol.models import Assignment, AuditEvent, Grant, Membership, Restriction, Role

#: Column values by attribute name.
Row = dict[str, Any]

KINDS: dict[Any, str] = {
    Grant: "grant",
    Assignment: "assignment",
    Restriction: "restriction",
    Role: "role",
    Membership: "membership",
}
_UNTOLD = {"signature", "holder_key", "batch", "reach"}
_KEYS_AT_ONCE = 10_000


@cache
def links() -> dict[Any, Any]:
    """The many-to-many fields that give access, by their through models."""
    fields: list[Any] = [Role._meta.get_field("includes"), Group._meta.get_field("permissions")]
    fields += [
        field
        for field in get_user_model()._meta.many_to_many
        if (field.name, field.related_model) in (("groups", Group), ("user_permissions", Permission))
    ]
    return {field.remote_field.through: field for field in fields}


def ends(through: Any) -> tuple[Any, Any]:
    """A link's foreign keys: to the row that has the field, and to the row that is put in it."""
    field = links()[through]
    return through._meta.get_field(field.m2m_field_name()), through._meta.get_field(field.m2m_reverse_field_name())


@cache
def columns(model: Any) -> tuple[str, ...]:
    return tuple(field.attname for field in model._meta.concrete_fields if field.name not in _UNTOLD)


def row_of(instance: Any) -> Row:
    return {name: getattr(instance, name) for name in columns(instance._meta.concrete_model)}


def begin_writing(using: str) -> None:
    """On SQLite, wait for the write lock now. A transaction that has read cannot wait for it, and fails."""
    connection = connections[using]
    if connection.vendor == "sqlite":
        with connection.cursor() as cursor:
            cursor.execute(f"DELETE FROM {connection.ops.quote_name(AuditEvent._meta.db_table)} WHERE 0")


def plain(model: Any, using: str) -> QuerySet[Any]:
    """Rows whose updates are not tracked."""
    return QuerySet(model, using=using)


def locked(stored: QuerySet[Any]) -> dict[Any, Row]:
    """The rows by key. They stay like this until the transaction ends."""
    model: Any = stored.model
    rows = stored.select_for_update().order_by("pk").values(*columns(model))
    return {row[model._meta.pk.attname]: row for row in rows}


def read(model: Any, using: str, filters: Iterable[Q]) -> dict[Any, Row]:
    return {key: row for each in filters for key, row in locked(plain(model, using).filter(each)).items()}


def among(values: Iterable[Any], column: str = "pk") -> list[Q]:
    return [Q(**{f"{column}__in": batch}) for batch in chunks(list(values), _KEYS_AT_ONCE)]
