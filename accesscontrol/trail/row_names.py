"""Reads what rows are called, for audit events. A name is made of the row's own unprotected columns alone."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NoReturn

from django.core.exceptions import ObjectDoesNotExist
from django.db import connections
from django.db.models import BinaryField, TextField
from django.db.models.functions import Left

from accesscontrol import bypass
from accesscontrol.models import AuditEvent
from accesscontrol.models.fixtures import database_of_targets
from accesscontrol.models.migrating import missing_columns
from accesscontrol.models.records import model_of
from accesscontrol.models.row_keys import KEY_COLUMNS, MAX_KEY_LENGTH, all_from_stored, key_column, to_stored
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.lookups.paths import get_field
from accesscontrol.policy.registry import registry
from accesscontrol.trail import hierarchy, stored_rows
from accesscontrol.trail.places import Target

#: The columns that name a row whose `__str__` cannot be used.
NAME_COLUMNS = ("name", "title", "slug")
#: What a `__str__` may raise on a row that lacks some columns. None of it may stop a change of access.
_FAILURES = (ObjectDoesNotExist, AttributeError, TypeError, ValueError, LookupError, ArithmeticError, RuntimeError)


class _NeedsQuery(Exception):
    """A row's `__str__` reads a protected field or another row."""


def of_targets(targets: Iterable[Target], using: str) -> dict[Target, str | None]:
    """Return the name of each target that is an existing row; nothing while events have no column for it."""
    if not missing_columns.has_column(get_field(AuditEvent, "target_name"), using):
        return {}
    by_type, found = defaultdict(list), dict[Target, str | None]()
    for target in targets:
        if any(key is not None for key in target[1:]):
            by_type[target[0]].append(target)
    for type_id, own in by_type.items():
        model = model_of(type_id, using)
        if model is not None and (policy := registry.find(model)) and hierarchy.has_columns([policy.key], using):
            index = KEY_COLUMNS.index(key_column(policy.key)) + 1
            names = of_rows(policy, all_from_stored(policy.key, (target[index] for target in own)), using)
            found |= {target: names[target[index]] for target in own if target[index] in names}
    return found


@bypass.unenforced
def of_rows(policy: BoundPolicy, keys: Iterable[Any], using: str) -> dict[Any, str | None]:
    """Return the name of each of these rows that exists, by its stored key. `using` is the trail's database."""
    fields = [
        field
        for field in policy.model._meta.concrete_fields
        if field is policy.key
        or not (policy.protects(field) or isinstance(field, BinaryField) or not hierarchy.has_columns([field], using))
    ]
    # A name needs no more of a long text, and a bulk grant must not load whole documents.
    selected = [
        Left(field.attname, MAX_KEY_LENGTH) if type(field) is TextField and field is not policy.key else field.attname
        for field in fields
    ]
    columns, position = [field.attname for field in fields], fields.index(policy.key)
    rows = stored_rows.untracked(policy.model, database_of_targets(policy.model, using)).order_by()
    found = {}
    for batch_filter in stored_rows.batch_filters(keys):
        batch = list(rows.filter(batch_filter).values_list(*selected))
        for values, name in zip(batch, _names(policy, columns, batch, rows.db), strict=True):
            # PostgreSQL stores no NUL.
            found[to_stored(policy.key, values[position])] = name and name.replace("\0", "")[:MAX_KEY_LENGTH]
    return found


def _names(policy: BoundPolicy, columns: list[str], rows: Sequence[Sequence[Any]], using: str) -> list[str | None]:
    spare = [columns.index(name) for name in NAME_COLUMNS if name in columns]
    found, needs_query = [], False
    with _without_queries():
        for values in rows:
            try:
                name = None if needs_query else str(policy.model.from_db(using, columns, values))
            except _NeedsQuery:
                # Building a query for each further row, only to refuse it, would be slow.
                name, needs_query = None, True
            except _FAILURES:
                name = None
            found.append(name or next((str(values[each]) for each in spare if values[each]), None))
    return found


@contextmanager
def _without_queries() -> Iterator[None]:
    def refuse(*args: Any) -> NoReturn:
        raise _NeedsQuery

    with ExitStack() as stack:
        for connection in connections.all():
            stack.enter_context(connection.execute_wrapper(refuse))
        yield
