"""Makes a hidden field of an instance read as None, without that None ever being saved.

The field is left out of the instance's `__dict__`, so to Django it is deferred, and `save()` does not write it. The
instance's `_state` lists it as hidden, and a descriptor on the model class answers for it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import Enum
from functools import partial
from importlib import import_module
from typing import Any

from django.apps import apps
from django.db import router
from django.db.models import Model
from django.dispatch import Signal

from accesscontrol import bypass, internals
from accesscontrol.enforcement import report, scope, tables
from accesscontrol.internals.hooks import intercept


class _Placeholder(Enum):
    HIDDEN = "hidden"

    def __bool__(self) -> bool:
        return False


#: What a query gives a model's constructor in place of a hidden value.
HIDDEN = _Placeholder.HIDDEN

#: Sent with `row` and `name` when a value is taken off an instance, for whatever has kept a copy of it.
unloaded = Signal()

#: Collects the (row, attribute) pairs that are hidden while `refresh_from_db` loads its copy of a row.
_newly_hidden: ContextVar[list[tuple[Model, str]] | None] = ContextVar("accesscontrol.newly_hidden", default=None)
#: Collects the (row, attribute) pairs that are read although they are hidden.
_reads: ContextVar[list[tuple[Model, str]] | None] = ContextVar("accesscontrol.hidden_reads", default=None)
_hideable: set[Any] = set()


class _HiddenNames(frozenset[str]):
    """A pickled instance may be loaded by a process that has yet to enforce anything, and so lacks the descriptors."""

    def __reduce__(self) -> Any:
        return unpickle_hidden_names, (sorted(self),)


def unpickle_hidden_names(names: list[str]) -> frozenset[str]:
    """Pickles refer to this function by its path."""
    import_module("accesscontrol.enforcement.activation").install()
    return _HiddenNames(names)


def hidden_names(row: Model) -> frozenset[str]:
    """The attributes of the instance that were hidden when it was loaded, and have been given no value since."""
    names: frozenset[str] = internals.notes_on(row).get("accesscontrol_hidden", frozenset())
    return names


def blindly_assigned(row: Model) -> frozenset[str]:
    """The attributes that may be hidden, and were given a value by code that had not seen the stored one."""
    return frozenset(internals.notes_on(row).get("accesscontrol_assigned", ()))


def _set_hidden(row: Model, names: Iterable[str]) -> None:
    # Replaced and never changed in place, since `copy.copy(row)` shares the value.
    internals.notes_on(row)["accesscontrol_hidden"] = _HiddenNames(names)


def hide(row: Model, name: str) -> None:
    """Take a column's value off the instance. It reads as None from now on."""
    _unload(row, name)
    _set_hidden(row, hidden_names(row) | {name})
    if name in blindly_assigned(row):
        internals.notes_on(row)["accesscontrol_assigned"] = blindly_assigned(row) - {name}
    if (collected := _newly_hidden.get()) is not None:
        collected.append((row, name))


def _unload(row: Model, name: str) -> None:
    if vars(row).pop(name, None) is not None:
        field: Any = row._meta.get_field(name)
        if field.is_relation:
            internals.forget_relations(row, [internals.cache_name(field)])
    unloaded.send(type(row), row=row, name=name)


def note_read(row: Model, name: str) -> None:
    if (collected := _reads.get()) is not None:
        collected.append((row, name))


@contextmanager
def collecting_reads() -> Iterator[list[tuple[Model, str]]]:
    """Yield a list of the hidden fields and related rows that the block reads, as (row, attribute)."""
    collected: list[tuple[Model, str]] = []
    token = _reads.set(collected)
    try:
        yield collected
    finally:
        _reads.reset(token)


@contextmanager
def standing_in(row: Model, name: str, value: Any) -> Iterator[None]:
    """Give a column, hidden or not, another value for the length of the block."""
    hidden, had = name in hidden_names(row), {key: vars(row)[key] for key in {name} & vars(row).keys()}
    if hidden:
        _set_hidden(row, hidden_names(row) - {name})
    vars(row)[name] = value
    try:
        yield
    finally:
        if hidden:
            hide(row, name)
        elif vars(row).get(name) is value:
            del vars(row)[name]
            vars(row).update(had)


def reset_hidden(row: Model) -> None:
    """Give the hidden fields their defaults. A row that is saved as a new one must not copy what was hidden."""
    names = hidden_names(row)
    if names:
        _set_hidden(row, ())
        vars(row).update({each.attname: each.get_default() for each in row._meta.fields if each.attname in names})


def _reveal(row: Model) -> None:
    """Load the stored values of the hidden fields. The enclosing `bypass.Block` takes them off again."""
    # In the order of the model's constructor, since one field's descriptor may read another.
    values = {each.attname: each.get_default() for each in row._meta.fields if each.attname in hidden_names(row)}
    database = router.db_for_write(type(row), instance=row)
    # A multi-table child that is about to be made of a stored row has only its parent's table so far.
    for model in (type(row), *row._meta.all_parents):
        names = [each.attname for each in model._meta.concrete_fields if each.attname in values]
        key = vars(row).get(model._meta.pk.attname) if names else None
        if key is not None and (stored := model._base_manager.using(database).filter(pk=key).values(*names)):
            values |= stored[0]
            break
    for name, value in values.items():
        setattr(row, name, value)


class _HideableAttribute:
    """Stands in front of the descriptor of a field that may be hidden."""

    def __init__(self, field: Any, inner: Any) -> None:
        self.field, self.name, self.inner = field, field.attname, inner

    def __get__(self, row: Model | None, owner: type | None = None) -> Any:
        if row is not None and self._is_hidden(row):
            note_read(row, self.name)
            return None
        if row is not None and self.name in vars(row) and not hasattr(self.inner, "__set__"):
            return vars(row)[self.name]
        return self.inner.__get__(row, owner)

    def _is_hidden(self, row: Model) -> bool:
        if self.name in hidden_names(row):
            if bypass.seeing_everything() is None:
                return True
            _reveal(row)
        elif scope.current_scope() is not None and not row._state.adding:
            if self.name not in vars(row) and scope.hides():
                row.refresh_from_db(fields=[self.name])
                return self.name in hidden_names(row)
            report.field_read(row, self.field)
        return False

    def __set__(self, row: Model, value: Any) -> None:
        if value is HIDDEN:
            return hide(row, self.name)
        hidden, block = self.name in hidden_names(row), bypass.seeing_everything()
        unseen = hidden or (self.name not in vars(row) and not row._state.adding and scope.is_enforcing())
        if block is not None and unseen:
            block.on_exit.append(partial(hide if hidden else _unload, row, self.name))
        elif hidden and (value is None or (isinstance(value, str) and not value)):
            # It is the None that was read from here, perhaps by way of a form.
            return None
        elif unseen:
            internals.notes_on(row)["accesscontrol_assigned"] = blindly_assigned(row) | {self.name}
        if hidden:
            _set_hidden(row, hidden_names(row) - {self.name})
        if hasattr(self.inner, "__set__"):
            if unseen and block is None:
                # Or a descriptor that looks at the old value would load it, and so hide the field again.
                vars(row).setdefault(self.name, None)
            return self.inner.__set__(row, value)  # type: ignore[no-any-return]  # a descriptor returns nothing
        vars(row)[self.name] = value
        return None

    def __delete__(self, row: Model) -> None:
        if self.name not in vars(row) and self.name not in hidden_names(row):
            raise AttributeError(self.name)
        vars(row).pop(self.name, None)


def make_hideable(field: Any) -> None:
    """Put the descriptor on each class through which the field is read."""
    if field in _hideable:
        return
    for model in apps.get_models():
        if issubclass(model, field.model):
            inner = next(vars(base)[field.attname] for base in model.__mro__ if field.attname in vars(base))
            if not isinstance(inner, _HideableAttribute):
                setattr(model, field.attname, _HideableAttribute(field, inner))
    _hideable.add(field)


def make_all_hideable() -> None:
    for model in apps.get_models():
        for field in tables.hideable_columns(model):
            make_hideable(field)


def _refresh(original: Callable[..., None], row: Model, *args: Any, **kwargs: Any) -> None:
    """Load hidden fields again like any other, and hide those that are hidden now."""
    before, block = hidden_names(row), bypass.seeing_everything()
    if not before and not scope.hides():
        with report.ignoring_reads():
            return original(row, *args, **kwargs)
    # With a placeholder, Django does not take them for deferred.
    _set_hidden(row, ())
    vars(row).update(dict.fromkeys(before, HIDDEN))
    assigned, now_hidden = blindly_assigned(row), list[tuple[Model, str]]()
    token = _newly_hidden.set(now_hidden)
    try:
        original(row, *args, **kwargs)
    finally:
        _newly_hidden.reset(token)
        internals.notes_on(row)["accesscontrol_assigned"] = assigned
        fresh = {name for other, name in now_hidden if isinstance(other, type(row)) and other.pk == row.pk}
        for name in fresh | {name for name in before if vars(row).get(name) is HIDDEN}:
            hide(row, name)
        if block is not None:
            block.on_exit += [partial(hide, row, name) for name in before]
    return None


def install() -> None:
    # A package may have put Django's method on a model before this runs, wrapped in one of its own.
    for model in (Model, *apps.get_models()):
        if model is Model or hasattr(vars(model).get("refresh_from_db"), "__wrapped__"):
            intercept(model, "refresh_from_db", _refresh)
