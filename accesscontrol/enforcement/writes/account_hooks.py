"""Applies the delegation cap to what a guarded request writes to accounts, whether or not they have a policy.

"Accounts" are Django's users, groups and permissions, and the links between them.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group, Permission
from django.db.models import Model

from accesscontrol import bypass, current, internals
from accesscontrol.batching import chunks
from accesscontrol.enforcement import scope
from accesscontrol.enforcement.model_fields import relation_at
from accesscontrol.engine import write_checks
from accesscontrol.engine.access import Access, engine_of
from accesscontrol.engine.denial_messages import denial
from accesscontrol.engine.holdings.statement import link_field
from accesscontrol.internals import compiler as compiling


@cache
def _account_models() -> tuple[type[Model], ...]:
    users: Any = get_user_model()._meta.concrete_model
    links = [link_field(users, Group), link_field(users, Permission), link_field(Group, Permission)]
    return (users, Group, Permission, *(link.remote_field.through for link in links if link))


def is_account(model: object) -> bool:
    """Whether this is, or derives from, the model of users, groups, permissions or the links between them."""
    return isinstance(model, type) and issubclass(model, _account_models())


@bypass.unenforced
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
        entered = scope.current_scope()
        self._created = [] if entered is None else entered.created_accounts

    @contextmanager
    def checking(self, about_accounts: bool) -> Iterator[None]:
        """A guard's block. With `about_accounts`, no write in it is incidental."""
        outer = self._about_accounts, self._listening
        self._about_accounts, self._listening = self._about_accounts or about_accounts, True
        try:
            yield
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

    def caps_links(self, through: type[Model]) -> bool:
        """Whether the delegation cap applies, at this point, to the many-to-many links in this through model."""
        return self._about_accounts and is_account(through)

    def _check(self, old: Model | None, new: Model | None) -> None:
        # Code often saves a new user twice, the second time with a password.
        if old is not None and any(isinstance(row, type(old)) and row.pk == old.pk for row in self._created):
            old = None
        if old is not None or new is not None:
            check_cap(self.access, old, new, incidental=not self._about_accounts)

    def before_statement(self, compiler: Any, inserting: bool) -> None:
        """Raise `AccessDenied` if the cap refuses an INSERT or UPDATE. Nothing else sees every way to make one."""
        model = compiler.query.model
        # A multi-table child's own table holds nothing of the account. Its parent's is written separately.
        if model._meta.concrete_model not in _account_models() or not self.caps(model):
            return
        if inserting:
            self._before_insert(*compiling.inserted_rows(compiler))
        else:
            self._before_update(model, compiler.connection.alias, compiling.updated_values(compiler))

    @bypass.unenforced
    def _before_insert(self, rows: Sequence[Model], overwriting: bool) -> None:
        if overwriting and not self.access.principal.bypasses_all():
            # Only the database knows which rows it would overwrite, so they cannot be checked.
            raise denial(self.access.principal, "change")
        for row in rows:
            self._check(None, copy_with(row, {}))
        self._created += rows

    @bypass.unenforced
    def _before_update(self, model: type[Model], using: str, values: Mapping[Any, Mapping[str, Any]]) -> None:
        for batch in chunks(list(values)):
            for old in write_checks.stored_rows(model, using, lock=True).filter(pk__in=batch):
                self._check(old, copy_with(old, values[old.pk]))

    def before_delete(self, stored: Model) -> None:
        """Raise `AccessDenied` if the delegation cap refuses to delete this stored row."""
        self._check(stored, None)
