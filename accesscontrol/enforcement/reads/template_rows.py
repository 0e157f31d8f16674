"""Rows as a template may read them: a hidden field is empty, a hidden row is false, hidden members are left out."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, wraps
from inspect import ismethod
from typing import Any

from django.db.models import ForeignKey, Manager, Model, QuerySet
from django.utils.functional import SimpleLazyObject

from accesscontrol import internals
from accesscontrol.enforcement.reads.visibility import Sight, narrow
from accesscontrol.enforcement.relations import back_field, is_many, is_policed, relation_at, to_one


class Batch:
    """Rows that are rendered together, so that what one is asked is learned for all."""

    def __init__(self, sight: Sight, rows: list[Model]) -> None:
        self.sight = sight
        self.rows = rows
        self._ids = {id(row) for row in rows}
        self._next: dict[str, Batch] = {}

    def read(self, row: Model, attribute: str) -> Any:
        if attribute not in self._next:
            self._next[attribute] = Batch(self.sight, self.sight.follow(self.rows, attribute))
        if not self.sight.shows(row, attribute):
            return ""
        relation, beyond = relation_at(type(row), attribute), self._next[attribute]
        if relation is not None and is_many(relation):
            members = [Shown(member, beyond) for member in self.sight.members(row, attribute)]
            return _Members(members, self.sight, lambda: getattr(row, attribute), back_field(relation))
        value = getattr(row, attribute) if relation is None else to_one(row, attribute)
        if relation is None or value is None:
            return Shown(value, beyond) if beyond.holds(value) else _screened(self.sight, value)
        if self.sight.sees(value, back_field(relation)):
            return Shown(value, beyond)
        return _Hidden(relation, row) if isinstance(relation, ForeignKey) else None

    def holds(self, value: Any) -> bool:
        return id(value) in self._ids


def _screened(sight: Sight, value: Any, field: str | None = None) -> Any:
    """Any value, with its rows screened. For a method, that is what it returns."""
    if ismethod(value) or isinstance(value, partial):
        # `wraps` brings along `alters_data`, which keeps a template from calling it.
        return wraps(value)(lambda *args, **kwargs: _screened(sight, value(*args, **kwargs), field))
    if isinstance(value, Manager | QuerySet) and is_policed(value.model):
        return show(sight, allowed(sight, value, "view", field))
    return show(sight, sight.screen(value, field))


class _Hidden:
    """A hidden row behind a foreign key. It is false and blank but for that key, which `{% url %}` cannot lack."""

    def __init__(self, relation: Any, row: Model) -> None:
        target = relation.target_field
        names = [target.attname, "pk"] if target.primary_key else [target.attname]
        vars(self).update(dict.fromkeys(names, getattr(row, relation.attname)))

    def __bool__(self) -> bool:
        return False

    def __str__(self) -> str:
        return ""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Hidden) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash(tuple(vars(self).values()))


class Shown(SimpleLazyObject):  # type: ignore[type-arg]  # generic in the stubs only
    """Stands in for a row, and equals it. The row's own methods and properties still see all of it."""

    def __init__(self, row: Model, batch: Batch) -> None:
        super().__init__(lambda: row)
        vars(self)["_batch"] = batch

    def __getattr__(self, name: str) -> Any:
        row = internals.unwrap(self)
        return getattr(row, name) if name.startswith("_") else batch_of(self).read(row, name)


def batch_of(row: Shown) -> Batch:
    batch: Batch = vars(row)["_batch"]
    return batch


class _Members(list[Any]):
    """Answers what templates mostly ask of a related manager without a query, and the rest with one."""

    def __init__(self, rows: list[Any], sight: Sight, manager: Callable[[], Any], field: str | None) -> None:
        super().__init__(rows)
        self._sight, self._manager, self._field = sight, manager, field

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        manager = self._manager()
        if hasattr(QuerySet, name):
            return getattr(_screened(self._sight, manager.all(), self._field), name)
        return _screened(self._sight, getattr(manager, name), self._field)

    def __getattribute__(self, name: str) -> Any:
        if name in ("reverse", "remove", "clear"):
            # A list has these too, and it is the manager's that are meant.
            raise AttributeError(name)
        return super().__getattribute__(name)

    def all(self) -> _Members:
        return self

    def count(self) -> int:  # type: ignore[override]  # a manager's, not a list's
        return len(self)

    def exists(self) -> bool:
        return bool(self)

    def first(self) -> Any:
        return self[0] if self else None

    def last(self) -> Any:
        return self[-1] if self else None


def allowed(sight: Sight, rows: Any, action: str, field: str | None = None) -> Any:
    """As `narrow`, but a queryset keeps the instances it has loaded, since code may have put values on them."""
    found = narrow(sight.access, rows, action, field)
    loaded = isinstance(rows, QuerySet) and internals.is_evaluated(rows) and internals.yields_rows(rows)
    if loaded and isinstance(found, QuerySet):
        return internals.with_rows(found, narrow(sight.access, list(rows), action, field))
    return found


def show(sight: Sight, value: Any) -> Any:
    """A row, or a queryset or list of rows that are known to be visible, ready for a template."""
    if issubclass(type(value), Model):
        return Shown(value, Batch(sight, [value]))
    if isinstance(value, QuerySet):
        return internals.converting(value, partial(show, sight))
    if isinstance(value, list) and (rows := [row for row in value if issubclass(type(row), Model)]):
        batch = Batch(sight, rows)
        sight.vouch(rows)
        return [Shown(row, batch) if issubclass(type(row), Model) else row for row in value]
    return value
