"""Proxies for the rows that a template or the admin reads, which keep hidden data out of the page.

A hidden field is empty, a hidden related row is false, and a to-many relation leaves its hidden rows out.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial, wraps
from inspect import ismethod
from typing import Any

from django.db.models import ForeignKey, Manager, Model, QuerySet
from django.utils.functional import SimpleLazyObject

from accesscontrol import internals
from accesscontrol.enforcement.model_fields import back_field, has_policy, is_many, relation_at
from accesscontrol.enforcement.reads.visibility import HiddenField, HiddenRow, RowBatch, Visibility, filter_allowed
from accesscontrol.engine.access import Access


class RowProxy(SimpleLazyObject):  # type: ignore[type-arg]  # generic in the stubs only
    """Stands in for a row, and equals it, but shows only what may be viewed. Its own methods still see all of it.

    With `raises`, a hidden field or related row raises `ObjectDoesNotExist`, also across to-one relations. The admin
    then shows its empty value, for a field and a display method alike.
    """

    def __init__(self, row: Model, batch: RowBatch, raises: bool = False) -> None:
        super().__init__(lambda: row)
        vars(self).update(_batch=batch, _raises=raises)

    def __getattr__(self, name: str) -> Any:
        row = internals.unwrap(self)
        if name.startswith("_"):
            return getattr(row, name)
        related, relation = self._batch.prefetch(name), relation_at(type(row), name)
        try:
            value = related.visibility.read(row, name)
        except HiddenField:
            if self._raises:
                raise
            return ""
        except HiddenRow:
            if self._raises and relation is not None:
                raise
            return _BlankRow(relation, row) if isinstance(relation, ForeignKey) else None
        if relation is not None and is_many(relation):
            members = [RowProxy(member, related) for member in value]
            return _RelatedRows(members, related.visibility, lambda: getattr(row, name), back_field(relation))
        if isinstance(value, Model) and (relation is not None or related.rows):
            return RowProxy(internals.unwrap(value), related, self._raises and relation is not None)
        return _guard_value(related.visibility, value)


def batch_of(row: RowProxy) -> RowBatch:
    """The batch that a proxy belongs to. It is a function, since a proxy's attributes are those of its row."""
    batch: RowBatch = vars(row)["_batch"]
    return batch


def _guard_value(visibility: Visibility, value: Any, field: str | None = None) -> Any:
    """Any value, with its hidden rows taken out and the others proxied. For a method, that goes for what it returns."""
    if ismethod(value) or isinstance(value, partial):
        # `wraps` brings along `alters_data`, which keeps a template from calling it.
        return wraps(value)(lambda *args, **kwargs: _guard_value(visibility, value(*args, **kwargs), field))
    if isinstance(value, Manager | QuerySet) and has_policy(value.model):
        return for_template(visibility, keep_allowed(visibility, value, "view", field))
    return for_template(visibility, visibility.without_hidden(value, field))


class _BlankRow:
    """A hidden row behind a foreign key. It is false and blank but for that key, which `{% url %}` cannot lack."""

    def __init__(self, relation: ForeignKey[Any, Any], row: Model) -> None:
        target = relation.target_field
        names = [target.attname, "pk"] if target.primary_key else [target.attname]
        vars(self).update(dict.fromkeys(names, getattr(row, relation.attname)))

    def __bool__(self) -> bool:
        return False

    def __str__(self) -> str:
        return ""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _BlankRow) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash(tuple(vars(self).values()))


class _RelatedRows(list[Any]):
    """Stands in for a related manager, with only its visible rows.

    It answers what templates mostly ask without a query, and the rest with one.
    """

    def __init__(self, rows: list[Any], visibility: Visibility, manager: Callable[[], Any], field: str | None) -> None:
        super().__init__(rows)
        self._visibility, self._manager, self._field = visibility, manager, field

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        manager = self._manager()
        if hasattr(QuerySet, name):
            return getattr(_guard_value(self._visibility, manager.all(), self._field), name)
        return _guard_value(self._visibility, getattr(manager, name), self._field)

    def __getattribute__(self, name: str) -> Any:
        if name in ("reverse", "remove", "clear"):
            # A list has these too, and it is the manager's that are meant.
            raise AttributeError(name)
        return super().__getattribute__(name)

    def all(self) -> _RelatedRows:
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
    """Like `filter_allowed`, but a queryset keeps the instances it has loaded: code may have put values on them."""
    found = filter_allowed(visibility.access, rows, action, field)
    loaded = isinstance(rows, QuerySet) and internals.is_evaluated(rows) and internals.yields_rows(rows)
    if loaded and isinstance(found, QuerySet):
        return internals.with_rows(found, filter_allowed(visibility.access, list(rows), action, field))
    return found


def for_template(visibility: Visibility, value: Any, raises: bool = False) -> Any:
    """Wrap a row, or the rows of a queryset or list, in `RowProxy`. The caller has checked that they are visible."""
    if issubclass(type(value), Model):
        return RowProxy(value, RowBatch(visibility, [value]), raises)
    if isinstance(value, QuerySet):
        return internals.with_converted_results(value, partial(for_template, visibility, raises=raises))
    if isinstance(value, list) and (rows := [row for row in value if issubclass(type(row), Model)]):
        batch = RowBatch(visibility, rows)
        visibility.assume_visible(rows)
        return [RowProxy(row, batch, raises) if issubclass(type(row), Model) else row for row in value]
    return value


def for_admin(access: Access, rows: Iterable[Model]) -> Any:
    """Proxies that raise, for visible rows. A queryset stays one, since an add-on's template may go on to refine it."""
    plain = rows if isinstance(rows, QuerySet) else [internals.unwrap(row) for row in rows]
    return for_template(Visibility(access), plain, raises=True)
