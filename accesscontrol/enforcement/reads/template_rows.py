"""Rows as a template may read them: a hidden field is empty, a hidden row is false, hidden members are left out."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, wraps
from inspect import ismethod
from typing import Any

from django.db.models import ForeignKey, Manager, Model, QuerySet
from django.utils.functional import SimpleLazyObject

from accesscontrol import internals
from accesscontrol.enforcement.reads.visibility import Visibility, filter_allowed
from accesscontrol.enforcement.relations import back_field, has_policy, is_many, relation_at, to_one


class RowBatch:
    """Rows that are rendered together, so that what one is asked is learned for all."""

    def __init__(self, visibility: Visibility, rows: list[Model]) -> None:
        self.visibility = visibility
        self.rows = rows
        self._ids = {id(row) for row in rows}
        self._next: dict[str, RowBatch] = {}

    def read(self, row: Model, attribute: str) -> Any:
        if attribute not in self._next:
            self._next[attribute] = RowBatch(self.visibility, self.visibility.prefetch(self.rows, attribute))
        if not self.visibility.can_view_attribute(row, attribute):
            return ""
        relation, beyond = relation_at(type(row), attribute), self._next[attribute]
        if relation is not None and is_many(relation):
            members = [RowProxy(member, beyond) for member in self.visibility.visible_members(row, attribute)]
            return _Members(members, self.visibility, lambda: getattr(row, attribute), back_field(relation))
        value = getattr(row, attribute) if relation is None else to_one(row, attribute)
        if relation is None or value is None:
            return RowProxy(value, beyond) if beyond.holds(value) else _screened(self.visibility, value)
        if self.visibility.can_view(value, back_field(relation)):
            return RowProxy(value, beyond)
        return _Hidden(relation, row) if isinstance(relation, ForeignKey) else None

    def holds(self, value: Any) -> bool:
        return id(value) in self._ids


def _screened(visibility: Visibility, value: Any, field: str | None = None) -> Any:
    """Any value, with its rows screened. For a method, that is what it returns."""
    if ismethod(value) or isinstance(value, partial):
        # `wraps` brings along `alters_data`, which keeps a template from calling it.
        return wraps(value)(lambda *args, **kwargs: _screened(visibility, value(*args, **kwargs), field))
    if isinstance(value, Manager | QuerySet) and has_policy(value.model):
        return for_template(visibility, keep_allowed(visibility, value, "view", field))
    return for_template(visibility, visibility.without_hidden(value, field))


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


class RowProxy(SimpleLazyObject):  # type: ignore[type-arg]  # generic in the stubs only
    """Stands in for a row, and equals it. The row's own methods and properties still see all of it."""

    def __init__(self, row: Model, batch: RowBatch) -> None:
        super().__init__(lambda: row)
        vars(self)["_batch"] = batch

    def __getattr__(self, name: str) -> Any:
        row = internals.unwrap(self)
        return getattr(row, name) if name.startswith("_") else batch_of(self).read(row, name)


def batch_of(row: RowProxy) -> RowBatch:
    batch: RowBatch = vars(row)["_batch"]
    return batch


class _Members(list[Any]):
    """Answers what templates mostly ask of a related manager without a query, and the rest with one."""

    def __init__(self, rows: list[Any], visibility: Visibility, manager: Callable[[], Any], field: str | None) -> None:
        super().__init__(rows)
        self._visibility, self._manager, self._field = visibility, manager, field

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        manager = self._manager()
        if hasattr(QuerySet, name):
            return getattr(_screened(self._visibility, manager.all(), self._field), name)
        return _screened(self._visibility, getattr(manager, name), self._field)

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


def keep_allowed(visibility: Visibility, rows: Any, action: str, field: str | None = None) -> Any:
    """As `narrow`, but a queryset keeps the instances it has loaded, since code may have put values on them."""
    found = filter_allowed(visibility.access, rows, action, field)
    loaded = isinstance(rows, QuerySet) and internals.is_evaluated(rows) and internals.yields_rows(rows)
    if loaded and isinstance(found, QuerySet):
        return internals.with_rows(found, filter_allowed(visibility.access, list(rows), action, field))
    return found


def for_template(visibility: Visibility, value: Any) -> Any:
    """A row, or a queryset or list of rows that are known to be visible, ready for a template."""
    if issubclass(type(value), Model):
        return RowProxy(value, RowBatch(visibility, [value]))
    if isinstance(value, QuerySet):
        return internals.converting(value, partial(for_template, visibility))
    if isinstance(value, list) and (rows := [row for row in value if issubclass(type(row), Model)]):
        batch = RowBatch(visibility, rows)
        visibility.assume_visible(rows)
        return [RowProxy(row, batch) if issubclass(type(row), Model) else row for row in value]
    return value
