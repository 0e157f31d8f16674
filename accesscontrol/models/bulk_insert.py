"""A faster `bulk_create`. Django's takes only 999 values at a time on SQLite, and prepares each one separately."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any

from django.db import connections
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models import Model

from accesscontrol.batching import chunks
from accesscontrol.models.migrating import missing_columns
from accesscontrol.policy.lookups.paths import Field

MAX_PARAMETERS = 30_000


def insert(rows: Sequence[Model], using: str, conflict: str = "", most: int = MAX_PARAMETERS) -> None:
    """Insert rows of one model, at most `most` in a statement. The instances do not get their primary keys.

    `conflict` is SQL that is appended to each statement, such as an ON CONFLICT clause.
    """
    meta, connection = rows[0]._meta, connections[using]
    fields = [
        field
        for field in meta.concrete_fields
        if not field.primary_key
        and not field.generated
        and any(getattr(row, field.attname) is not None for row in rows)
        and missing_columns.is_written(field, (getattr(row, field.attname) for row in rows), using)
    ]
    table = connection.ops.quote_name(meta.db_table)
    columns = ", ".join(connection.ops.quote_name(str(field.column)) for field in fields)
    with connection.cursor() as cursor:
        for batch in chunks(rows, min(most, MAX_PARAMETERS // len(fields))):
            values, params = _values_sql(
                {field: [getattr(row, field.attname) for row in batch] for field in fields}, connection
            )
            cursor.execute(f"INSERT INTO {table} ({columns}) {values} {conflict}", params)


def _values_sql(columns: dict[Any, list[Any]], connection: BaseDatabaseWrapper) -> tuple[str, list[Any]]:
    """The VALUES or SELECT part of the INSERT, and its parameters, given each field's values."""
    if connection.vendor != "postgresql":
        rows = list(zip(*(_prepared(field, values, connection) for field, values in columns.items()), strict=True))
        marks = f"({', '.join(['%s'] * len(columns))})"
        return f"VALUES {', '.join([marks] * len(rows))}", [value for row in rows for value in row]
    # psycopg is slow to parse many placeholders, so each column gets just one: a single value, or an array.
    terms: list[str] = []
    params: list[Any] = []
    for field, values in columns.items():
        kind, same = field.db_type(connection), all(value is values[0] for value in values)
        # A cast to varchar(n) would silently truncate a long value.
        kind = "varchar" if kind.startswith("varchar") else kind
        if kind == "jsonb" and not same and all(value is None or isinstance(value, dict) for value in values):
            # One document is several times faster to send than an array of documents.
            terms.append("CAST(jsonb_array_elements_text(CAST(%s AS jsonb)) AS jsonb)")
            params.append(json.dumps(values))
            continue
        ready = _prepared(field, values[:1] if same else values, connection)
        terms.append(f"CAST(%s AS {kind})" if same else f"unnest(CAST(%s AS {kind}[]))")
        params.append(ready[0] if same else ready)
    return f"SELECT {', '.join(terms)}", params


def _prepared(field: Field, values: list[Any], connection: BaseDatabaseWrapper) -> list[Any]:
    """Convert one column's values for the database. Most columns repeat one value, which is converted once."""
    distinct = {id(value): value for value in values}
    ready = {key: field.get_db_prep_save(value, connection) for key, value in distinct.items()}
    return [ready[id(value)] for value in values]
