"""Brings writes to users and groups to the cap where no policy does: they have none, or a custom action makes them."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable
from functools import cache
from typing import Any

from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group, Permission
from django.db.models import Model

from accesscontrol.engine import writes
from accesscontrol.engine.access import Access, engine_of, ignore_edits
from accesscontrol.engine.inquiry import database_of
from accesscontrol.engine.statement import link_field


@cache
def _account_models() -> tuple[type[Model], ...]:
    users: Any = get_user_model()._meta.concrete_model
    links = [link_field(users, Group), link_field(users, Permission)]
    return (users, Group, Permission, *(link.remote_field.through for link in links if link))


def account_model(model: Any) -> type[Model] | None:
    """The model of users, groups, permissions or their links that `model` is, or derives from."""
    return next((each for each in _account_models() if isinstance(model, type) and issubclass(model, each)), None)


def preview(access: Access, old: Model | None, new: Model | None) -> None:
    """Raise what the cap would for this write, without making it."""
    row: Any = old or new
    writes.write_allowed.send(type(row), engine=engine_of(access), old=old, new=new)


class AccountWrites:
    """The writes of one request to accounts. Those that `Watch` holds to a policy reach the cap without this."""

    def __init__(self, access: Access) -> None:
        self.access = access
        self._created: set[tuple[Any, Any]] = set()
        self._expected: dict[tuple[Any, Any], Model] = {}

    def before_save(self, row: Model, using: str, only: Collection[str] | None) -> None:
        ignore_edits(self.access, row)
        # Code often saves a new user twice, the second time with a password.
        old = None if _key(row) in self._created else writes.stored_as(row, using, lock=True)
        preview(self.access, old, writes.as_saved(row, old, only))

    def after_save(self, row: Model, created: bool) -> None:
        if created:
            self._created.add(_key(row))
        if _key(row) in self._expected:
            self._expected[_key(row)] = writes.stored_row(row, database_of(row))

    def before_delete(self, row: Model, using: str) -> None:
        if _key(row) not in self._created and (old := writes.stored_as(row, using, lock=True)) is not None:
            preview(self.access, old, None)

    def expect(self, rows: Iterable[Model]) -> None:
        """Remember these rows as stored, in case they are written without a signal."""
        new = [row for row in rows if row.pk is not None and _key(row) not in self._expected]
        self._expected |= {_key(row): row for row in writes.stored_copies(new, lock=True)}

    def account_for(self, rows: Iterable[Model], inserted: Callable[[Model], bool]) -> None:
        """Judge what became of the expected rows, and those among `rows` that were inserted without a signal."""
        expected, self._expected = self._expected, {}
        for row in writes.stored_copies(list(expected.values())):
            if writes.changed_fields(old := expected[_key(row)], row):
                preview(self.access, old, row)
        for row in rows:
            if _key(row) not in expected and _key(row) not in self._created and inserted(row):
                preview(self.access, None, row)


def _key(row: Model) -> tuple[Any, Any]:
    return account_model(type(row)), row.pk
