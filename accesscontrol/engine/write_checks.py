"""The permission checks before and after a create or an update.

Callers must hold a transaction, so that a refusal after the write leaves nothing saved.
"""

from __future__ import annotations

import copy
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

from django.db import connections, models
from django.db.models import Model, QuerySet
from django.dispatch import Signal

from accesscontrol import bypass, internals
from accesscontrol.batching import chunks
from accesscontrol.engine.denial_messages import denial
from accesscontrol.engine.engine import Engine, Plan
from accesscontrol.engine.plan.nodes import FALSE, TRUE, Below, Node, Related, keys, rewrite
from accesscontrol.engine.plan.unsaved_rows import as_new_row, before_saving
from accesscontrol.policy.lookups.paths import Field, base_field, get_field
from accesscontrol.policy.registry import registry

#: Sent once the policy has allowed a write, with `engine`, `old` and `new`; either row may be None.
#: A receiver may still refuse the write by raising.
write_allowed = Signal()
#: The same for a many-to-many field, with `engine`, `row`, `field`, `others` and `adding`.
links_allowed = Signal()
#: Sent after a checked write has created `rows`, with `principal`.
rows_created = Signal()


def stored_rows(model: type[Model], using: str, lock: bool = False) -> QuerySet[Any]:
    """An unfiltered queryset of the model. With `lock`, it selects for update."""
    rows = model._base_manager.using(using)
    # django-polymorphic would load each row as its most derived class.
    rows = rows.non_polymorphic() if hasattr(rows, "non_polymorphic") else rows
    if not lock:
        return rows
    # The weaker lock lets others go on adding rows that point to this one.
    weaker = connections[using].features.has_select_for_no_key_update
    return rows.select_related(None).select_for_update(no_key=weaker)


def stored_row(row: Model, using: str, lock: bool = False) -> Model:
    """Fetch the row as it is stored. Raises `DoesNotExist` if it is gone."""
    found: Model = stored_rows(type(row), using, lock).get(pk=row.pk)
    return found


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


def without_relations(row: Model) -> Model:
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


def changed_fields(old: Model | None, new: Model, among: Iterable[Field] | None = None) -> list[Field]:
    """The columns that `new` changes; for a new row, those that it sets to other than their default."""
    changed = []
    for field in new._meta.concrete_fields if among is None else among:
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
    """A create or an update in progress. Get one from `begin`, `begin_all` or `begin_create`."""

    engine: Engine
    using: str
    action: str
    #: The locked row as it was, or None for a create.
    old: Model | None
    #: What the row must satisfy once it is written.
    after: Node


class Change(NamedTuple):
    """What a write is about to store."""

    write: Write
    new: Model
    #: The fields that the principal must be allowed to set.
    fields: Collection[Field]


@bypass.unenforced
def check_states(written: Sequence[tuple[Write, Model]], saved: bool) -> None:
    """Raise `AccessDenied` unless each row may be left like this. Moving it to another parent or realm needs `add`.

    Unless `saved`, what only saving can determine is assumed to pass.
    """
    if not written:
        return
    engine = fresh(written[0][0].engine)

    @cache
    def plan_for(node: Node) -> Plan:
        return engine.plan_from_node(node if saved else before_saving(node))

    @cache
    def plan_for_moving(model: type[Model]) -> Plan:
        # As a new row, or a role on the row itself would let it be moved anywhere.
        return plan_for(as_new_row(engine.planner.decision(registry.get(model), "add")))

    needed = []
    for write, new in written:
        needed.append((write.action, plan_for(write.after), new))
        if write.old is not None and changed_fields(write.old, new, registry.get(type(new)).placement):
            needed.append(("add", plan_for_moving(type(new)), new))
    verdicts = engine.check_rows((plan, new) for _, plan, new in needed)
    for (action, _, new), allowed in zip(needed, verdicts, strict=True):
        if not allowed:
            raise denial(engine.principal, action, model=type(new))


@bypass.unenforced
def check_fields(changes: Sequence[Change]) -> None:
    """Raise `AccessDenied` unless the fields may be written. An update is checked on the row as it was."""
    engine = changes[0].write.engine

    @cache
    def plan_for(model: type[Model], name: str, creating: bool) -> Plan:
        plan = engine.field_plan(model, "add" if creating else "change", name)
        return engine.plan_from_node(as_new_row(plan.node)) if creating else plan

    needed = [
        (write, field.name, plan, write.old or new)
        for write, new, fields in changes
        for field in fields
        if (plan := plan_for(type(new), field.name, write.old is None)).node is not TRUE
    ]
    verdicts = engine.check_rows((plan, row) for _, _, plan, row in needed)
    if refused := [(write, name) for (write, name, *_), allowed in zip(needed, verdicts, strict=True) if not allowed]:
        first = refused[0][0]
        raise denial(
            engine.principal, "change" if first.old else "add", {name for write, name in refused if write is first}
        )


@bypass.unenforced
def check_changes(changes: Sequence[Change]) -> None:
    """Raise `AccessDenied` unless the policy and the delegation cap allow what these writes are about to store."""
    check_states([(write, new) for write, new, _ in changes], saved=False)
    check_fields(changes)
    for write, new, _ in changes:
        write_allowed.send(type(new), engine=write.engine, old=write.old, new=new)


@bypass.unenforced
def check_stored(written: Sequence[tuple[Write, Model]]) -> None:
    """Check the rows as they were really stored, which `save()` overrides, defaults and triggers can affect."""
    groups: dict[tuple[type[Model], str], dict[Any, Write]] = {}
    for write, row in written:
        groups.setdefault((type(row), write.using), {})[prepared_key(row)] = write
    for (model, using), writes in groups.items():
        for batch in chunks(list(writes)):
            stored = stored_rows(model, using).filter(pk__in=batch)
            check_states([(writes.get(prepared_key(row)) or writes[batch[0]], row) for row in stored], saved=True)


def prepared_key(row: Model) -> Any:
    """The row's primary key, in a form that is equal however the instance came by it."""
    return base_field(row._meta.pk).get_prep_value(row.pk)


@bypass.unenforced
def announce_created(write: Write, rows: Sequence[Model]) -> None:
    """Send `rows_created`, for new rows of one model."""
    rows_created.send(type(rows[0]), rows=rows, principal=write.engine.principal)


def fresh(engine: Engine) -> Engine:
    """An engine that has kept no answers, since another process may have moved rows since this one last asked."""
    return Engine(engine.principal, engine.holdings)


def require_one_key(row: Model) -> None:
    """Django writes to the parent row that an inherited key names, so that must be the row that is checked."""
    for model in (type(row), *row._meta.get_parent_list()):
        links: list[Any] = [link for link in model._meta.parents.values() if link is not None]
        for link in links:
            prepare = base_field(link).get_prep_value
            if prepare(getattr(row, link.attname)) != prepare(getattr(row, link.target_field.attname)):
                raise ValueError(f"The key of this {row._meta.label} differs from the key of its parent row.")


@bypass.unenforced
def begin_create(engine: Engine, row: Model, using: str, action: str = "add") -> Write:
    """Start a create. Nothing is checked until there are values, in `check_changes` and `check_stored`."""
    engine = fresh(engine)
    return Write(engine, using, action, None, as_new_row(engine.plan(type(row), action).node))


@bypass.unenforced
def begin_all(engine: Engine, stored: Sequence[Model], using: str, action: str = "change") -> list[Write | None]:
    """Start an update of each of these locked rows of one model. It is None where the action is not allowed."""
    engine, model = fresh(engine), type(stored[0])
    policy = registry.get(model)
    public = engine.plan_from_node(FALSE if engine.principal.inactive else engine.planner.public(policy, action))
    plans = engine.plan(model, action), public
    verdicts = engine.check_rows((plan, row) for row in stored for plan in plans)
    after = cache(
        lambda was_public: _with_roles_as_now(engine, engine.planner.after_change(policy, action, was_public), stored)
    )
    return [
        Write(engine, using, action, row, after(was_public)) if allowed else None
        for row, allowed, was_public in zip(stored, verdicts[::2], verdicts[1::2], strict=True)
    ]


def _with_roles_as_now(engine: Engine, node: Node, stored: Sequence[Model]) -> Node:
    """`node`, with the roles that rules give on these rows fixed. Like assignments, they outlast the write itself."""

    def fix(part: Node, positive: bool) -> Node | None:
        if isinstance(part, Related) and part.hop.to_stored:
            held = (row for row, holds in zip(stored, engine.holds(part, stored), strict=True) if holds)
            key = part.hop.local
            return keys(key, (base_field(key).get_prep_value(getattr(row, key.attname)) for row in held), own=True)
        return part if isinstance(part, Related | Below) else None

    return rewrite(node, fix) if engine.holdings.many_by_rule else node


@bypass.unenforced
def begin(engine: Engine, row: Model, using: str, action: str = "change") -> Write:
    """Lock the stored row and start an update of it, raising `AccessDenied` unless the action is allowed."""
    require_one_key(row)
    if (write := begin_all(engine, [stored_row(row, using, lock=True)], using, action)[0]) is None:
        raise denial(engine.principal, action, model=type(row))
    return write


def as_saved(row: Model, old: Model | None, only: Collection[str] | None) -> Model:
    """What saving `row`, or `only` some of its fields, would make of the stored row `old`."""
    if old is None:
        return without_relations(row)
    new = without_relations(old)
    if only is None:
        # Also what is no column, since a predicate may read it.
        vars(new).update({name: value for name, value in vars(row).items() if not name.startswith("_")})
    for field in row._meta.concrete_fields:
        # A column that the instance has not loaded is not written.
        if field.attname in vars(row) and (only is None or field.name in only or field.attname in only):
            vars(new)[field.attname] = vars(row)[field.attname]
    return new


@bypass.unenforced
def change_by_saving(write: Write, row: Model, only: Collection[str] | None = None) -> Change:
    """The change that saving `row`, or `only` some of its fields, would make."""
    internals.adopt_saved_relations(row)
    for name in only or ():
        get_field(type(row), name)
    new = as_saved(row, write.old, only)
    return Change(write, new, changed_fields(write.old, new))
