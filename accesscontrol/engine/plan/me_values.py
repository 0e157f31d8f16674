"""Resolves `me.…` values for a principal, and detects when one has changed since a plan was built with it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from functools import partial
from typing import Any
from uuid import UUID

from django.db.models import Manager, Model, QuerySet

from accesscontrol import internals
from accesscontrol.engine.freshness import invalidation
from accesscontrol.engine.principal import Principal
from accesscontrol.policy.lookups.me import GivenReference, Reference, steps_of

#: Says, without a query, whether a value is still as it was read.
Unchanged = Callable[[], bool]

_IMMUTABLE = frozenset({type(None), bool, int, float, str, bytes, Decimal, UUID, date, datetime, time, timedelta})
_recorded: ContextVar[list[Unchanged] | None] = ContextVar("accesscontrol.recorded", default=None)


@contextmanager
def recording() -> Iterator[list[Unchanged]]:
    """Collects a test for each value that `resolve` reads in the block."""
    tests: list[Unchanged] = []
    token = _recorded.set(tests)
    try:
        yield tests
    finally:
        _recorded.reset(token)


def resolve(principal: Principal, reference: Reference, key: str) -> Any:
    """The value of `me.…` or `given.…` for this principal, or None if they lack it.

    Inside `recording()`, this also records a test that the value is unchanged, which compares rows by their attribute
    `key`.
    """
    steps, user = steps_of(reference), principal.user
    if isinstance(reference, GivenReference):
        # Each set of given values has an engine of its own, so there is nothing to record.
        return _without_blanks(_follow(principal.given, steps))
    if not (principal.signed_in and principal.is_person):
        return None
    if steps[:1] == ("claims",):
        read = partial(_claim, principal.claims, steps[1:])
        value = read()
        test = _unchanged_test(read, value, key)
    elif (steps or (key,)) in (("pk",), (user._meta.pk.attname,)):
        # All plans are dropped when the user's key changes.
        return _follow(user, steps)
    else:
        value, test = _of_user(user, steps, key)
    record(test)
    return copied(value)


def record(test: Unchanged) -> None:
    """Inside `recording()`, have what is being built count as outdated once `test` fails."""
    if (tests := _recorded.get()) is not None:
        tests.append(test)


def _without_blanks(value: Any) -> Any:
    """An empty parameter counts as missing, or `?share=` would match every row whose token is blank."""
    if isinstance(value, list | tuple | set | frozenset):
        return [item for item in value if _without_blanks(item) is not None]
    return None if isinstance(value, str) and not value.strip() else value


def _claim(value: Any, steps: Sequence[str]) -> Any:
    for step in steps:
        value = value.get(step) if isinstance(value, Mapping) else None
    return value


def _follow(value: Any, steps: Sequence[str]) -> Any:
    for step in steps:
        # A missing one-to-one row raises an AttributeError too. Rows come first, as the test for a mapping is slow.
        by_key = not isinstance(value, Model) and isinstance(value, Mapping)
        value = value.get(step) if by_key else getattr(value, step, None)
    return value


def _of_user(user: Any, steps: tuple[str, ...], key: str) -> tuple[Any, Unchanged]:
    """The value, and a test that reads it again. Where that would take a query, it tests what the query rests on."""
    value, owners, queries = user, [], False
    for step in steps:
        owners.append(owner := value)
        with invalidation.capture_statements() as sent:
            value = _follow(owner, (step,))
        if sent and not queries:
            # A value that is now cached on its owner can be read again without a query.
            queries = not (step in getattr(owner, "__dict__", ()) or _is_relation(owner, step))
    if isinstance(value, Manager | QuerySet):
        value = list(value.all())
        if not queries and _is_relation(owners[-1], steps[-1]):
            return value, _unchanged_test(
                lambda: _members_source(_follow(user, steps[:-1])), _members_source(owners[-1]), key
            )
        queries = True
    return value, _UnchangedObjects(owners) if queries else _unchanged_test(partial(_follow, user, steps), value, key)


def _is_relation(owner: object, name: str) -> bool:
    if not isinstance(owner, Model):
        return False
    forward = (*owner._meta.fields, *owner._meta.many_to_many, *owner._meta.private_fields)
    return name in {
        *(each.name for each in forward),
        *(each.get_accessor_name() for each in owner._meta.related_objects),
    }


def _members_source(row: object) -> object:
    """What decides the members of a row's to-many relations, short of a write."""
    return (row.pk, [list(rows) for rows in internals.prefetched(row)]) if isinstance(row, Model) else None


def _unchanged_test(read: Callable[[], Any], value: Any, key: str) -> Unchanged:
    """A test that `read()` still gives `value`."""
    if (kind := type(value)) in _IMMUTABLE:
        return lambda: (now := read()) is value or (type(now) is kind and now == value)
    before = fingerprint(value, key)
    return lambda: fingerprint(read(), key) == before


def fingerprint(value: Any, key: str = "pk") -> object:
    """A hashable snapshot, equal for equal values of the same types. Mutating the value later does not alter it."""

    def other(item: Any) -> object:
        if isinstance(item, Model):
            return item.__class__, _frozen(getattr(item, key, None), other)
        if isinstance(item, Manager | QuerySet):
            return id(item)
        if any("__repr__" in vars(base) for base in type(item).__mro__[:-1]):
            return type(item), repr(item), str(item)
        attributes = getattr(item, "__dict__", None)
        return type(item), id(item) if attributes is None else _frozen(attributes, repr)

    return _frozen(value, other)


def _frozen(value: Any, other: Callable[[Any], object]) -> object:
    """Takes containers apart, and leaves to `other` what is neither a container nor immutable."""
    kind = type(value)
    if kind in _IMMUTABLE:
        return kind, value
    if issubclass(kind, list | tuple | set | frozenset):
        kinds = tuple(map(type, value))
        return kinds, tuple(value if _IMMUTABLE.issuperset(kinds) else [_frozen(item, other) for item in value])
    if issubclass(kind, dict):
        return kind, tuple(value), _frozen(list(value.values()), other)
    return other(value)


def copied(value: Any) -> Any:
    """Copy containers, so that mutating one does not affect the plans and querysets that were built with it."""
    if type(value) in (list, tuple, set):
        return type(value)(map(copied, value))
    return {name: copied(item) for name, item in value.items()} if type(value) is dict else value


class _UnchangedObjects:
    """A test that nothing has been changed on these objects, or on the rows that are loaded on them."""

    def __init__(self, owners: list[object]) -> None:
        # Keeps each object alive, so that its id stays its own.
        self._kept = {id(owner): owner for owner in owners}
        self._queue = list(self._kept.values())
        self._states = []
        while self._queue:
            owner = self._queue.pop()
            self._states.append((owner, {name: _frozen(value, self._keep) for name, value in _contents(owner).items()}))

    def _keep(self, value: Any) -> int:
        if id(value) not in self._kept and issubclass(type(value), Model):
            self._queue.append(value)
        return id(self._kept.setdefault(id(value), value))

    def __call__(self) -> bool:
        return all(_is_as_before(owner, before) for owner, before in self._states)


def _contents(owner: object) -> dict[Any, Any]:
    loaded = internals.loaded_relations(owner) if isinstance(owner, Model) else {}
    return {**getattr(owner, "__dict__", {}), **{(name,): row for name, row in loaded.items()}}


def _is_as_before(owner: object, before: dict[Any, object]) -> bool:
    now = _contents(owner)
    # To load a relation or a deferred field, or to fill a cache, changes nothing.
    added = (name for name in now.keys() - before.keys() if isinstance(name, str) and not name.endswith("_cache"))
    return all(hasattr(type(owner), name) for name in added) and all(
        name in now and _frozen(now[name], id) == value for name, value in before.items()
    )
