"""The public functions that give and take away access. With `by=user`, that user cannot give more than they hold."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import date
from typing import Any

from django.db.models import Model, QuerySet

from accesscontrol import bypass, internals
from accesscontrol.engine.access import Access, access, engine_of
from accesscontrol.granting import historical_models, new_records, storage, tenant_limits
from accesscontrol.granting.arguments import NOT_GIVEN
from accesscontrol.granting.delegation.cap import Cap
from accesscontrol.granting.new_records import Names
from accesscontrol.models import Role
from accesscontrol.models.change_tracking import made_by
from accesscontrol.models.records import Record


@bypass.unenforced
def grant(
    holder: Any,
    actions: Names,
    on: Any = NOT_GIVEN,
    where: Any = None,
    fields: Names | None = None,
    expires: date | None = None,
    by: Any = None,
    note: str | None = None,
    tenant: Model | None = None,
) -> None:
    """Give the holder actions on a row, some rows or a model; or, without `on`, named permissions.

    With `tenant`, a grant on a model covers only that tenant's rows. A `note` replaces that of an existing grant.
    """
    with _database_for(on, holder, by) as rows:
        add(
            new_records.grants(holder, actions, rows, where, fields, expires, giving=True, note=note, tenant=tenant), by
        )


@bypass.unenforced
def revoke(
    holder: Any,
    actions: Names,
    on: Any = NOT_GIVEN,
    where: Any = None,
    fields: Names | None = None,
    expires: date | None = None,
    by: Any = None,
    tenant: Model | None = None,
) -> int:
    """Undo `grant` with the same arguments, and return how many grants changed.

    Without `expires`, grants match whatever their expiry.
    """
    with _database_for(on, holder, by) as rows:
        return remove(
            new_records.grants(holder, actions, rows, where, fields, expires, giving=False, tenant=tenant), by
        )


@bypass.unenforced
def assign(
    holder: Any,
    role: Role | str,
    on: Any = NOT_GIVEN,
    expires: date | None = None,
    by: Any = None,
    note: str | None = None,
) -> None:
    """Give the holder a role on rows and all rows below them, or in a realm; without `on`, everywhere."""
    with _database_for(on, holder, role, by) as rows:
        add(new_records.assignments(holder, role, rows, expires, giving=True, note=note), by)


@bypass.unenforced
def unassign(holder: Any, role: Role | str, on: Any = NOT_GIVEN, expires: date | None = None, by: Any = None) -> int:
    """Undo `assign` with the same arguments, and return how many assignments were deleted.

    Without `expires`, assignments match whatever their expiry.
    """
    with _database_for(on, holder, role, by) as rows:
        return remove(new_records.assignments(holder, role, rows, expires, giving=False), by)


@bypass.unenforced
def restrict(role: Role | str, actions: Names, on: Any, where: Any, by: Any = None) -> None:
    """Limit the role's holders, inside its scope, to the rows that meet `where`."""
    with historical_models.database_for(on, role, by):
        add(new_records.restrictions(role, actions, on, where), by)


@bypass.unenforced
def unrestrict(role: Role | str, actions: Names, on: Any, where: Any = NOT_GIVEN, by: Any = None) -> int:
    """Undo `restrict`, and return how many restrictions changed. Without `where`, any condition matches."""
    with historical_models.database_for(on, role, by):
        return remove(new_records.restrictions(role, actions, on, where), by)


@contextmanager
def _database_for(on: Any, *others: Any) -> Iterator[Any]:
    """Choose the database for the block, and yield `on` in a form that can be iterated twice."""
    on = internals.unwrap(on)
    several = isinstance(on, Iterable) and not isinstance(on, Model | QuerySet | str | type)
    rows = list(on) if several else on
    with historical_models.database_for(rows, *others):
        yield rows


def cap_for(by: Any) -> Cap:
    """Return the delegation cap of a user or an `Access`."""
    return Cap(engine_of(by if isinstance(by, Access) else access(historical_models.current_row(by))))


@bypass.unenforced
def add(records: Sequence[Record], by: Any) -> None:
    """Store unsaved records of one model. Raises `AccessDenied` if `by`, a user or an `Access`, may not give them."""
    if by is None or not records:
        tenant_limits.require_inside(records)
        storage.add(records)
        return
    cap = cap_for(by)
    check_add(cap, records)
    with made_by(cap.principal.user):
        storage.add(records)


@bypass.unenforced
def check_add(cap: Cap, records: Sequence[Record]) -> None:
    """Raise `AccessDenied` or `InvalidInput` unless the cap's principal may store these unsaved records."""
    cap.require_allowed("add", records)
    tenant_limits.require_inside(records)
    cap.require_own_teams(records)
    cap.check_give(records)


@bypass.unenforced
def remove(records: Sequence[Record], by: Any) -> int:
    """Remove what these unsaved records describe from the stored ones, and return how many changed.

    Raises `AccessDenied` if `by`, a user or an `Access`, may not remove it.
    """
    if by is None or not records:
        return storage.remove(list(storage.matching(records)))
    cap = cap_for(by)
    cap.require_allowed("delete", records)
    cap.check_take(records)
    found = list(storage.matching(records))
    # The stored records can differ from the arguments, for example in their expiry, so they are checked too.
    stored = [record for each, mask in found for record in storage.with_any_bit(each, mask)]
    cap.require_allowed("delete", stored)
    new_records.require_not_from_code(stored)
    with made_by(cap.principal.user):
        return storage.remove(found)
