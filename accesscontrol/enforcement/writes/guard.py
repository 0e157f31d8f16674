"""Keeps track of the writes that are made on a principal's behalf, and says which of them are checked.

Under enforcement that is every write to a model with a policy. Without it, a guarded view, form or serializer opens a
`checking` block for the models that it declares. Either way the writes arrive through `hooks.py`.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

from django.db import router, transaction
from django.db.models import Model
from django.dispatch import Signal

from accesscontrol import bypass, current
from accesscontrol.enforcement import report, scope
from accesscontrol.enforcement.model_fields import has_policy
from accesscontrol.enforcement.writes.account_hooks import AccountWrites, is_account
from accesscontrol.enforcement.writes.members import statements, watched
from accesscontrol.engine import write_checks
from accesscontrol.engine.access import Access, engine_of
from accesscontrol.engine.denial_messages import denial
from accesscontrol.engine.write_checks import Write
from accesscontrol.exceptions import AccessDenied
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.lookups.paths import Field, base_field
from accesscontrol.policy.registry import registry

Key = tuple[BoundPolicy, Any]

#: Sent when a `checking` block opens, so that the hooks can be installed on first use.
checking_began = Signal()

#: These say nothing about changing a stored row.
_NO_STAND_INS = ("view", "list", "add", "share")


@dataclass
class _StandIn:
    """An action that a function under `@requires` was allowed, which stands in for `change` while it runs."""

    action: str
    #: None for every row of the policy.
    keys: Collection[Key] | None
    policy: BoundPolicy | None
    written: dict[Key, Write] = field(default_factory=dict)


_active: ContextVar[WriteGuard | None] = ContextVar("accesscontrol.write_guard", default=None)
_stand_ins: ContextVar[tuple[_StandIn, ...]] = ContextVar("accesscontrol.stand_ins", default=())


def key_of(row: Model) -> Key:
    """Identify a stored row by its policy and key, so that all instances of it, proxies too, compare equal."""
    policy = registry.get(type(row))
    return policy, base_field(policy.key).get_prep_value(getattr(row, policy.key.attname))


@contextmanager
def standing_in(actions: Sequence[str], rows: Sequence[Model] | type[Model]) -> Iterator[None]:
    """A block in which an action that was allowed on these rows, or on all of a model, stands in for `change`."""
    custom = [action for action in actions if action not in (*_NO_STAND_INS, "change", "delete")]
    if not custom or scope.current_scope() is None:
        yield
        return
    if isinstance(rows, type):
        added = _StandIn(custom[0], None, registry.get(rows))
    else:
        added = _StandIn(custom[0], {key_of(row) for row in rows if row.pk is not None}, None)
    token = _stand_ins.set((added, *_stand_ins.get()))
    try:
        yield
    finally:
        _stand_ins.reset(token)
        # For a task that outlives the block.
        added.keys = ()


@contextmanager
def atomic_on(models: Iterable[type[Model]]) -> Iterator[None]:
    """A transaction on each database that one of the models is written to."""
    with ExitStack() as stack:
        for alias in sorted({router.db_for_write(model) for model in models}):
            stack.enter_context(transaction.atomic(using=alias))
        yield


def guard_for(kind: bypass.WriteKind) -> WriteGuard | None:
    """The guard that checks the running code's writes of this kind, if any does."""
    active = _active.get()
    if (active is None and scope.current_scope() is None) or current.is_unrestricted() or not bypass.still_checks(kind):
        return None
    if not scope.is_enforcing():
        return active if active is not None and active.is_open else None
    mine = scope.principal_access()
    return active if active is not None and active.is_open and active.acts_for(mine) else WriteGuard(mine)


class WriteGuard:
    """Checks one principal's writes. A write that is not allowed raises `AccessDenied`.

    With `trial`, it checks as under enforcement, for report mode.
    """

    def __init__(self, access: Access, trial: bool = False) -> None:
        self.access, self.trial = access, trial
        #: Rows that an operation was allowed on, with the action to check in place of `change` or `delete`.
        self.saving_as: dict[Key, str] = {}
        self.deleting_as: dict[Key, str] = {}
        #: For a create operation: its policy and action. Its new row must not overwrite a stored one.
        self.creating: tuple[BoundPolicy, str] | None = None
        #: Fields for which the caller sent a value, and those among them that could not be checked for want of a row.
        self.supplied: set[Field] = set()
        self.unchecked: set[Field] = set()
        #: Fields that a package is filling in, such as the positions in a tree.
        self.derived: set[Field] = set()
        self.written: dict[Key, Write] = {}
        #: Rows whose delete has been checked, with those that it cascades to.
        self.cleared_for_delete: set[Key] = set()
        #: Rows whose delete has been checked without its cascade, which a protected row stood in the way of.
        self.cleared_alone: set[Key] = set()
        self.accounts = AccountWrites(access)
        #: The open blocks check `update()` and its like, too.
        self.checks_bulk = False
        #: An open block is about a model that `members` or `role_rules` read. Its new rows are kept for `members/`.
        self.about_members = False
        self.inserted: dict[Any, None] = {}
        self.is_open = False
        self._declared: set[object] = set()
        self._databases: set[str] = set()
        # Written rows that are to be checked once more, as stored, when their transaction's block ends.
        self._unfinished: dict[Key, Model] = {}
        # By identity, since deleting a row takes its key away.
        self._deleted: dict[int, Model] = {}

    @classmethod
    def for_trial(cls) -> WriteGuard:
        """A guard that checks as enforcement would, knowing what the running operation was allowed."""
        trial, active = cls(scope.principal_access(), trial=True), _active.get()
        if active is not None and active.is_open and active.acts_for(trial.access):
            trial.saving_as, trial.deleting_as, trial.creating = active.saving_as, active.deleting_as, active.creating
            trial.supplied, trial.written, trial._declared = active.supplied, dict(active.written), active._declared
        return trial

    @property
    def enforcing(self) -> bool:
        return self.trial or scope.is_enforcing()

    @bypass.unenforced
    def acts_for(self, other: Access) -> bool:
        mine, theirs = self.access.principal, other.principal
        return mine == theirs and mine.realm_id == theirs.realm_id

    @contextmanager
    def checking(
        self, models: Iterable[type[Model]], atomic: Iterable[type[Model]] = (), bulk: bool = False
    ) -> Iterator[None]:
        """A block in which writes to `models` are checked, in a transaction on their databases and those of `atomic`.

        Without enforcement, `update()`, `bulk_update()` and `bulk_create()` are checked only with `bulk`.

        Writes to accounts meet the delegation cap (see `AccountWrites`). All of them do if a model in either list is an
        account model. For a visitor, `atomic` does not count: their custom action is the code that signs people in and
        resets their passwords.
        """
        checking_began.send(None)
        models, atomic = list(models), list(atomic)
        declared = [model for model in models if has_policy(model) or model._meta.auto_created]
        about = [*models, *(atomic if self.access.principal.signed_in else ())]
        accounts, members = list(filter(is_account, about)), list(filter(watched.is_about_members, about))
        databases = {router.db_for_write(model) for model in (*declared, *accounts, *members, *atomic)}
        outer = self._declared, self._databases, self.checks_bulk, self.about_members
        with report.dropped_on(AccessDenied), ExitStack() as stack:
            for alias in sorted(databases):
                stack.enter_context(transaction.atomic(using=alias))
            stack.enter_context(self.accounts.checking(about_accounts=bool(accounts)))
            self._declared = self._declared | {registry.find(model) or model for model in declared}
            self._databases, self.checks_bulk = self._databases | databases, self.checks_bulk or bulk
            self.about_members |= bool(members)
            try:
                with statements.one_operation(), self._opened(waiting=()):
                    yield
            finally:
                self._declared, self._databases, self.checks_bulk, self.about_members = outer

    @contextmanager
    def writing(self, using: str, savepoint: bool = False) -> Iterator[None]:
        """The block around one checked write. Inside a `checking` block, its last check waits for that one's end."""
        own_transaction = savepoint or self.enforcing or using not in self._databases
        with transaction.atomic(using=using) if own_transaction else nullcontext(), self._opened(self._databases):
            yield

    @contextmanager
    def _opened(self, waiting: Collection[str]) -> Iterator[None]:
        """Make this the active guard. At the end, check the stored rows, except in the `waiting` databases."""
        token, was_open = _active.set(self), self.is_open
        pending = dict(self._unfinished) if not waiting else None
        self.is_open = True
        try:
            yield
            due = [key for key in self._unfinished if self.written[key].using not in waiting]
            write_checks.check_stored([(self.written[key], self._unfinished.pop(key)) for key in due])
        except BaseException:
            # The savepoint takes these writes back, so a caller that goes on must not finish them.
            self._unfinished = self._unfinished if pending is None else pending
            raise
        finally:
            self.is_open = was_open
            _active.reset(token)
            if not was_open:
                self.cleared_for_delete.clear()
                self.cleared_alone.clear()

    def allow(self, row: Model, action: str, deleting: bool) -> None:
        """Note that an operation was allowed `action` on this row, so that saving it needs that and not `change`.

        With `deleting`, the action also takes the place of `delete`.
        """
        if action not in _NO_STAND_INS:
            self.saving_as[key_of(row)] = action
            if deleting or action == "delete":
                self.deleting_as[key_of(row)] = action

    def declares(self, model: type[Model]) -> bool:
        """Whether an open `checking` block names this model, or one with the same policy."""
        return (registry.find(model) or model) in self._declared

    def checks(self, model: type[Model]) -> bool:
        """Whether writes to this model are being checked against its policy."""
        return has_policy(model) and (self.enforcing or self.declares(model))

    def is_set_by_application(self, model: type[Model], field: Field) -> bool:
        """Whether no form of a declared model offers the field and no caller sent it, as with a total or an author."""
        return self.declares(model) and not field.editable and field not in self.supplied

    def wrote(self, row: Any) -> bool:
        """Whether this request has saved the row, or deleted it as the row of its operation."""
        return id(row) in self._deleted or (has_policy(type(row)) and key_of(row) in self.written)

    def created(self, row: Model) -> bool:
        """Whether the principal has created the row in this request or `enforced()` block."""
        entered, user = scope.current_scope(), self.access.principal.user
        return entered is not None and entered.created.get(key_of(row), self) == user.pk

    def hidden_among(self, stored: Sequence[Model], field: str | None = None) -> list[Model]:
        """Those of the rows, or with `field` of their fields, that the principal can neither view nor has written."""
        engine = engine_of(self.access)
        rows = [row for row in stored if has_policy(type(row))]
        verdicts = engine.check_rows((engine.plan(type(row), "view", field), row) for row in rows)
        hidden = (row for row, visible in zip(rows, verdicts, strict=True) if not visible)
        return [row for row in hidden if not self.wrote(row) and not self.created(row)]

    def within_reach(self, stored: list[Model]) -> list[Model]:
        """Those of a queryset's rows that are deleted, or unlinked from their parent.

        A serializer that drops the children which its data leaves out spares the hidden ones, as under enforcement.
        """
        if self.enforcing or not self.checks_bulk or bypass.current() is not None:
            return stored
        hidden = set(self.hidden_among([row for row in stored if self.checks(type(row))]))
        return [row for row in stored if row not in hidden]

    def _stand_in(self, key: Key) -> _StandIn | None:
        for each in _stand_ins.get() if self.enforcing else ():
            if key in each.keys if each.keys is not None else key[0] is each.policy:
                return each
        return None

    def action_for(self, row: Model) -> str:
        """The action that an update of this stored row needs."""
        stand_in = self._stand_in(key := key_of(row))
        return self.saving_as.get(key, "change") if stand_in is None else stand_in.action

    def begin_updates(self, stored: Sequence[Model], using: str) -> list[Write | None]:
        """Start the writes to locked rows of one model, with None for each that is not allowed.

        A row that an operation writes twice is still checked from where it started.
        """
        keys = [key_of(row) for row in stored]
        earlier = {key: each.written.get(key) for key in keys if (each := self._stand_in(key)) is not None}
        found = {key: self.written.get(key) or earlier.get(key) for key in keys}
        new = sorted((row for row, key in zip(stored, keys, strict=True) if found[key] is None), key=self.action_for)
        for action, group in groupby(new, self.action_for):
            rows = list(group)
            begun = write_checks.begin_all(engine_of(self.access), rows, using, action)
            found.update(zip(map(key_of, rows), begun, strict=True))
        return [found[key] for key in keys]

    def require_updates(self, stored: Sequence[Model], using: str) -> list[Write]:
        """The same, raising `AccessDenied` unless all are allowed."""
        writes = self.begin_updates(stored, using)
        for row, write in zip(stored, writes, strict=True):
            if write is None:
                raise denial(self.access.principal, self.action_for(row), model=type(row))
        return [write for write in writes if write is not None]

    def begin_create(self, row: Model, using: str) -> Write:
        action = self.creating[1] if self.creating is not None and self.is_creating(row) else "add"
        return write_checks.begin_create(engine_of(self.access), row, using, action)

    def is_creating(self, row: Model) -> bool:
        """Whether the request is a create operation for this row's policy."""
        return self.creating is not None and self.creating[0] is registry.get(type(row))

    def note_written(self, write: Write, row: Model) -> None:
        """Have the row checked once more when the block ends."""
        key = key_of(row)
        self.written[key], self._unfinished[key] = write, row
        if (stand_in := self._stand_in(key)) is not None:
            stand_in.written[key] = write

    def note_created(self, write: Write, rows: Sequence[Model]) -> None:
        """The same for new rows of one model, whose creator gets the `creator_role`."""
        entered = scope.current_scope()
        for row in rows:
            self.note_written(write, row)
            if entered is not None:
                entered.note_created(key_of(row), self.access.principal.user.pk)
        if rows and not self.trial:
            write_checks.announce_created(write, rows)

    def note_deleted(self, row: Model) -> None:
        if (key := key_of(row)) in self.deleting_as:
            self._deleted[id(row)] = row
        self._unfinished.pop(key, None)
