"""The permission checks before a delete, for the rows that are named and those that go with them.

Callers must hold a transaction, since the rows are locked.
"""

from __future__ import annotations

from collections.abc import Sequence

from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group
from django.db.models import Model

from accesscontrol import bypass, internals
from accesscontrol.engine.denial_messages import cascade_denial, denial
from accesscontrol.engine.engine import Engine
from accesscontrol.engine.write_checks import fresh, stored_row, without_relations, write_allowed
from accesscontrol.policy.registry import registry


@bypass.unenforced
def check_delete(engine: Engine, rows: Sequence[Model], using: str, action: str = "delete") -> list[Model]:
    """Lock the rows, and then `check_stored_delete`. Raises `DoesNotExist` if one is gone."""
    return check_stored_delete(engine, [stored_row(row, using, lock=True) for row in rows], using, action)


@bypass.unenforced
def check_stored_delete(
    engine: Engine, stored: Sequence[Model], using: str, action: str = "delete", cascade: bool = True
) -> list[Model]:
    """Raise `AccessDenied` unless these locked rows, and the rows with a policy that they cascade to, may be deleted.

    Returns all the rows that would go.
    """
    engine = fresh(engine)
    if not all(engine.check_rows((engine.plan(type(row), action), row) for row in stored)):
        raise denial(engine.principal, action, model=type(stored[0]))
    for row in stored:
        write_allowed.send(type(row), engine=engine, old=row, new=None)
    cascaded = cascaded_rows(stored, using) if cascade else []
    check_cascade(engine, cascaded)
    for row in cascaded:
        if issubclass(type(row), (get_user_model(), Group)):
            write_allowed.send(type(row), engine=engine, old=row, new=None)
    return [*stored, *cascaded]


@bypass.unenforced
def cascaded_rows(stored: Sequence[Model], using: str) -> list[Model]:
    """The other rows that deleting these would delete."""
    roots = {(model, row.pk) for row in stored for model in (row._meta.concrete_model, *row._meta.all_parents)}
    going = internals.rows_deleted_with(stored, using)
    return [row for row in going if (row._meta.concrete_model, row.pk) not in roots]


@bypass.unenforced
def check_cascade(engine: Engine, cascaded: Sequence[Model]) -> None:
    """Raise `AccessDenied` unless those of the rows that have a policy may be deleted."""
    # Our own records go with what they are about, and need no permission of their own.
    reached = [
        without_relations(row)
        for row in cascaded
        if (policy := registry.find(type(row))) is not None and not policy.is_ours
    ]
    verdicts = engine.check_rows((engine.plan(type(row), "delete"), row) for row in reached)
    if blocking := [type(row) for row, allowed in zip(reached, verdicts, strict=True) if not allowed]:
        raise cascade_denial(engine.principal, blocking)
