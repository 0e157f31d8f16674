"""Checks the writes that change a stored row's multi-table class, and with it perhaps the policy that decides it."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from django.db.models import Model

from accesscontrol import bypass
from accesscontrol.enforcement.model_fields import has_policy
from accesscontrol.enforcement.reads import hidden_fields
from accesscontrol.enforcement.writes import values
from accesscontrol.enforcement.writes.guard import WriteGuard
from accesscontrol.engine import write_checks
from accesscontrol.engine.denial_messages import denial
from accesscontrol.engine.write_checks import Change, Write
from accesscontrol.policy.lookups.paths import Field
from accesscontrol.policy.registry import registry


def _value_fields(model: type[Model]) -> list[Any]:
    return [*model._meta.concrete_fields, *model._meta.many_to_many]


def parent_links(model: type[Model]) -> list[Any]:
    """The columns that tie together the tables of a multi-table child."""
    return [link for each in (model, *model._meta.all_parents) for link in each._meta.parents.values() if link]


@bypass.unenforced
def check_keeping_parents(guard: WriteGuard, stored: Model) -> None:
    """Raise `AccessDenied` if `delete(keep_parents=True)` would take a hidden value from the policy that hides it."""
    model = stored._meta.concrete_model or type(stored)
    policy = registry.get(model)
    if any(issubclass(each.model, model) for each in (policy, *policy.children)):
        inherited = [field for field in _value_fields(model) if field.model is not model]
        if hidden := values.hidden_columns(guard.access, [stored], inherited)[0]:
            raise denial(guard.access.principal, "view", [field.name for field in hidden])


def is_promotion(row: Model, parent: Model) -> bool:
    """Whether saving the instance would add its child tables to this stored row, and write to no other."""
    model = row._meta.concrete_model or type(row)
    has_one_line = all(len(each._meta.parents) <= 1 for each in (model, *model._meta.all_parents))
    is_linked = all(vars(row).get(link.attname) is not None for link in parent_links(model))
    return model is not parent._meta.concrete_model and has_one_line and is_linked


class Promotion:
    """The checks of a `save()` that makes a locked `parent` row a child: a change of the one, and an add of the other.

    The row is not new, so it gives no `creator_role`. A `raw` save writes nothing to the parent's table.
    """

    def __init__(self, guard: WriteGuard, row: Model, parent: Model, using: str, raw: bool) -> None:
        self.guard, self.row, self.parent, self.using = guard, row, parent, using
        self.adding = guard.begin_create(row, using)
        self._changing: Write | None = None
        self._key = write_checks.prepared_key(row)
        if has_policy(type(parent)):
            if guard.hidden_among([parent]):
                raise denial(guard.access.principal, "add")
            (self._changing,) = guard.require_updates([parent], using)
        inherited = {field for field in parent._meta.concrete_fields if not field.primary_key and not field.generated}
        hidden = values.hidden_columns(guard.access, [parent], _value_fields(type(parent)))[0]
        # The constructor has given a default to each field that the caller left out.
        chosen = {each for each in write_checks.changed_fields(None, row) if vars(row)[each.attname] is not None}
        unread = {field for field in inherited if field.attname in hidden_fields.hidden_names(row)}
        #: The columns whose stored values stay.
        self._kept = inherited if raw else unread | ((hidden & inherited) - chosen)
        written = inherited - self._kept
        self._secret = hidden - written
        self._in_parent = {*write_checks.changed_fields(parent, row, written), *(hidden & written)}
        own = set(row._meta.concrete_fields) - inherited - set(parent_links(type(row)))
        self._in_child = write_checks.changed_fields(None, row, own)
        for field in () if guard.trial else self._secret & inherited:
            hidden_fields.hide(row, field.attname)

    @contextmanager
    def keeping_stored_values(self) -> Iterator[None]:
        """A block in which the instance has them, since Django writes every column of a new child."""
        with ExitStack() as stack:
            for name in (field.attname for field in self._kept):
                stack.enter_context(hidden_fields.standing_in(self.row, name, vars(self.parent)[name]))
            yield

    def check_values(self) -> None:
        """Check what is about to be stored. What the caller changes of the parent must pass both policies."""
        if self._key not in (None, write_checks.prepared_key(self.row)):
            # The model's own code has chosen another row.
            raise denial(self.guard.access.principal, "add")
        writes: list[tuple[Write | None, Collection[Field]]] = [
            (self._changing, self._in_parent),
            (self.adding, [*self._in_parent, *self._in_child]),
        ]
        for write, fields in writes:
            if write is not None:
                write_checks.check_changes([Change(write, write_checks.change_by_saving(write, self.row).new, fields)])

    @bypass.unenforced
    def review(self) -> None:
        """Check the row as it was stored. The child's policy must hide what the parent's did."""
        stored = write_checks.stored_row(self.row, self.using)
        write_checks.check_states([(self.adding, stored)], saved=True)
        if shown := self._secret - values.hidden_columns(self.guard.access, [stored], self._secret)[0]:
            raise denial(self.guard.access.principal, "view", [field.name for field in shown])
