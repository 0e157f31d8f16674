"""Give and take away access. With `by=user`, nobody gives more than they hold."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import date
from typing import Any

from accesscontrol.engine.access import Access, access, engine_of
from accesscontrol.granting import records, store
from accesscontrol.granting.arguments import NOT_GIVEN
from accesscontrol.granting.cap import Cap
from accesscontrol.granting.records import Names
from accesscontrol.models import Role
from accesscontrol.models.tracking import made_by


def grant(
    holder: Any,
    actions: Names,
    on: Any = NOT_GIVEN,
    where: Any = None,
    fields: Names | None = None,
    expires: date | None = None,
    by: Any = None,
) -> None:
    """Give actions on a row, some rows or a model; or, without `on`, named permissions."""
    add(records.grants(holder, actions, on, where, fields, expires, giving=True), by)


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
    return remove(records.grants(holder, actions, on, where, fields, expires, giving=False), by)


def assign(holder: Any, role: Role | str, on: Any = NOT_GIVEN, expires: date | None = None, by: Any = None) -> None:
    """Give a role on rows and all below them, or in a realm; without `on`, everywhere."""
    add(records.assignments(holder, role, on, expires, giving=True), by)


def unassign(holder: Any, role: Role | str, on: Any = NOT_GIVEN, expires: date | None = None, by: Any = None) -> int:
    """Undo `assign` with the same arguments; without `expires`, whatever its expiry. Returns how many went."""
    return remove(records.assignments(holder, role, on, expires, giving=False), by)


def restrict(role: Role | str, actions: Names, on: Any, where: Any, by: Any = None) -> None:
    """Limit the role's holders, inside its scope, to the rows that meet `where`."""
    add([records.restriction(role, actions, on, where)], by)


def unrestrict(role: Role | str, actions: Names, on: Any, where: Any = NOT_GIVEN, by: Any = None) -> int:
    """Undo `restrict`; without `where`, whatever its condition. Returns how many restrictions changed."""
    return remove([records.restriction(role, actions, on, where)], by)


def _cap(by: Any) -> Cap:
    return Cap(engine_of(by if isinstance(by, Access) else access(by)))


def add(built: Sequence[Any], by: Any) -> None:
    if by is None or not built:
        store.add(built)
        return
    cap = _cap(by)
    cap.require("add", built)
    cap.give(built)
    with made_by(cap.principal.user):
        store.add(built)


def remove(built: Sequence[Any], by: Any) -> int:
    if by is None or not built:
        return store.remove(list(store.matching(built)))
    cap = _cap(by)
    cap.require("delete", built)
    cap.take(built)
    found = list(store.matching(built))
    # One call can match records that differ from it, in their expiry for one.
    stored = [record for each, mask in found for record in store.having(each, mask)]
    cap.require("delete", stored)
    records.require_not_from_code(stored)
    with made_by(cap.principal.user):
        return store.remove(found)
