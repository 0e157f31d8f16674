"""The permission checks before a delete, for the rows that are named and those that go with them.

Callers must hold a transaction, since the rows are locked.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group
from django.db.models import Model

from accesscontrol import bypass, internals
from accesscontrol.engine.denial_messages import cascade_denial, denial
from accesscontrol.engine.engine import Engine
from accesscontrol.engine.write_checks import fresh, stored_row, without_relations, write_allowed
from accesscontrol.policy.lookups.paths import Field, base_field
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
    check_cascade(engine, stored, cascaded)
    for row in cascaded:
        if issubclass(type(row), (get_user_model(), Group)):
            write_allowed.send(type(row), engine=engine, old=row, new=None)
    return [*stored, *cascaded]


@bypass.unenforced
def cascaded_rows(stored: Sequence[Model], using: str) -> list[Model]:
    """The other rows that deleting these would delete."""
    roots = {each for row in stored for each in _as_each_class(row)}
    going = internals.rows_deleted_with(stored, using)
    return [row for row in going if _identity(row) not in roots]


@bypass.unenforced
def check_cascade(
    engine: Engine, roots: Sequence[Model], cascaded: Sequence[Model], checks: Callable[[type[Model]], bool] = bool
) -> None:
    """Raise `AccessDenied` if there are any `blocking_rows`."""
    if blocking := blocking_rows(engine, roots, cascaded, checks):
        raise cascade_denial(engine.principal, map(type, blocking))


@bypass.unenforced
def blocking_rows(
    engine: Engine, roots: Sequence[Model], cascaded: Sequence[Model], checks: Callable[[type[Model]], bool] = bool
) -> list[Model]:
    """Those of the rows that go with `roots` which need `delete` of their own, and lack it.

    A row needs none if its policy's `deleted_with` names a row that goes too. If that one is refused, only it is
    returned. Only the models that have a policy and pass `checks` are judged.
    """
    followers, judged, free = _Followers(cascaded), list[Model](), list(roots)
    for row in cascaded:
        # Our own records go with what they are about, and need no permission of their own.
        is_judged = (policy := registry.find(type(row))) is not None and not policy.is_ours and checks(type(row))
        (judged if is_judged else free).append(row)
    following = followers.directly([*roots, *cascaded])
    # Rows that only follow each other, in a circle, are reached from none of these.
    excused = followers.of([*free, *(row for row in judged if _identity(row) not in following)])
    asked = [row for row in judged if _identity(row) not in excused]
    verdicts = engine.check_rows((engine.plan(type(row), "delete"), without_relations(row)) for row in asked)
    excused = followers.of(row for row, allowed in zip(asked, verdicts, strict=True) if allowed)
    return [row for row, allowed in zip(asked, verdicts, strict=True) if not allowed and _identity(row) not in excused]


def _identity(row: Model) -> tuple[Any, Any]:
    return row._meta.concrete_model, row.pk


def _as_each_class(row: Model) -> Iterator[tuple[Any, Any]]:
    """Identify the row, and those of its multi-table parents."""
    yield _identity(row)
    yield from ((model, getattr(row, model._meta.pk.attname)) for model in row._meta.get_parent_list())


class _Followers:
    """Finds, among some rows, those whose `deleted_with` names a given row."""

    def __init__(self, rows: Iterable[Model]) -> None:
        #: By the column that they point to, and its value.
        self._pointing: dict[Field, dict[Any, list[Model]]] = defaultdict(lambda: defaultdict(list))
        for row in rows:
            for hop in policy.deleted_with if (policy := registry.find(type(row))) else ():
                if (key := getattr(row, hop.local.attname)) is not None:
                    self._pointing[hop.remote][base_field(hop.remote).get_prep_value(key)].append(row)

    def _following(self, row: Model) -> Iterator[Model]:
        for column, by_key in self._pointing.items():
            if isinstance(row, column.model):
                yield from by_key.get(base_field(column).get_prep_value(getattr(row, column.attname)), ())

    def directly(self, parents: Iterable[Model]) -> set[tuple[Any, Any]]:
        """Identify the rows that name one of these."""
        return {each for parent in parents for row in self._following(parent) for each in _as_each_class(row)}

    def of(self, parents: Iterable[Model]) -> set[tuple[Any, Any]]:
        """Identify the rows that name one of these, or one that does, to any depth."""
        queue, seen = list(parents), dict[int, Model]()
        for parent in queue:
            further = {id(row): row for row in self._following(parent) if id(row) not in seen}
            seen |= further
            queue += further.values()
        return {each for row in seen.values() for each in _as_each_class(row)}
