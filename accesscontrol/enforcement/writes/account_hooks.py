"""Applies the delegation cap to what a guarded request writes to accounts, whether or not they have a policy.

"Accounts" are Django's users, groups and permissions, and the links between them.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group, Permission
from django.db import connections, router, transaction
from django.db.models import Model

from accesscontrol import current, internals
from accesscontrol.batching import chunks
from accesscontrol.enforcement.model_fields import relation_at
from accesscontrol.engine import write_checks
from accesscontrol.engine.access import Access, engine_of
from accesscontrol.engine.denial_messages import denial
from accesscontrol.engine.holdings.statement import link_field
from accesscontrol.exceptions import AccessDenied


@cache
def _account_models() -> tuple[type[Model], ...]:
    users: Any = get_user_model()._meta.concrete_model
    links = [link_field(users, Group), link_field(users, Permission), link_field(Group, Permission)]
    return (users, Group, Permission, *(link.remote_field.through for link in links if link))


def is_account(model: object) -> bool:
    """Whether this is, or derives from, the model of users, groups, permissions or the links between them."""
    return isinstance(model, type) and issubclass(model, _account_models())


def check_cap(access: Access, old: Model | None, new: Model | None, incidental: bool = False) -> None:
    """Raise `AccessDenied` if the delegation cap would refuse this write, without making it.

    `old` is None for a create, and `new` for a delete. See `AccountWrites` for `incidental`.
    """
    row = old or new
    write_checks.write_allowed.send(type(row), engine=engine_of(access), old=old, new=new, incidental=incidental)


def copy_with(row: Model, values: Mapping[str, Any]) -> Model:
    """A copy of the row with these attributes set."""
    changed = copy.copy(row)
    internals.forget_relations(changed)
    for name, value in values.items():
        setattr(changed, name, value)
    return changed


class AccountWrites:
    """Checks one request's writes to users, groups and permissions against the delegation cap.

    Where the view, its form or its serializer is about accounts, all are capped. Any other code in the request, such
    as one that accepts an invitation, acts on the application's authority. Its writes are incidental: only what could
    take over or end an account is capped, and nothing for a visitor, who may be resetting their password.
    """

    def __init__(self, access: Access) -> None:
        self.access = access
        self._about_accounts = self._listening = False
        self._created: list[Model] = []
        self._refusal: AccessDenied | None = None

    @contextmanager
    def checking(self, about_accounts: bool) -> Iterator[None]:
        """A block in which inserts and updates of accounts are checked, however the ORM is asked to make them."""
        outer = self._about_accounts, self._listening
        connection = connections[router.db_for_write(get_user_model())]
        with ExitStack() as stack:
            if not self._listening:
                stack.enter_context(
                    internals.before_writes(connection, self._caps_table, self._before_insert, self._before_update)
                )
            self._about_accounts, self._listening = self._about_accounts or about_accounts, True
            try:
                yield
            except AccessDenied as denied:
                if denied is self._refusal and connection.in_atomic_block:
                    # Django takes the statement to have failed, but it was never sent.
                    transaction.set_rollback(False, connection.alias)
                raise
            finally:
                self._about_accounts, self._listening = outer

    def note_inputs(self, model: type[Model] | None, inputs: Mapping[str, Any]) -> None:
        """Cap every write to accounts from here on, if a form or serializer offers a choice of groups or permissions.

        Only a choice that is no relation of its own `model` counts: that one is there for its code to put on a user.
        """
        for name, field in inputs.items():
            chosen = getattr(getattr(field, "queryset", None), "model", None)
            gives_access = isinstance(chosen, type) and issubclass(chosen, Group | Permission)
            if gives_access and (model is None or relation_at(model, name) is None):
                self._about_accounts = self._listening

    def caps(self, model: type[Model]) -> bool:
        """Whether the delegation cap applies, at this point, to writes to this model."""
        if current.is_unrestricted() or not is_account(model):
            return False
        if self._about_accounts:
            return True
        user_model, *_others = _account_models()
        return issubclass(model, user_model) and self.access.principal.signed_in

    def _caps_table(self, model: type[Model]) -> bool:
        """Like `caps`, but False for a multi-table child, whose own table holds nothing of the account.

        Its parent's table is written separately.
        """
        return model._meta.concrete_model in _account_models() and self.caps(model)

    def caps_links(self, through: type[Model]) -> bool:
        """Whether the delegation cap applies, at this point, to the many-to-many links in this through model."""
        return self._about_accounts and is_account(through)

    def _check(self, old: Model | None, new: Model | None) -> None:
        # Code often saves a new user twice, the second time with a password.
        if old is not None and any(isinstance(row, type(old)) and row.pk == old.pk for row in self._created):
            old = None
        try:
            if old is not None or new is not None:
                check_cap(self.access, old, new, incidental=not self._about_accounts)
        except AccessDenied as denied:
            self._refusal = denied
            raise

    def _before_insert(self, rows: Sequence[Model], overwriting: bool) -> None:
        if overwriting and not self.access.principal.superuser:
            # Only the database knows which rows it would overwrite, so they cannot be checked.
            self._refusal = denial(self.access.principal, "change")
            raise self._refusal
        for row in rows:
            self._check(None, copy_with(row, {}))
        self._created += rows

    def _before_update(self, model: type[Model], using: str, values: Mapping[Any, Mapping[str, Any]]) -> None:
        for batch in chunks(list(values)):
            for old in write_checks.stored_rows(model, using, lock=True).filter(pk__in=batch):
                self._check(old, copy_with(old, values[old.pk]))

    def before_delete(self, row: Model, using: str) -> None:
        """Raise `AccessDenied` if the delegation cap refuses to delete this row, as it is stored."""
        if (old := write_checks.stored_row_with_same_key(row, using, lock=True)) is not None:
            self._check(old, None)
