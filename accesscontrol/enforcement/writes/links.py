"""Checks changes to many-to-many links. A link is a value of its field, on the model that declares that field."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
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
from accesscontrol.policy.lookups.paths import base_field

#: The related manager whose `add`, `remove`, `clear` or `set` is running.
_manager: ContextVar[Any] = ContextVar("accesscontrol.link_manager", default=None)


@contextmanager
def through_manager(manager: Any) -> Iterator[None]:
    token = _manager.set(manager)
    try:
        yield
    finally:
        _manager.reset(token)


def _manager_for(model: type[Model]) -> Any:
    manager = _manager.get()
    return (
        manager if manager is not None and manager.through._meta.concrete_model is model._meta.concrete_model else None
    )


def checked_links(guard: WriteGuard, model: type[Model]) -> list[Link]:
    """The many-to-many fields that a write to this model changes, as far as the guard checks them."""
    if not (links := tables.links_in(model)) or not bypass.still_checks("link"):
        return []
    if (manager := _manager_for(model)) is not None:
        ends = {manager.source_field, manager.target_field}
        links = [link for link in links if set(link.columns) == ends]
    elif has_policy(model):
        return []
    elif not (model._meta.auto_created or guard.enforcing):
        # A project writes the rows of its own through model as those of any model. Another package's field does not.
        links = [link for link in links if not isinstance(link.field, ManyToManyField)]
    if guard.declares(model) or guard.accounts.caps_links(model):
        return links
    return [link for link in links if any(guard.checks(end.model) for end in (link.owner, link.other))]


def _ends(rows: Sequence[Model], end: End, using: str, lock: bool) -> dict[Any, Model]:
    """The stored rows at one end of the links, by the value that names them."""
    keys, name = {end.key_in(row) for row in rows} - {None}, end.target.attname
    stored = write_checks.stored_rows(end.model, using, lock)
    found = (row for batch in chunks(list(keys)) for row in stored.filter(**{f"{name}__in": batch}))
    return {base_field(end.target).get_prep_value(getattr(row, name)): row for row in found}


def _unseen(guard: WriteGuard, ends: dict[Any, Model], field: str | None = None) -> set[Any]:
    """The keys of the rows that the principal cannot see. They know of their own row, whatever the policy says."""
    hidden = set(guard.hidden_among(list(ends.values()), field))
    return {key for key, row in ends.items() if row in hidden and row != guard.access.principal.user}


@bypass.unenforced
def without_hidden(guard: WriteGuard, link: Link, rows: Sequence[Model], using: str) -> list[Model]:
    """The links that the principal can see, and so can have meant to remove."""
    for end, field in ((link.owner, link.field.name), (link.other, None)):
        if has_policy(end.model) and not _is_managers_end(end):
            unseen = _unseen(guard, _ends(rows, end, using, lock=False), field)
            rows = [row for row in rows if end.key_in(row) not in unseen]
    return list(rows)


def check(guard: WriteGuard, link: Link, rows: Sequence[Model], using: str, adding: bool) -> None:
    """Raise `AccessDenied` unless these rows of the through model may be added, or removed."""
    if not rows:
        return
    with bypass.Block(bypass.LIBRARY):
        others = _ends(rows, link.other, using, lock=False)
        must_see = guard.enforcing or (guard.declares(link.other.model) and not _is_managers_end(link.other))
        if adding and must_see:
            _require_visible(guard, link, rows, link.other, others)
        owners = _written_owner(guard, link, rows) or _ends(rows, link.owner, using, lock=True)
        if adding and guard.enforcing:
            _require_visible(guard, link, rows, link.owner, owners)
        pairs = {(link.owner.key_in(row), link.other.key_in(row)) for row in rows}
        if adding and rows[0]._meta.auto_created:
            pairs -= _stored_pairs(guard, link, owners, using)
        by_owner: dict[Model, list[Model]] = defaultdict(list)
        for owner, other in _one_way(link, pairs):
            if owner in owners and other in others:
                by_owner[owners[owner]].append(others[other])
        _check_owners(guard, link, by_owner, using, adding)


def _written_owner(guard: WriteGuard, link: Link, rows: Sequence[Model]) -> dict[Any, Model]:
    """The manager's own instance, if the links are all its own and the guard has already locked or created it."""
    manager = _manager_for(link.owner.column.model)
    if manager is None or not _is_managers_end(link.owner) or not guard.wrote(manager.instance):
        return {}
    key = base_field(link.owner.column).get_prep_value(manager.related_val[0])
    return (
        {key: manager.instance} if not manager.symmetrical and {link.owner.key_in(row) for row in rows} == {key} else {}
    )


def _is_managers_end(end: End) -> bool:
    return (manager := _manager_for(end.column.model)) is not None and manager.source_field is end.column


def _require_visible(guard: WriteGuard, link: Link, rows: Sequence[Model], end: End, found: dict[Any, Model]) -> None:
    """A missing row is refused as a hidden one is, so that the answer does not tell them apart."""
    missing = {end.key_in(row) for row in rows} - {None} - found.keys()
    if has_policy(end.model) and (missing or _unseen(guard, found)):
        raise denial(guard.access.principal, "view", model=end.model)


def _stored_pairs(guard: WriteGuard, link: Link, owners: dict[Any, Model], using: str) -> set[tuple[Any, Any]]:
    """The links that the owners have, and show. Adding one of them again changes nothing."""
    shown = list(owners.keys() - _unseen(guard, owners, link.field.name))
    stored = link.owner.column.model._base_manager.using(using)
    rows = (row for batch in chunks(shown) for row in stored.filter(**{f"{link.owner.column.attname}__in": batch}))
    return {(link.owner.key_in(row), link.other.key_in(row)) for row in rows}


def _one_way(link: Link, pairs: set[tuple[Any, Any]]) -> set[tuple[Any, Any]]:
    """Without the mirror images that the manager of a symmetrical field writes beside its own instance's links."""
    manager = _manager_for(link.owner.column.model)
    if manager is None or not manager.symmetrical:
        return pairs
    own = base_field(link.owner.column).get_prep_value(manager.related_val[0])
    return {(own, other if owner == own else owner) for owner, other in pairs}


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
