"""Checks one call of a model's `save()`."""

from __future__ import annotations

from collections.abc import Callable, Collection
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar
from typing import Any

from django.contrib.auth import get_user_model
from django.db import transaction
from django.db.models import DEFERRED, Model

from accesscontrol import bypass
from accesscontrol.enforcement.writes import promotions, values
from accesscontrol.enforcement.writes.guard import WriteGuard
from accesscontrol.engine import write_checks
from accesscontrol.engine.access import access, engine_of, ignore_edits
from accesscontrol.engine.denial_messages import denial
from accesscontrol.engine.plan.nodes import FALSE, TRUE
from accesscontrol.engine.plan.unsaved_rows import as_new_row
from accesscontrol.engine.write_checks import Write
from accesscontrol.policy.lookups.paths import Field
from accesscontrol.policy.registry import registry

_running: ContextVar[tuple[Save, ...]] = ContextVar("accesscontrol.saves", default=())


def running_save(row: Model) -> Save | None:
    """The checked `save()` of this very instance that the running code is inside of."""
    return next((each for each in _running.get() if each.row is row and each.is_running), None)


def _fill_in_parent_keys(row: Model) -> None:
    """Give a multi-table child that was made with only its own key those of its parents, as `save()` is about to."""
    for model in (type(row), *row._meta.all_parents):
        for parent, link in model._meta.parents.items():
            if link is not None and vars(row).get(parent._meta.pk.attname, DEFERRED) is None:
                setattr(row, parent._meta.pk.attname, getattr(row, link.attname))


class Save:
    """The checks around `row.save()`: on the stored row before it, on the values at `pre_save`, and at the end.

    Under enforcement, what the model's own code changes on the way needs no field permission.
    """

    def __init__(self, guard: WriteGuard, row: Model, using: str, only: Collection[str] | None, raw: bool) -> None:
        self.guard, self.row, self.using, self.only, self.raw = guard, row, using, only, raw
        self.is_running = False
        #: None for a save that the principal may make only because it changes nothing.
        self.write: Write | None = None
        self._old: Model | None = None
        self._promotion: promotions.Promotion | None = None
        self._given = dict(vars(row))
        #: What the caller has changed, and the hidden fields that count as changed whatever their value.
        self._changed: set[Field] = set()
        self._unseen: set[Field] = set()
        self._needs_no_permission: set[Field] = set()
        self._set_at_sign_up: set[Field] = set()
        self._values_checked = self._recorded = False
        self._checked_key = row.pk

    @property
    def stored(self) -> Model | None:
        """The locked row as it was, once `check` has run."""
        return self._old

    def check(self) -> None:
        """Lock and check the stored row."""
        with bypass.Block(bypass.LIBRARY):
            row, guard = self.row, self.guard
            _fill_in_parent_keys(row)
            self._old = old = write_checks.stored_row_with_same_key(row, self.using, lock=True)
            self._changed = set(write_checks.changed_fields(old, row))
            if old is not None and self._is_own_sign_in(old):
                self._begin_unchecked(old)
                return
            ignore_edits(guard.access, row)
            if old is None:
                self.write = self._begin_sign_up() or guard.begin_create(row, self.using)
                return
            overwrites = row._state.adding and guard.is_creating(row) and not guard.wrote(row)
            promotes = guard.enforcing and promotions.is_promotion(row, old)
            is_other_class = old._meta.concrete_model is not row._meta.concrete_model
            changes_parent = self._changed.intersection(promotions.parent_links(type(old)))
            if overwrites or changes_parent or (is_other_class and not promotes):
                # The instance has another stored row's key, so saving would overwrite that row.
                raise denial(guard.access.principal, "add")
            write_checks.require_one_key(row)
        if promotes:
            self._promotion = promotions.Promotion(guard, row, old, self.using, self.raw)
            self.write = self._promotion.adding
        else:
            self._begin_update(old)
        if guard.trial:
            with self._keeping_stored_values():
                self.check_values(self.only)

    def _keeping_stored_values(self) -> AbstractContextManager[None]:
        return nullcontext() if self._promotion is None else self._promotion.keeping_stored_values()

    def _begin_update(self, old: Model) -> None:
        guard, row = self.guard, self.row
        doubtful = [
            field
            for field in row._meta.concrete_fields
            if field in guard.unchecked or (guard.enforcing and values.set_unseen(row, field))
        ]
        # Else a caller could tell a hidden value by whether sending it counts as a change.
        hidden = values.hidden_columns(guard.access, [old], doubtful)[0]
        blank = values.hide_blanks(guard, row, hidden)
        self._changed, self._unseen = self._changed - blank, hidden - blank
        self.write = guard.begin_updates([old], self.using)[0]
        if self.write is None and self._is_user() and guard.enforcing and guard.created(old):
            self.write = self._begin_sign_up()
        idle = not self._unseen and not any(map(self._is_callers, self._limited(self._changed, self.only)))
        must_see = guard.enforcing or self.write is None
        if (self.write is None and not idle) or (must_see and guard.hidden_among([old])):
            raise denial(guard.access.principal, guard.action_for(old), model=type(row))

    def _limited(self, fields: Collection[Field], only: Collection[str] | None) -> list[Field]:
        return [field for field in fields if only is None or field.name in only or field.attname in only]

    def _is_callers(self, field: Field) -> bool:
        """Whether a change to the field counts as the principal's, and not as the model's own doing."""
        guard = self.guard
        if field in self._needs_no_permission or field in guard.derived:
            return False
        if guard.enforcing and field not in self._changed:
            return False
        return not guard.is_set_by_application(type(self.row), field)

    def _is_user(self) -> bool:
        return isinstance(self.row, get_user_model()._meta.concrete_model or Model)

    def _is_own_sign_in(self, old: Model) -> bool:
        """Whether it saves only the principal's own password or `last_login`, which every user may."""
        if not self.guard.enforcing or not self._is_user() or self.row._state.adding:
            return False
        changed = {field.name for field in self._limited(self._changed - self.guard.supplied, self.only)}
        if len(changed) < len(self._limited(self._changed, self.only)) or not changed:
            return False
        principal = self.guard.access.principal
        if not principal.signed_in:
            # A view that issues tokens notes the sign-in without signing the user in.
            return changed == {"last_login"} and self.only is not None
        return principal.user.pk == old.pk and changed <= {"last_login", "password"}

    def _begin_unchecked(self, old: Model) -> None:
        self._needs_no_permission = set(self._limited(self._changed, self.only))
        self.write = Write(engine_of(self.guard.access), self.using, "change", old, TRUE)

    def _begin_sign_up(self) -> Write | None:
        """A visitor may create a user, within `require` and the cap, unless the policy has its own rule for that."""
        guard, model = self.guard, type(self.row)
        if not guard.enforcing or not self._is_user() or guard.access.principal.signed_in:
            return None
        user: Any = model
        names = {"password", user.USERNAME_FIELD, user.get_email_field_name(), *user.REQUIRED_FIELDS}
        self._needs_no_permission = set(model._meta.concrete_fields)
        self._set_at_sign_up = {field for field in self._changed if field.name not in names}
        if "add" in (policy := registry.get(model)).declared.public:
            return guard.begin_create(self.row, self.using)
        with bypass.Block(bypass.LIBRARY):
            engine = engine_of(guard.access)
            limits = as_new_row(engine.planner.limits(policy, "add"))
        return Write(engine, self.using, "add", None, limits) if limits is not FALSE else None

    def check_values(self, only: Collection[str] | None) -> None:
        """Check what is about to be stored, now that the model's own code has had its say."""
        self._values_checked = True
        if self._promotion is not None:
            self._promotion.check_values()
            return
        with bypass.Block(bypass.LIBRARY):
            if self.write is None:
                changed = write_checks.changed_fields(self._old, write_checks.as_saved(self.row, self._old, only))
                if any(field.editable for field in changed):
                    raise denial(self.guard.access.principal, "change", model=type(self.row))
                return
            if self.write.old is not None and self.write.old.pk != self.row.pk and self._old is not None:
                self._require_same_row()
            change = write_checks.change_by_saving(self.write, self.row, only)
            fields = {*filter(self._is_callers, change.fields), *self._limited(self._unseen, only)}
            write_checks.check_changes([change._replace(fields=fields)])
        if self.write.old is not None:
            self.guard.note_written(self.write, self.row)

    def _require_same_row(self) -> None:
        """The model's own code has changed the key, as one does that saves each edit as a new version."""
        if write_checks.prepared_key(self.row) != write_checks.prepared_key(self._old or self.row):
            self._require_free_key()
            self.write = self.guard.begin_create(self.row, self.using)

    @bypass.unenforced
    def _require_free_key(self) -> None:
        """Refuse a key from the model's own code that a stored row has, since saving would overwrite that row."""
        if write_checks.stored_row_with_same_key(self.row, self.using) is not None:
            raise denial(self.guard.access.principal, "add")

    def before_write(self, using: str, only: Collection[str] | None) -> None:
        """At `pre_save`."""
        if using != self.using:
            raise denial(self.guard.access.principal, "change" if self._old else "add", model=type(self.row))
        is_unsaved = self.write is not None and not self._recorded and self._old is None
        if is_unsaved and self._given.get(self.row._meta.pk.attname) != self.row.pk:
            self._require_free_key()
        self.check_values(only)
        self._checked_key = self.row.pk

    def after_write(self, created: bool) -> None:
        """At `post_save`. A receiver of `pre_save` that runs after ours may have changed the key."""
        if self._promotion is None and self._checked_key != self.row.pk and self.write is not None:
            if not created:
                raise denial(self.guard.access.principal, "add")
            if self.write.old is not None:
                self.write = self.guard.begin_create(self.row, self.using)
        self._note_if_new()

    def _note_if_new(self) -> None:
        """Early, so that what a receiver of `post_save` does finds the `creator_role` in place."""
        is_new = self.write is not None and self.write.old is None and self._promotion is None
        if self.write is not None and is_new and not self._recorded and self.row.pk is not None:
            self._recorded = True
            self.guard.note_created(self.write, [self.row])

    def review(self) -> None:
        """After `save()`, in case it has sent no signals."""
        if not self._values_checked:
            self.check_values(self.only)
        self._note_if_new()
        if self._promotion is not None:
            self._promotion.review()
        if self._set_at_sign_up and self.write is not None:
            self._check_as_new_user(self.write)

    @bypass.unenforced
    def _check_as_new_user(self, write: Write) -> None:
        """A visitor may fill in the protected fields that the new user could change on their own row."""
        user: Any = write_checks.stored_row(self.row, self.using)
        visitor = write.engine
        # They may have yet to confirm their address.
        vars(user)["is_active"] = True
        engines = visitor, engine_of(access(user))
        refused = [
            field.name
            for field in self._set_at_sign_up
            if not any(
                each.check_rows([(each.field_plan(type(user), "change", field.name), user)])[0] for each in engines
            )
        ]
        if refused:
            raise denial(visitor.principal, "add", refused)

    def run(self, save: Callable[[], Any]) -> Any:
        guard, row = self.guard, self.row
        was_new, token = row._state.adding, _running.set((self, *_running.get()))
        try:
            with guard.writing(self.using), values.expressions_enforced([row]):
                self.check()
                result = self._call(save) if self.write is not None else self._call_and_undo(save)
        except BaseException:
            if was_new and self._old is None:
                # The insert is undone, and its key may go to another row, which a second save must not overwrite.
                keys = (field.attname for field in row._meta.concrete_fields if field.primary_key)
                vars(row).update({name: self._given.get(name) for name in keys})
                row._state.adding = True
            raise
        finally:
            _running.reset(token)
            if guard.enforcing:
                values.forget_what_model_code_loaded(row, self._given)
        if guard.enforcing:
            values.hide_results(guard.access, [row], [self._given])
        return result

    def _call(self, save: Callable[[], Any]) -> Any:
        self.is_running = True
        try:
            mode = bypass.MODEL_CODE if self.guard.enforcing else bypass.STRUCTURE
            with values.initial_copies_restored(self.row, self._old), self._keeping_stored_values(), bypass.Block(mode):
                result = save()
        finally:
            self.is_running = False
        self.review()
        return result

    def _call_and_undo(self, save: Callable[[], Any]) -> Any:
        """A viewer's save changes nothing, so neither may its timestamps, nor what its receivers write."""
        with transaction.atomic(using=self.using):
            result = self._call(save)
            transaction.set_rollback(True, using=self.using)
        columns = {field.attname for field in self.row._meta.concrete_fields}
        vars(self.row).update(
            {name: self._given[name] for name in columns & self._given.keys() & vars(self.row).keys()}
        )
        return result
