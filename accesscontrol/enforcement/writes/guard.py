"""Checks the writes that other code makes on a principal's behalf, such as a serializer's or a form's `save()`.

Model signals let a refusal come before the row is written. What sends none (`bulk_create`, `update`) is found
by comparing rows before and after. Either way, the block's transaction takes a refused write back.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

from django.apps import apps
from django.db import connections, router, transaction
from django.db.models import Model
from django.db.models.signals import m2m_changed, post_save, pre_delete, pre_save

from accesscontrol import current
from accesscontrol.enforcement.model_fields import has_policy
from accesscontrol.enforcement.writes import many_to_many
from accesscontrol.enforcement.writes.account_hooks import AccountWrites, is_account
from accesscontrol.engine import write_checks
from accesscontrol.engine.access import Access, engine_of, ignore_edits
from accesscontrol.engine.denial_messages import denial
from accesscontrol.engine.rows.batch import database_of
from accesscontrol.engine.write_checks import Write
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.lookups.paths import Field, base_field
from accesscontrol.policy.registry import policies_changed, registry

Key = tuple[BoundPolicy, Any]

_active: ContextVar[WriteGuard | None] = ContextVar("accesscontrol.write_guard", default=None)
_INSERT = re.compile(r"INSERT\b[^(]*?INTO\s+(\S+)", re.I)


def key_of(row: Model) -> Key:
    """Identify a stored row by its policy and key, so that all instances of it, proxies too, compare equal."""
    policy = registry.get(type(row))
    return policy, base_field(policy.key).get_prep_value(getattr(row, policy.key.attname))


class WriteGuard:
    """Checks the saves, deletes and many-to-many changes that one request makes inside `checking` blocks.

    A write that is not allowed raises `AccessDenied`.
    """

    def __init__(self, access: Access) -> None:
        self.access = access
        #: Rows that an operation was allowed on, with the action to check in place of `change` or `delete`.
        self.saving_as: dict[Key, str] = {}
        self.deleting_as: dict[Key, str] = {}
        #: For a create operation: its policy and action. Its new row must not overwrite a stored one.
        self.creating: tuple[BoundPolicy, str] | None = None
        #: Fields for which the caller sent a value, and those among them that could not be checked for want of a row.
        self.supplied: set[Field] = set()
        self.unchecked: set[Field] = set()
        self.written: dict[Key, Write] = {}
        self.accounts = AccountWrites(access)
        self._policies: set[BoundPolicy] = set()
        # Written rows that are to be checked once more, as stored, when the block ends.
        self._unfinished: dict[Key, Model] = {}
        # By `id(row)`, from `pre_save` to `post_save`, since a new row may have no key yet.
        self._pending_creates: dict[int, Write] = {}
        self._remembered: dict[Key, Model] = {}
        # Rows whose delete has been checked, with those that it cascades to.
        self._cleared_for_delete: set[Key] = set()
        # By identity, since deleting a row takes its key away.
        self._deleted: dict[int, Model] = {}
        # Through rows that link to hidden rows and were removed. They are put back when the block ends.
        self._hidden_links: list[Model] = []
        # By table: the INSERT statements that no `post_save` has accounted for.
        self._unsignalled_inserts: Counter[str] = Counter()

    @contextmanager
    def checking(self, models: Iterable[type[Model]], atomic: Iterable[type[Model]] = ()) -> Iterator[None]:
        """A block in which writes to `models` are checked, in a transaction on their databases and those of `atomic`.

        Writes to accounts meet the delegation cap (see `AccountWrites`). All of them do if a model in either list is an
        account model. For a visitor, `atomic` does not count: their custom action is the code that signs people in and
        resets their passwords.
        """
        models, atomic = list(models), list(atomic)
        with_policy = [model for model in models if has_policy(model)]
        accounts = list(filter(is_account, [*models, *(atomic if self.access.principal.signed_in else ())]))
        outer, outermost = self._policies, _active.get() is not self
        with ExitStack() as stack:
            for alias in sorted({router.db_for_write(model) for model in (*with_policy, *accounts, *atomic)}):
                stack.enter_context(transaction.atomic(using=alias))
                if self._count_inserts not in connections[alias].execute_wrappers:
                    stack.enter_context(connections[alias].execute_wrapper(self._count_inserts))
            stack.enter_context(self.accounts.checking(about_accounts=bool(accounts)))
            self._policies = outer | {registry.get(model) for model in with_policy}
            token, pending = _active.set(self), dict(self._unfinished)
            try:
                yield
                self._finish()
            except BaseException:
                # The savepoint takes these writes back, so a caller that goes on must not finish them.
                self._unfinished, self._hidden_links = pending, []
                raise
            finally:
                self._policies = outer
                _active.reset(token)
                if outermost:
                    self._cleared_for_delete.clear()

    def allow(self, row: Model, action: str, deleting: bool) -> None:
        """Note that an operation was allowed `action` on this row, so that saving it needs that and not `change`.

        With `deleting`, the action also takes the place of `delete`.
        """
        if action not in ("view", "list", "add", "share"):
            self.saving_as[key_of(row)] = action
            if deleting or action == "delete":
                self.deleting_as[key_of(row)] = action

    def checks(self, model: type[Model]) -> bool:
        """Whether writes to this model are being checked against its policy."""
        return registry.find(model) in self._policies

    def wrote(self, row: Any) -> bool:
        """Whether this request has saved the row, or deleted it as the row of its operation."""
        return id(row) in self._deleted or (has_policy(type(row)) and key_of(row) in self.written)

    def _count_inserts(self, execute: Callable[..., Any], sql: object, *args: Any) -> Any:
        if isinstance(sql, str) and (insert := _INSERT.match(sql)):
            self._unsignalled_inserts[insert[1].strip('"`')] += 1
        return execute(sql, *args)

    def _begin_update(self, row: Model, using: str, old: Model | None = None) -> Write:
        """Start the write to a stored row. A row that is written twice is still checked from where it started."""
        key = key_of(row)
        if key not in self.written:
            action = self.saving_as.get(key, "change")
            self.written[key] = write_checks.begin(engine_of(self.access), row, using, action, old)
        self._unfinished[key] = row
        return self.written[key]

    def _begin_create(self, row: Model, using: str) -> Write:
        action = self._create_action(row)
        return write_checks.begin_create(engine_of(self.access), row, using, "add" if action is None else action)

    def _create_action(self, row: Model) -> str | None:
        """The action of the request's create operation, if it has one and that is for this row's policy."""
        if self.creating is None:
            return None
        policy, action = self.creating
        return action if policy is registry.get(type(row)) else None

    def _check(self, write: Write, row: Model, only: Collection[str] | None = None) -> None:
        # What no form offers and no caller sent is the model's own doing, such as a total that save() computes.
        computed = [field for field in row._meta.concrete_fields if not field.editable and field not in self.supplied]
        write_checks.check_values(write, row, only, exempt=computed)
        for field in self.unchecked if write.old is not None else ():
            # Else a caller could tell a hidden value by whether sending it counts as a change.
            if isinstance(write.old, field.model) and not self.access.can("view", write.old, field.name):
                write.check_fields(row, [field])

    def before_save(self, row: Model, using: str, only: Collection[str] | None) -> None:
        """Check a create or an update, of all fields or `only` some, before it is sent."""
        stored = write_checks.stored_row_with_same_key(row, using) if row._state.adding or row.pk is None else row
        if stored is None:
            write = self._pending_creates[id(row)] = self._begin_create(row, using)
        elif row._state.adding and (type(stored) is not row._meta.concrete_model or self._must_be_new(row)):
            # The new row has a stored row's key, so saving would overwrite that row.
            raise denial(self.access.principal, "add")
        else:
            write = self._begin_update(row, using)
        self._check(write, row, only)

    def _must_be_new(self, row: Model) -> bool:
        return self._create_action(row) is not None and not self.wrote(row)

    def after_save(self, row: Model) -> None:
        if (write := self._pending_creates.pop(id(row), None)) is not None:
            self._unsignalled_inserts.subtract(
                {model._meta.db_table for model in (type(row), *row._meta.get_parent_list())}
            )
            self._record_create(write, row)

    def _record_create(self, write: Write, row: Model) -> None:
        self.written[key_of(row)], self._unfinished[key_of(row)] = write, row
        write.send_row_created(row)

    def before_delete(self, row: Model, using: str) -> None:
        """Check a delete, and all that it cascades to, before it is sent."""
        key = key_of(row)
        if key not in self._cleared_for_delete:
            # Code that replaces a list of rows would also delete those that the caller never saw.
            if key not in self.deleting_as and key not in self.written:
                self.access.check("view", row)
            reached = write_checks.check_delete(
                engine_of(self.access), [row], using, self.deleting_as.get(key, "delete")
            )
            self._cleared_for_delete.update(key_of(each) for each in reached)
        if key in self.deleting_as:
            self._deleted[id(row)] = row
        self._unfinished.pop(key, None)

    def before_link(self, change: many_to_many.LinkChange) -> None:
        """Check a many-to-many change as a write to that field, on the model that declares it."""
        hidden = change.hidden(self.access)
        self._hidden_links += change.rows_for(hidden)
        for owner, others in change.by_owner(without=hidden):
            self.check_links(owner, change.field, others, change.adding)
        if self.checks(type(change.instance)):
            self._begin_update(change.instance, change.using)

    def check_links(self, owner: Model, field: Field, others: list[Model], adding: bool) -> None:
        """Raise `AccessDenied` unless `others` may be added to, or removed from, a many-to-many field of `owner`."""
        if has_policy(type(owner)) and (self.checks(type(owner)) or not is_account(type(owner))):
            self._begin_update(owner, database_of(owner)).check_links(owner, field, others, adding)
        else:
            # A user or a group needs no policy for its groups and permissions to be capped.
            write_checks.links_allowed.send(
                type(owner), engine=engine_of(self.access), row=owner, field=field, others=others, adding=adding
            )

    def remember(self, rows: Iterable[Model]) -> None:
        """Lock and copy these rows as stored, so that `check_unsignalled` can find writes that send no signal."""
        new = [
            row for row in rows if has_policy(type(row)) and row.pk is not None and key_of(row) not in self._remembered
        ]
        self._remembered.update({key_of(row): row for row in write_checks.stored_copies(new, lock=True)})

    def check_unsignalled(self, rows: Iterable[Model], owned: Iterable[Model] = ()) -> None:
        """Check the writes that sent no signal, such as `update()` and `bulk_create()`.

        Rows given to `remember` are compared with what is stored now. Any other of `rows` and `owned` that no signal
        told of is checked as a create if its table had an unsignalled INSERT. If not, it has to be visible; and an
        `owned` row, which is a child that points at the saved row, is refused.
        """
        remembered, self._remembered = self._remembered, {}
        for row in write_checks.stored_copies([row for key, row in remembered.items() if key not in self.written]):
            if write_checks.changed_fields(old := remembered[key_of(row)], row):
                self._check(self._begin_update(row, database_of(row), old), row)
        children = {key_of(row) for row in owned if has_policy(type(row))}
        for row in (row for row in (*rows, *owned) if has_policy(type(row))):
            if key_of(row) in self.written or key_of(row) in remembered:
                continue
            if self._unsignalled_inserts[row._meta.db_table] > 0:
                self._check(write := self._begin_create(row, database_of(row)), row)
                if row.pk is not None:
                    self._record_create(write, row)
                else:
                    write.check_state(row, saved=True)
            elif key_of(row) in children:
                # It was moved here by update(), and how it stood before can no longer be checked.
                raise denial(self.access.principal, "change")
            elif not row._state.adding:
                self.access.check("view", row)

    def _finish(self) -> None:
        many_to_many.restore(self._hidden_links)
        self._hidden_links = []
        while self._unfinished:
            key, row = self._unfinished.popitem()
            self.written[key].finish(row)


def _active_guard() -> WriteGuard | None:
    return None if current.is_unrestricted() else _active.get()


def _pre_save(
    sender: type[Model], instance: Model, using: str, update_fields: Collection[str] | None, **kwargs: Any
) -> None:
    if (write_guard := _active_guard()) is not None:
        ignore_edits(write_guard.access, instance)
        if write_guard.checks(sender):
            write_guard.before_save(instance, using, update_fields)


def _post_save(sender: type[Model], instance: Model, **kwargs: Any) -> None:
    if (write_guard := _active_guard()) is not None:
        write_guard.after_save(instance)


def _pre_delete(sender: type[Model], instance: Model, using: str, **kwargs: Any) -> None:
    if (write_guard := _active_guard()) is not None and write_guard.checks(sender):
        write_guard.before_delete(instance, using)
    elif write_guard is not None and write_guard.accounts.caps(sender):
        write_guard.accounts.before_delete(instance, using)


def _m2m_changed(sender: type[Model], instance: Model, action: str, model: type[Model], **kwargs: Any) -> None:
    if (write_guard := _active_guard()) is None or not action.startswith("pre_"):
        return
    if write_guard.checks(type(instance)) or write_guard.checks(model) or write_guard.accounts.caps_links(sender):
        write_guard.before_link(
            many_to_many.LinkChange(
                sender, instance, action, model, kwargs["reverse"], kwargs["pk_set"], kwargs["using"]
            )
        )


def _connect_receivers(**kwargs: Any) -> None:
    def guarded(model: object) -> bool:
        return has_policy(model) or is_account(model)

    for model in apps.get_models():
        if guarded(model):
            pre_save.connect(_pre_save, sender=model)
            post_save.connect(_post_save, sender=model)
            pre_delete.connect(_pre_delete, sender=model)
        for field in model._meta.local_many_to_many:
            if guarded(model) or guarded(field.related_model):
                m2m_changed.connect(_m2m_changed, sender=field.remote_field.through)


def connect() -> None:
    """Connect the signal receivers to the models that need them, now and whenever the policies change."""
    _connect_receivers()
    policies_changed.connect(_connect_receivers)
