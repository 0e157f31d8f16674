"""Checks changes to many-to-many links. A link is a value of its field, on the model that declares that field."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from django.db.models import ManyToManyField, Model

from accesscontrol import bypass
from accesscontrol.batching import chunks
from accesscontrol.enforcement import tables
from accesscontrol.enforcement.model_fields import has_policy
from accesscontrol.enforcement.tables import End, Link
from accesscontrol.enforcement.writes.account_hooks import is_account
from accesscontrol.enforcement.writes.guard import WriteGuard
from accesscontrol.engine import write_checks
from accesscontrol.engine.access import engine_of
from accesscontrol.engine.denial_messages import denial
from accesscontrol.engine.write_checks import Change, Write
from accesscontrol.internals.related_managers import LinkSide
from accesscontrol.policy.lookups.paths import base_field

#: The keys of a link's owner and of its other end.
Pair = tuple[Any, Any]


@dataclass
class _Call:
    """A running `add`, `remove`, `clear` or `set` of a related manager, and what its checks need not do twice."""

    side: LinkSide
    loaded: dict[End, dict[Any, Model]] = field(default_factory=dict)
    added: set[Pair] = field(default_factory=set)


_call: ContextVar[_Call | None] = ContextVar("accesscontrol.link_manager", default=None)


@contextmanager
def through_manager(side: LinkSide) -> Iterator[None]:
    token = _call.set(_Call(side))
    try:
        yield
    finally:
        _call.reset(token)


def _call_for(model: type[Model]) -> _Call | None:
    call = _call.get()
    return call if call is not None and call.side.through._meta.concrete_model is model._meta.concrete_model else None


def checked_links(guard: WriteGuard, model: type[Model]) -> list[Link]:
    """The many-to-many fields that a write to this model changes, as far as the guard checks them."""
    if not (links := tables.links_in(model)) or not bypass.still_checks("link"):
        return []
    if (call := _call_for(model)) is not None:
        links = [link for link in links if set(link.columns) == {call.side.near, call.side.far}]
    elif has_policy(model):
        return []
    elif not (model._meta.auto_created or guard.enforcing):
        # A project writes the rows of its own through model as those of any model. Another package's field does not.
        links = [link for link in links if not isinstance(link.field, ManyToManyField)]
    if guard.declares(model) or guard.accounts.caps_links(model):
        return links
    return [link for link in links if any(guard.checks(end.model) for end in (link.owner, link.other))]


def _side_at(end: End) -> LinkSide | None:
    """The running manager's side of the relation, if its row is at this end."""
    call = _call_for(end.column.model)
    return call.side if call is not None and call.side.near is end.column else None


def _own_key(side: LinkSide) -> Any:
    return base_field(side.near).get_prep_value(side.value)


def _pair(link: Link, row: Model) -> Pair:
    """The link's two keys. The mirror image that a symmetrical field's manager writes counts as the link itself."""
    owner, other, side = link.owner.key_in(row), link.other.key_in(row), _side_at(link.owner)
    return (other, owner) if side is not None and side.symmetrical and other == _own_key(side) else (owner, other)


def _ends(guard: WriteGuard, link: Link, end: End, keys: set[Any], using: str) -> dict[Any, Model]:
    """The stored rows at one end of the links, by the value that names them. Owners are locked."""
    is_owner, side = end is link.owner, _side_at(end)
    if is_owner and side is not None and keys == {_own_key(side)} and guard.wrote(side.row):
        return {_own_key(side): side.row}
    # A trial's locks go with its savepoint.
    call = None if guard.trial else _call_for(end.column.model)
    loaded, name = {} if call is None else call.loaded.setdefault(end, {}), end.target.attname
    stored = write_checks.stored_rows(end.model, using, lock=is_owner)
    for batch in chunks(list(keys - loaded.keys() - {None})):
        for row in stored.filter(**{f"{name}__in": batch}):
            loaded[base_field(end.target).get_prep_value(getattr(row, name))] = row
    return {key: row for key, row in loaded.items() if key in keys}


def _unseen(guard: WriteGuard, ends: dict[Any, Model], name: str | None = None) -> set[Any]:
    """The keys of the rows that the principal cannot see. They know of their own row, whatever the policy says."""
    hidden = set(guard.hidden_among(list(ends.values()), name))
    return {key for key, row in ends.items() if row in hidden and row != guard.access.principal.user}


@bypass.unenforced
def without_hidden(guard: WriteGuard, link: Link, rows: Sequence[Model], using: str) -> list[Model]:
    """The links that the principal can see, and so can have meant to remove."""
    for at, (end, name) in enumerate([(link.owner, link.field.name), (link.other, None)]):
        if has_policy(end.model) and _side_at(end) is None:
            unseen = _unseen(guard, _ends(guard, link, end, {_pair(link, row)[at] for row in rows}, using), name)
            rows = [row for row in rows if _pair(link, row)[at] not in unseen]
    return list(rows)


@bypass.unenforced
def check(guard: WriteGuard, link: Link, rows: Sequence[Model], using: str, adding: bool) -> None:
    """Raise `AccessDenied` unless these rows of the through model may be added, or removed."""
    call = _call_for(link.owner.column.model)
    checked = call.added if call is not None and adding and not guard.trial else set()
    if not (pairs := {_pair(link, row) for row in rows} - checked):
        return
    owner_keys, other_keys = map(set, zip(*pairs, strict=True))
    others = _ends(guard, link, link.other, other_keys, using)
    if adding and (guard.enforcing or (guard.declares(link.other.model) and _side_at(link.other) is None)):
        _require_visible(guard, link.other, other_keys, others)
    owners = _ends(guard, link, link.owner, owner_keys, using)
    if adding and guard.enforcing:
        _require_visible(guard, link.owner, owner_keys, owners)
    stored = _stored_pairs(guard, link, owners, using) if adding and rows[0]._meta.auto_created else set()
    by_owner: dict[Model, list[Model]] = defaultdict(list)
    for owner, other in pairs - stored:
        if owner in owners and other in others:
            by_owner[owners[owner]].append(others[other])
    _check_owners(guard, link, by_owner, using, adding)
    checked |= pairs


def _require_visible(guard: WriteGuard, end: End, keys: set[Any], found: dict[Any, Model]) -> None:
    """A missing row is refused as a hidden one is, so that the answer does not tell them apart."""
    if has_policy(end.model) and (keys - {None} - found.keys() or _unseen(guard, found)):
        raise denial(guard.access.principal, "view", model=end.model)


def _stored_pairs(guard: WriteGuard, link: Link, owners: dict[Any, Model], using: str) -> set[Pair]:
    """The links that the owners have, and show. Adding one of them again changes nothing."""
    shown = list(owners.keys() - _unseen(guard, owners, link.field.name))
    stored = link.owner.column.model._base_manager.using(using)
    rows = (row for batch in chunks(shown) for row in stored.filter(**{f"{link.owner.column.attname}__in": batch}))
    return {(link.owner.key_in(row), link.other.key_in(row)) for row in rows}


def _check_owners(guard: WriteGuard, link: Link, by_owner: dict[Model, list[Model]], using: str, adding: bool) -> None:
    model, owners = link.owner.model, list(by_owner)
    # A user or a group needs no policy for its groups and permissions to be capped.
    if owners and has_policy(model) and (guard.checks(model) or not is_account(model)):
        writes = [
            _begin(guard, row, write, using)
            for row, write in zip(owners, guard.begin_updates(owners, using), strict=True)
        ]
        write_checks.check_fields([Change(write, row, [link.field]) for write, row in zip(writes, owners, strict=True)])
        for write, row in zip(writes, owners, strict=True):
            guard.note_written(write, row)
    for owner, others in by_owner.items():
        write_checks.links_allowed.send(
            model, engine=engine_of(guard.access), row=owner, field=link.field, others=others, adding=adding
        )


def _begin(guard: WriteGuard, row: Model, write: Write | None, using: str) -> Write:
    if write is not None:
        return write
    if guard.created(row):
        # A new row's links can only be stored after it, so they are part of creating it.
        return guard.begin_create(row, using)
    raise denial(guard.access.principal, guard.action_for(row), model=type(row))


def check_edit(guard: WriteGuard, link: Link, old: Sequence[Model], new: Sequence[Model], using: str) -> None:
    """Check a change to stored rows of the through model, as taking their links away and making them again."""
    if len(without_hidden(guard, link, old, using)) < len(old):
        raise denial(guard.access.principal, "change", model=None)
    check(guard, link, old, using, adding=False)
    check(guard, link, new, using, adding=True)
