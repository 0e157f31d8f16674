"""Give and take away access. With `by=user`, nobody gives more than they hold."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import date
from typing import Any

from django.db.models import Model, QuerySet

from accesscontrol import internals
from accesscontrol.engine.access import Access, access, engine_of
from accesscontrol.granting import historical_models, new_records, storage
from accesscontrol.granting.arguments import NOT_GIVEN
from accesscontrol.granting.delegation.cap import Cap
from accesscontrol.granting.new_records import Names
from accesscontrol.models import Role
from accesscontrol.models.change_tracking import made_by


def grant(
    holder: Any,
    actions: Names,
    on: Any = NOT_GIVEN,
    where: Any = None,
    fields: Names | None = None,
    expires: date | None = None,
    by: Any = None,
    note: str | None = None,
) -> None:
    """Give actions on a row, some rows or a model; or, without `on`, named permissions.

    A `note` replaces the one that the grant has.
    """
    with _database_for(on, holder, by) as rows:
        add(new_records.grants(holder, actions, rows, where, fields, expires, giving=True, note=note), by)


def revoke(
    holder: Any,
    actions: Names,
    on: Any = NOT_GIVEN,
    where: Any = None,
    fields: Names | None = None,
    expires: date | None = None,
    by: Any = None,
) -> int:
    """Undo `grant` with the same arguments; without `expires`, whatever its expiry. Returns how many grants changed."""
    with _database_for(on, holder, by) as rows:
        return remove(new_records.grants(holder, actions, rows, where, fields, expires, giving=False), by)


def assign(
    holder: Any,
    role: Role | str,
    on: Any = NOT_GIVEN,
    expires: date | None = None,
    by: Any = None,
    note: str | None = None,
) -> None:
    """Give a role on rows and all below them, or in a realm; without `on`, everywhere."""
    with _database_for(on, holder, role, by) as rows:
        add(new_records.assignments(holder, role, rows, expires, giving=True, note=note), by)


def unassign(holder: Any, role: Role | str, on: Any = NOT_GIVEN, expires: date | None = None, by: Any = None) -> int:
    """Undo `assign` with the same arguments; without `expires`, whatever its expiry. Returns how many went."""
    with _database_for(on, holder, role, by) as rows:
        return remove(new_records.assignments(holder, role, rows, expires, giving=False), by)


def restrict(role: Role | str, actions: Names, on: Any, where: Any, by: Any = None) -> None:
    """Limit the role's holders, inside its scope, to the rows that meet `where`."""
    with historical_models.database_for(on, role, by):
        add(new_records.restrictions(role, actions, on, where), by)


def unrestrict(role: Role | str, actions: Names, on: Any, where: Any = NOT_GIVEN, by: Any = None) -> int:
    """Undo `restrict`; without `where`, whatever its condition. Returns how many restrictions changed."""
    with historical_models.database_for(on, role, by):
        return remove(new_records.restrictions(role, actions, on, where), by)


@contextmanager
def _database_for(on: Any, *others: Any) -> Iterator[Any]:
    """Gives `on` back in a form that can be read twice."""
    on = internals.unwrap(on)
    several = isinstance(on, Iterable) and not isinstance(on, Model | QuerySet | str | type)
    rows = list(on) if several else on
    with historical_models.database_for(rows, *others):
        yield rows


def _cap(by: Any) -> Cap:
    return Cap(engine_of(by if isinstance(by, Access) else access(historical_models.current_row(by))))


def add(built: Sequence[Any], by: Any) -> None:
    if by is None or not built:
        storage.add(built)
        return
    cap = _cap(by)
    cap.require("add", built)
    cap.give(built)
    with made_by(cap.principal.user):
        storage.add(built)


def remove(built: Sequence[Any], by: Any) -> int:
    if by is None or not built:
        return storage.remove(list(storage.matching(built)))
    cap = _cap(by)
    cap.require("delete", built)
    cap.take(built)
    found = list(storage.matching(built))
    # One call can match records that differ from it, in their expiry for one.
    stored = [record for each, mask in found for record in storage.having(each, mask)]
    cap.require("delete", stored)
    new_records.require_not_from_code(stored)
    with made_by(cap.principal.user):
        return storage.remove(found)
