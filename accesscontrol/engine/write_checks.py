"""The permission checks before and after a create, an update or a delete.

Callers must hold a transaction, so that a refusal after the write leaves nothing saved.
"""

from __future__ import annotations

import copy
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group
from django.db import connections, models
from django.db.models import Model, QuerySet
from django.dispatch import Signal

from accesscontrol import internals
from accesscontrol.batching import chunks
from accesscontrol.engine.denial_messages import cascade_denial, denial
from accesscontrol.engine.engine import Engine
from accesscontrol.engine.plan.nodes import FALSE, Node, as_new_row, before_saving
from accesscontrol.engine.rows.batch import database_of
from accesscontrol.policy.lookups.paths import Field, base_field, get_field
from accesscontrol.policy.registry import registry

#: Sent once the policy has allowed a write, with `engine`, `old` and `new`; either row may be None.
#: A receiver may still refuse the write by raising.
write_allowed = Signal()
#: The same for a many-to-many field, with `engine`, `row`, `field`, `others` and `adding`.
links_allowed = Signal()
#: Sent after a checked write has created `row`, with `principal`.
row_created = Signal()


def stored_rows(model: type[Model], using: str, lock: bool = False) -> QuerySet[Any]:
    """An unfiltered queryset of the model. With `lock`, it selects for update."""
    rows = model._base_manager.using(using)
    if not lock:
        return rows
    # The weaker lock lets others go on adding rows that point to this one.
    weaker = connections[using].features.has_select_for_no_key_update
    return rows.select_related(None).select_for_update(no_key=weaker)


def stored_row(row: Model, using: str, lock: bool = False) -> Model:
    """Fetch the row as it is stored. Raises `DoesNotExist` if it is gone."""
    found: Model = stored_rows(type(row), using, lock).get(pk=row.pk)
    return found


def stored_copies(rows: Collection[Model], lock: bool = False) -> list[Model]:
    """Fetch the rows as they are stored, leaving out those that are gone."""
    groups: dict[tuple[type[Model], str], set[Any]] = {}
    for row in rows:
        groups.setdefault((type(row), database_of(row)), set()).add(row.pk)
    return [
        row
        for (model, using), keys in groups.items()
        for batch in chunks(list(keys))
        for row in stored_rows(model, using, lock).filter(pk__in=batch)
    ]


def stored_row_with_same_key(row: Model, using: str, lock: bool = False) -> Model | None:
    """The stored row that saving `row` would update, of its own model or a multi-table parent, or None."""
    for model in (row._meta.concrete_model or type(row), *row._meta.get_parent_list()):
        link = row._meta.get_ancestor_link(model)
        key = getattr(row, model._meta.pk.attname)
        key = getattr(row, link.attname) if key is None and link is not None else key
        if key is not None and not hasattr(key, "resolve_expression"):
            found: list[Model] = list(stored_rows(model, using, lock).filter(pk=key))
            if found:
                return found[0]
    return None


def _without_relations(row: Model) -> Model:
    """A copy without cached relations, which may be stale or edited and are not what gets saved."""
    bare = copy.copy(row)
    internals.forget_relations(bare)
    return bare


def differs(field: Field, old: Any, new: Any) -> bool:
    """Whether saving `new` would store something other than `old`."""
    if hasattr(new, "resolve_expression") or not getattr(new, "_committed", True):
        return bool(old != new) or not hasattr(old, "resolve_expression")
    if isinstance(field, models.JSONField):
        return bool(_typed(old) != _typed(new))
    if isinstance(field, models.FileField):
        return str(old or "") != str(new or "")
    prepare = base_field(field).get_prep_value
    return bool(old != new and prepare(old) != prepare(new))


def _typed(value: Any) -> Any:
    """JSON in which true is not 1."""
    if isinstance(value, dict):
        return {key: _typed(item) for key, item in value.items()}
    return [_typed(item) for item in value] if isinstance(value, list | tuple) else (isinstance(value, bool), value)


def changed_fields(old: Model | None, new: Model) -> list[Field]:
    """The columns that `new` changes; for a new row, those that it sets to other than their default."""
    changed = []
    for field in new._meta.concrete_fields:
        if field.attname not in vars(new) or field.generated or field.primary_key:
            continue
        if old is not None:
            # A stored multi-table parent lacks the columns of the child that it is about to become.
            before = getattr(old, field.attname, None)
        elif (before := field.get_default()) != field.get_default():
            # A default such as uuid4 or now cannot be told from a chosen value.
            continue
        if differs(field, before, getattr(new, field.attname)):
            changed.append(field)
    return changed


@dataclass
class Write:
    """A create or an update in progress, with the checks that remain. Get one from `begin` or `begin_create`."""

    engine: Engine
    using: str
    action: str
    #: The locked row as it was, or None for a create.
    old: Model | None
    #: What the row must satisfy once it is written.
    after: Node

    def check_state(self, new: Model, saved: bool) -> None:
        """Raise `AccessDenied` unless the row may be left as `new`. Moving it to another parent or realm needs `add`.

        Unless `saved`, what only saving can determine is assumed to pass.
        """
        policy = registry.get(type(new))
        engine = Engine(self.engine.principal, self.engine.holdings)
        needed = [(self.action, self.after)]
        if self.old is not None and set(policy.placement) & set(changed_fields(self.old, new)):
            # As a new row, or a role on the row itself would let it be moved anywhere.
            needed.append(("add", as_new_row(engine.planner.decision(policy, "add"))))
        for action, node in needed:
            if not engine.holds(node if saved else before_saving(node), [new])[0]:
                raise denial(engine.principal, action, model=type(new))

    def check_fields(self, new: Model, fields: Iterable[Field]) -> None:
        """Raise `AccessDenied` unless these fields may be written. An update is checked on the row as it was."""
        policy, planner = registry.get(type(new)), self.engine.planner
        nodes = {field.name: planner.field(policy, "change" if self.old else "add", field) for field in fields}
        plans = {
            name: self.engine.plan_from_node(node if self.old else as_new_row(node)) for name, node in nodes.items()
        }
        verdicts = self.engine.check_rows((each, self.old or new) for each in plans.values())
        if refused := [name for name, allowed in zip(plans, verdicts, strict=True) if not allowed]:
            raise denial(self.engine.principal, "change" if self.old else "add", refused)

    def check_links(self, row: Model, field: Field, others: Sequence[Model], adding: bool) -> None:
        """Raise `AccessDenied` unless `others` may be added to, or removed from, a many-to-many field of the row."""
        self.check_fields(row, [field])
        links_allowed.send(type(row), engine=self.engine, row=row, field=field, others=others, adding=adding)

    def send_row_created(self, row: Model) -> None:
        """Send `row_created` if the write was a create."""
        if self.old is None:
            row_created.send(type(row), row=row, principal=self.engine.principal)

    def finish(self, row: Model) -> None:
        """Check the row as it was really stored, which `save()` overrides, defaults and triggers can affect."""
        self.check_state(stored_row(row, self.using), saved=True)


def _require_one_key(row: Model) -> None:
    """Django writes to the parent row that an inherited key names, so that must be the row that is checked."""
    for model in (type(row), *row._meta.get_parent_list()):
        links: list[Any] = [link for link in model._meta.parents.values() if link is not None]
        for link in links:
            prepare = base_field(link).get_prep_value
            if prepare(getattr(row, link.attname)) != prepare(getattr(row, link.target_field.attname)):
                raise ValueError(f"The key of this {row._meta.label} differs from the key of its parent row.")


def begin_create(engine: Engine, row: Model, using: str, action: str = "add") -> Write:
    """Start a create. Nothing is checked until there are values, in `check_values` and `Write.finish`."""
    engine = Engine(engine.principal, engine.holdings)
    return Write(engine, using, action, None, as_new_row(engine.planner.decision(registry.get(type(row)), action)))


def begin(engine: Engine, row: Model, using: str, action: str = "change", old: Model | None = None) -> Write:
    """Start an update, raising `AccessDenied` unless the action is allowed on the stored row.

    That row is fetched and locked, unless the caller already has it as `old`.
    """
    policy = registry.get(type(row))
    # A fresh engine, since another process may have moved rows since this request last asked.
    engine = Engine(engine.principal, engine.holdings)
    _require_one_key(row)
    old = old or stored_row(row, using, lock=True)
    public = engine.planner.public(policy, action) if not engine.principal.inactive else FALSE
    allowed, was_public = engine.check_rows(
        [(engine.plan(type(row), action), old), (engine.plan_from_node(public), old)]
    )
    if not allowed:
        raise denial(engine.principal, action, model=type(row))
    return Write(engine, using, action, old, engine.planner.after_change(policy, action, was_public))


def _as_saved(row: Model, old: Model | None, only: Collection[str] | None) -> Model:
    """What saving `row`, or `only` some of its fields, would make of the stored row `old`."""
    internals.adopt_saved_relations(row)
    if old is None or only is None:
        return _without_relations(row)
    new = _without_relations(old)
    for name in only:
        field = get_field(type(row), name)
        setattr(new, field.attname, getattr(row, field.attname))
    return new


def check_values(write: Write, row: Model, only: Collection[str] | None = None, exempt: Collection[Field] = ()) -> None:
    """Raise `AccessDenied` unless what saving `row`, or `only` some of its fields, would store is allowed.

    The `exempt` fields need no field permission.
    """
    new = _as_saved(row, write.old, only)
    write.check_state(new, saved=False)
    write.check_fields(new, [field for field in changed_fields(write.old, new) if field not in exempt])
    write_allowed.send(type(row), engine=write.engine, old=write.old, new=new)


def check_delete(engine: Engine, rows: Sequence[Model], using: str, action: str = "delete") -> list[Model]:
    """Raise `AccessDenied` unless the rows, and the rows with a policy that they cascade to, may be deleted.

    Checks the rows as stored, and returns all that it checked.
    """
    engine = Engine(engine.principal, engine.holdings)
    stored = [stored_row(row, using, lock=True) for row in rows]
    if not all(engine.check_rows((engine.plan(type(row), action), row) for row in stored)):
        raise denial(engine.principal, action, model=type(rows[0]))
    for row in stored:
        write_allowed.send(type(row), engine=engine, old=row, new=None)
    roots = {(model, row.pk) for row in stored for model in (row._meta.concrete_model, *row._meta.all_parents)}
    cascaded = [
        row for row in internals.rows_deleted_with(stored, using) if (row._meta.concrete_model, row.pk) not in roots
    ]
    # Our own records go with what they are about, and need no permission of their own.
    reached = [
        _without_relations(row)
        for row in cascaded
        if (policy := registry.find(type(row))) is not None and not policy.is_ours
    ]
    verdicts = engine.check_rows((engine.plan(type(row), "delete"), row) for row in reached)
    if blocking := [type(row) for row, allowed in zip(reached, verdicts, strict=True) if not allowed]:
        raise cascade_denial(engine.principal, blocking)
    for row in cascaded:
        if issubclass(type(row), (get_user_model(), Group)):
            write_allowed.send(type(row), engine=engine, old=row, new=None)
    return [*stored, *reached]
