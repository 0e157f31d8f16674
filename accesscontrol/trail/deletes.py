"""Writes audit events for what the ORM deletes, cascades included, in a few statements for each model.

Django sends `pre_delete` for every row before it deletes any, and `post_delete` for a model's rows once all have gone.
It sends nothing for many-to-many links, which go first. So between the last `pre_delete` and the first write, while all
is still there, the links are read, and every event is described and given its place (see `places`).
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

from django.apps import apps
from django.contrib.contenttypes.models import ContentType
from django.db import connections
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models import Model, Q
from django.db.models.signals import class_prepared, post_delete, pre_delete

from accesscontrol import internals
from accesscontrol.models import Assignment, Grant
from accesscontrol.models.records import content_type_id, primary_database, team_holder_keys
from accesscontrol.models.row_keys import KEY_COLUMNS, key_column, to_stored
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.trail import people, places, recording, row_names, stored_rows, teams
from accesscontrol.trail.event_json import kind_of
from accesscontrol.trail.places import Target
from accesscontrol.trail.stored_rows import Row


@dataclass
class _PendingDelete:
    """What has been gathered about one `delete()` call that is under way."""

    #: The rows of audited models that have not been described yet, by model and key.
    rows: dict[Any, dict[Any, Row]] = field(default_factory=lambda: defaultdict(dict))
    #: The keys, by model, of the rows to be deleted whose many-to-many links have not been read yet.
    links_unread: dict[Any, set[Any]] = field(default_factory=lambda: defaultdict(set))
    #: The described deletions, by audited model or through model, and then by key.
    changes: dict[Any, dict[Any, recording.Change]] = field(default_factory=lambda: defaultdict(dict))
    #: The keys of the rows to be deleted that may have records on them, until their places are read.
    unplaced: dict[BoundPolicy, set[Any]] = field(default_factory=lambda: defaultdict(set))
    #: All such rows, and what events need of those that do have records, or hold some.
    targets: set[Target] = field(default_factory=set)
    before: recording.BeforeDelete = field(default_factory=recording.BeforeDelete)
    #: The content types that are deleted too, so that no event may point to them.
    types: set[int] = field(default_factory=set)


# Keyed by the atomic block that Django opens for each delete, so that a nested or failed one leaves nothing to another.
_deletes: WeakKeyDictionary[Any, _PendingDelete] = WeakKeyDictionary()


def _begin(connection: BaseDatabaseWrapper, trail: str) -> _PendingDelete | None:
    """Return the delete that is under way on the connection, or None if the database `trail` keeps no events."""
    block = internals.innermost_block(connection)
    if block is None:
        return None
    if block not in _deletes and not recording.is_kept(trail):
        return None
    if _before_statement not in connection.execute_wrappers:
        # First in the list, because execute_wrapper() blocks remove the last one when they end.
        connection.execute_wrappers.insert(0, _before_statement)
    return _deletes.get(block) or _deletes.setdefault(block, _PendingDelete())


def is_from_django(using: str | None, arguments: Mapping[str, Any]) -> bool:
    """Whether Django sent a delete signal with these arguments. Soft deletes send them too, for a row that stays."""
    return using is not None and "origin" in arguments


def note_deleted_target(policy: BoundPolicy, key: Any, using: str) -> None:
    """Note that a row which may hold grants or assignments, or have some on it, is about to be deleted."""
    if (delete := _begin(connections[using], primary_database())) is not None:
        delete.unplaced[policy].add(key)


def state_before(using: str) -> recording.BeforeDelete:
    """Return what was read, before the delete that is under way, of the rows that records name."""
    delete = _current(connections[using])
    return recording.BeforeDelete() if delete is None else delete.before


def _before_delete(sender: Any, instance: Model, using: Any = None, **kwargs: Any) -> None:
    if not is_from_django(using, kwargs):
        return
    model, origin = sender._meta.concrete_model, kwargs["origin"]
    if not recording.is_kept(using) or (delete := _begin(connections[using], using)) is None:
        return
    if model is ContentType:
        delete.types.add(instance.pk)
    if model in stored_rows.KINDS and (origin is instance or instance.get_deferred_fields() - {"reach"}):
        # The caller's instance may be stale, edited or already deleted.
        stored_rows.begin_writing(using)
        delete.rows[model] |= stored_rows.read(model, using, [Q(pk=instance.pk)])
    elif model in stored_rows.KINDS:
        delete.rows[model][instance.pk] = stored_rows.row_of(instance)
    if model in _linked_models:
        delete.links_unread[model].add(instance.pk)


def _before_statement(execute: Callable[..., Any], sql: Any, params: Any, many: bool, context: dict[str, Any]) -> Any:
    """An execute wrapper that reads what is about to be deleted, before the delete's first write."""
    if _deletes and isinstance(sql, str) and sql.startswith(("DELETE", "UPDATE")):
        delete = _current(context["connection"])
        if delete is not None:
            _describe(delete, context["connection"].alias)
    return execute(sql, params, many, context)


def _current(connection: BaseDatabaseWrapper) -> _PendingDelete | None:
    block = internals.innermost_block(connection)
    return None if block is None else _deletes.get(block)


def _describe(delete: _PendingDelete, using: str) -> None:
    """Read and describe all the rows that `pre_delete` has been sent for since the last call."""
    if not (delete.unplaced or delete.links_unread or delete.rows):
        return
    unplaced, links_unread, rows = delete.unplaced, delete.links_unread, delete.rows
    delete.unplaced, delete.links_unread, delete.rows = defaultdict(set), defaultdict(set), defaultdict(dict)
    if recording.is_kept(using):
        stored_rows.begin_writing(using)
    if places.are_kept(primary_database()):
        for policy, keys in unplaced.items():
            delete.targets |= places.targets_of(policy, keys, primary_database())
        found = places.find([row for each in unplaced.items() for row in _with_records(*each)], primary_database())
        delete.before.places |= {row: place and place.without(row, delete.targets) for row, place in found.items()}
        delete.before.target_names |= row_names.of_targets(found, primary_database())
        _read_teams(delete, {team for each in unplaced.items() for team in _holding_records(*each)})
    for model, stored in rows.items():
        delete.changes[model].update(zip(stored, recording.changes(model, stored, {}, using), strict=True))
    _read_links(delete, links_unread, using)


def _with_records(policy: BoundPolicy, keys: Iterable[Any]) -> Iterable[Target]:
    """Yield the targets of those of these rows that have grants or assignments on them."""
    type_id, stored = content_type_id(policy.model), [to_stored(policy.key, key) for key in keys]
    for batch_filter in stored_rows.batch_filters(stored, key_column(policy.key)):
        grants, assignments = (
            stored_rows.untracked(model, primary_database())
            .filter(batch_filter, content_type_id=type_id)
            .values_list("content_type", *KEY_COLUMNS)
            for model in (Grant, Assignment)
        )
        yield from grants.union(assignments)


def _holding_records(policy: BoundPolicy, keys: Iterable[Any]) -> Iterable[teams.TeamId]:
    """Yield those of these rows that hold grants or assignments as teams."""
    holders = team_holder_keys(policy, (to_stored(policy.key, key) for key in keys))
    for batch_filter in stored_rows.batch_filters(holders, "holder_key"):
        grants, assignments = (
            stored_rows.untracked(model, primary_database()).filter(batch_filter).values_list("team_type", "team_key")
            for model in (Grant, Assignment)
        )
        yield from grants.union(assignments)


def _read_teams(delete: _PendingDelete, going: set[teams.TeamId]) -> None:
    delete.before.team_names |= teams.names(going, primary_database())
    for team, rows in people.tenants_of_teams(going, primary_database()).items():
        delete.before.team_tenants[team] = {places.forgotten(row) if row in delete.targets else row for row in rows}


def _read_links(delete: _PendingDelete, links_unread: dict[Any, set[Any]], using: str) -> None:
    for through in stored_rows.links():
        filters = [
            batch_filter
            for end in stored_rows.ends(through)
            for batch_filter in stored_rows.batch_filters(
                links_unread[end.related_model._meta.concrete_model], end.name + "__pk"
            )
        ]
        rows = stored_rows.read(through, using, filters)
        delete.changes[through].update(zip(rows, recording.changes(through, rows, {}, using), strict=True))


def _after_delete(sender: Any, using: Any = None, **kwargs: Any) -> None:
    if not is_from_django(using, kwargs) or (delete := _current(connections[using])) is None:
        return
    if sender._meta.concrete_model is ContentType:
        # Otherwise a later event would point to a deleted content type.
        ContentType.objects.clear_cache()
    _describe(delete, using)
    for model in (*stored_rows.links(), sender._meta.concrete_model):
        if found := delete.changes.pop(model, None):
            _write(delete, model, list(found.values()), using)


def _write(delete: _PendingDelete, model: type[Model], found: list[Any], using: str) -> None:
    states = [was._replace(place=was.place and was.place.without(was.target, delete.targets)) for was, _ in found]
    states = [was._replace(target=(None,) * 4) if was.target[0] in delete.types else was for was in states]
    recording.write(kind_of(model), [(was, None) for was in states], using)


#: The models at either end of an audited many-to-many field.
_linked_models: set[Any] = set()


def _listen(sender: type[Model], **kwargs: Any) -> None:
    if sender._meta.concrete_model in {*stored_rows.KINDS, *_linked_models, ContentType}:
        pre_delete.connect(_before_delete, sender=sender)
        post_delete.connect(_after_delete, sender=sender)


def connect() -> None:
    """Listen for deletes of the audited models, of the models that they link, and of content types."""
    _linked_models.update(
        end.related_model._meta.concrete_model for link in stored_rows.links() for end in stored_rows.ends(link)
    )
    for model in apps.get_models():
        _listen(model)
    class_prepared.connect(_listen)
