"""Makes a foreign key to a hidden row read as None and keep its key.

It also keeps the related rows that are cached on an instance from passing between enforced code and code that sees
the whole database: each would be misled by what the other has loaded.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from django.core.exceptions import ObjectDoesNotExist
from django.db.models import Model

from accesscontrol import bypass, internals
from accesscontrol.enforcement import scope
from accesscontrol.enforcement.model_fields import has_policy
from accesscontrol.enforcement.reads.hidden_fields import hidden_names, note_read
from accesscontrol.internals.hooks import generic_key_descriptor, intercept, intercept_private

Original = Callable[..., Any]


def _loaded_unenforced(row: Model) -> frozenset[str]:
    return frozenset(internals.notes_on(row).get("accesscontrol_unenforced", ()))


def forget_unenforced(row: Model) -> None:
    """Drop the related rows that were cached on the instance by code that saw the whole database."""
    if names := _loaded_unenforced(row):
        internals.forget_relations(row, names)
        internals.notes_on(row)["accesscontrol_unenforced"] = frozenset()


def _read(relation: Any, row: Model, get: Callable[[], Any]) -> Any:
    """Read a to-one relation, using only what has been cached by code that sees the same rows."""
    if (entered := scope.current_scope()) is None or entered.reports_only:
        return get()
    name, cached = internals.cache_name(relation), internals.loaded_relations(row)
    if scope.hides():
        if name in _loaded_unenforced(row):
            forget_unenforced(row)
        return get()
    if name in _loaded_unenforced(row) or cached.get(name) is not None:
        return get()
    internals.forget_relations(row, [name])
    internals.notes_on(row)["accesscontrol_unenforced"] = _loaded_unenforced(row) | {name}
    return get()


def _has_key(field: Any, row: Model) -> bool:
    names = internals.key_names(field)
    return all(name in hidden_names(row) or vars(row).get(name) is not None for name in names)


def _get(original: Original, descriptor: Any, row: Model | None, *args: Any, **kwargs: Any) -> Any:
    field = descriptor.field
    if row is None or not (has_policy(field.related_model) or hidden_names(row)):
        return original(descriptor, row, *args, **kwargs)
    try:
        found = _read(field, row, lambda: original(descriptor, row, *args, **kwargs))
    except ObjectDoesNotExist:
        # Outside enforcement, None is in the cache of a row that has a key only if a query has left the other row out.
        if not _has_key(field, row) or not (scope.hides() or internals.is_loaded(row, field)):
            raise
        internals.cache_relation(row, field, found := None)
    if found is None and _has_key(field, row):
        note_read(row, field.name)
    return found


def is_hidden(row: Model, field: Any) -> bool:
    """Whether the foreign key is set, but to a row that reads as None. It may cost a query."""
    if not has_policy(field.related_model) or not _has_key(field, row):
        return False
    if not scope.hides():
        return internals.loaded_relations(row).get(internals.cache_name(field), row) is None
    with suppress(ObjectDoesNotExist):
        return getattr(row, field.name) is None
    return True


def _set(original: Original, descriptor: Any, row: Model, value: Any) -> None:
    field = descriptor.field
    # None is what was read from here. To clear such a key, assign None to its column.
    if value is None and not row._state.adding and bypass.seeing_everything() is None and is_hidden(row, field):
        return
    original(descriptor, row, value)
    name, names = internals.cache_name(field), _loaded_unenforced(row)
    if name in names and scope.hides():
        internals.notes_on(row)["accesscontrol_unenforced"] = names - {name}
    elif scope.is_enforcing() and bypass.seeing_everything() is not None and getattr(value, "pk", None) is not None:
        internals.notes_on(row)["accesscontrol_unenforced"] = names | {name}


def _set_generic(original: Original, descriptor: Any, row: Model, value: Any) -> None:
    """The same for a generic foreign key."""
    field = getattr(descriptor, "field", descriptor)
    if (
        value is None
        and not row._state.adding
        and bypass.seeing_everything() is None
        and _is_generic_hidden(row, field)
    ):
        return
    original(descriptor, row, value)


def _is_generic_hidden(row: Model, field: Any) -> bool:
    if vars(row).get(field.fk_field) is None or (kind := getattr(row, field.ct_field)) is None:
        return False
    was_read = scope.hides() or internals.is_loaded(row, field)
    return bool(was_read and has_policy(kind.model_class()) and getattr(row, field.name) is None)


def _get_other(
    relation_of: Callable[[Any], Any],
) -> Callable[..., Any]:
    def get(original: Original, descriptor: Any, row: Model | None, *args: Any, **kwargs: Any) -> Any:
        if row is None:
            return original(descriptor, row, *args, **kwargs)
        return _read(relation_of(descriptor), row, lambda: original(descriptor, row, *args, **kwargs))

    return get


def install() -> None:
    intercept(generic_key_descriptor(), "__set__", _set_generic)
    intercept_private("get to-one", _get)
    intercept_private("set to-one", _set)
    intercept_private("get reverse to-one", _get_other(lambda descriptor: descriptor.related))
    intercept(
        generic_key_descriptor(), "__get__", _get_other(lambda descriptor: getattr(descriptor, "field", descriptor))
    )
