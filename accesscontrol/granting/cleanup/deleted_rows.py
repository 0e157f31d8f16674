"""Deletes the records on deleted rows, and those that deleted teams held, so that a reused key inherits nothing."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from django.apps import apps
from django.core.exceptions import ValidationError
from django.db import connections, router, transaction
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.migrations import Migration
from django.db.models import Model, QuerySet
from django.db.models.signals import class_prepared, post_delete, pre_delete

from accesscontrol.batching import chunks
from accesscontrol.exceptions import InvalidInput
from accesscontrol.granting import historical_models, storage
from accesscontrol.granting.cleanup import deleted_tenants, derived_columns
from accesscontrol.internals.migrations import is_historical, stored_columns
from accesscontrol.models import Assignment, AuditEvent, Grant
from accesscontrol.models.change_tracking import made_by
from accesscontrol.models.migrating import missing_columns, model_names
from accesscontrol.models.records import Record, content_type_id, migrated_database, primary_database, team_holder_keys
from accesscontrol.models.row_keys import from_stored, key_column, to_stored
from accesscontrol.models.trail import AuditScope
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.registry import policies_changed, registry
from accesscontrol.trail import deletes, places, recording


@dataclass
class _Batch:
    """The keys of one model's rows in a delete, gathered so that their records are removed together.

    Django sends `pre_delete` for every row before it deletes any, and `post_delete` for a model's rows after all have
    gone. So keys are gathered at `pre_delete`, and the first `post_delete` cleans up for the whole batch.
    """

    pending: set[Any] = field(default_factory=set)
    cleaned: set[Any] = field(default_factory=set)
    #: The `id()` of the origin of the delete that cleaned up. A nested delete may be rolled back, with its clean-up.
    origin: int = 0


_batches: WeakKeyDictionary[BaseDatabaseWrapper, dict[str, _Batch]] = WeakKeyDictionary()


def _batch(sender: type[Model], using: str) -> _Batch:
    # By label, which keeps no historical class alive.
    return _batches.setdefault(connections[using], defaultdict(_Batch))[sender._meta.label]


def policy_for(sender: type[Model]) -> BoundPolicy | None:
    """Return the policy, if there can be records on rows of exactly this model's table."""
    try:
        model = historical_models.current_model(sender)
    except InvalidInput:
        return None
    policy = None if model is None else registry.find(model)
    if model is None or policy is None:
        return None
    allows_row_grants = not (policy.has_target or issubclass(model, Record))
    return policy if allows_row_grants and model._meta.concrete_model is policy.model else None


def _before_delete(sender: type[Model], instance: Model, using: Any = None, **kwargs: Any) -> None:
    if not deletes.is_from_django(using, kwargs):
        return
    batch = _batch(sender, using)
    batch.pending.add(instance.pk)
    batch.cleaned.clear()
    if not is_historical(sender) and (policy := policy_for(sender)) is not None:
        deletes.note_deleted_target(policy, instance.pk, using)


def _after_delete(sender: type[Model], instance: Model, using: Any = None, **kwargs: Any) -> None:
    if not deletes.is_from_django(using, kwargs):
        clean_up_missing(sender, {instance.pk} - {None}, using or router.db_for_write(sender, instance=instance))
        return
    batch, column, origin = _batch(sender, using), sender._meta.pk, kwargs["origin"]
    key = to_stored(column, instance.pk)
    if key not in batch.cleaned or batch.origin != id(origin):
        # A receiver outlives the policy that it was connected for.
        if (policy := policy_for(sender)) is None:
            batch.pending.clear()
            return
        others = {to_stored(column, each) for each in batch.pending} - {key}
        batch.pending.clear()
        # A pending row may still exist: its delete failed, or is the outer delete that caused this one.
        batch.cleaned, batch.origin = {key, *_missing_keys(sender, others, using)}, id(origin)
        with historical_models.database_for(sender._base_manager.using(using)):
            _delete_records(sender, policy, batch.cleaned, using)
    batch.cleaned.discard(key)


def clean_up_missing(model: type[Model], keys: Iterable[Any], using: str) -> list[Any]:
    """Delete the records on those of the rows that are gone, and return their primary keys."""
    stored, policy = {to_stored(model._meta.pk, key): key for key in keys}, policy_for(model)
    missing = list(_missing_keys(model, stored, using))
    if missing and policy is not None:
        _delete_records(model, policy, missing, using)
    return [stored[key] for key in missing]


def _delete_records(model: type[Model], policy: BoundPolicy, keys: Iterable[Any], using: str) -> None:
    """Delete the records that name the rows with these stored keys, which are gone from the database `using`."""
    if not missing_columns.has_table(Grant, primary_database()):
        return
    home = router.db_for_write(policy.model)
    if using not in (home, migrated_database.get()) and router.allow_migrate_model(home, policy.model):
        # Records name no database, so deleting a copy of a row must leave the records on the original alone.
        present = not is_historical(model) or stored_columns(connections[home], model._meta.db_table)
        keys = _missing_keys(model, keys, home) if present else ()
    keys = list(_as_current_keys(keys, model, policy) if is_historical(model) else keys)
    found, before = [*_records_on(policy, keys), *_records_held_by(policy, keys)], deletes.state_before(using)
    if using == primary_database():
        _remove_and_mark_events(policy, keys, found, before, recording.author())
        return
    # No transaction spans two databases, so the records stay until the delete can no longer be undone.
    to_delete = [each.filter(pk__in=pks) for each in found for pks in chunks(list(each.values_list("pk", flat=True)))]
    transaction.on_commit(partial(_remove_and_mark_events, policy, keys, to_delete, before, recording.author()), using)


def _as_current_keys(keys: Iterable[Any], model: type[Model], policy: BoundPolicy) -> Iterator[Any]:
    """Convert a historical model's keys to the current key type, which a later migration may have changed.

    A key that does not fit the current type is skipped, since no record can name it.
    """
    for key in keys:
        with suppress(TypeError, ValueError, ValidationError):
            yield to_stored(policy.key, from_stored(model._meta.pk, key))


def _remove_and_mark_events(
    policy: BoundPolicy,
    keys: list[Any],
    found: list[QuerySet[Model]],
    before: recording.BeforeDelete,
    user: Any,
) -> None:
    """Delete the records in `user`'s name, and mark the audit events about these rows as about deleted rows."""
    with made_by(user), recording.remembering(before):
        storage.remove([(records, 0) for records in found])
        deleted_tenants.clean_up(policy, keys)
    if recording.is_kept(primary_database()):
        places.mark_deleted(policy, keys, primary_database())


def _missing_keys(model: type[Model], keys: Iterable[Any], using: str) -> Iterator[Any]:
    """Yield those of the stored keys that no row of the model has."""
    column = model._meta.pk
    for batch in chunks(list(keys)):
        # Not the base manager, which may leave out rows that are only marked as deleted.
        rows = QuerySet[Any](model, using=using).filter(pk__in=[from_stored(column, key) for key in batch])
        present = {to_stored(column, key) for key in rows.values_list("pk", flat=True)}
        yield from (key for key in batch if key not in present)


def _records_on(policy: BoundPolicy, keys: Iterable[Any]) -> Iterator[QuerySet[Model]]:
    for batch in chunks(list(keys)):
        lookups = {"content_type_id": content_type_id(policy.model), f"{key_column(policy.key)}__in": batch}
        yield from (model.objects.using(primary_database()).filter(**lookups) for model in (Grant, Assignment))


def _records_held_by(policy: BoundPolicy, keys: Iterable[Any]) -> Iterator[QuerySet[Model]]:
    for batch in chunks(team_holder_keys(policy, keys)):
        yield from (each.objects.using(primary_database()).filter(holder_key__in=batch) for each in (Grant, Assignment))


def _named_keys(policy: BoundPolicy, sources: Iterable[QuerySet[Model]]) -> set[Any]:
    """Return the stored keys of the policy's rows that these records or events name."""
    column, type_id = key_column(policy.key), content_type_id(policy.model)
    named = (
        each.using(primary_database()).filter(content_type_id=type_id, **{f"{column}__isnull": False})
        for each in sources
    )
    return {key for each in named for key in each.values_list(column, flat=True).distinct()}


def _deleted_keys(policy: BoundPolicy, *sources: QuerySet[Model]) -> Iterator[Any]:
    return _missing_keys(policy.model, _named_keys(policy, sources), router.db_for_write(policy.model))


def orphans() -> Iterator[tuple[BoundPolicy, QuerySet[Model]]]:
    """Yield the grants and assignments on rows that no longer exist, as querysets with the rows' policy."""
    for policy in registry:
        for records in _records_on(policy, _deleted_keys(policy, Grant.objects.all(), Assignment.objects.all())):
            yield policy, records


def _trail_rows() -> list[QuerySet[Model]]:
    kept = places.are_kept(primary_database())
    return [AuditEvent.objects.filter(target_deleted=False), AuditScope.objects.all()] if kept else []


def mark_events_of_deleted_rows() -> None:
    """Mark the audit events about rows that no longer exist, so that a row that reuses a key does not inherit them."""
    for policy in registry:
        places.mark_deleted(policy, _deleted_keys(policy, *_trail_rows()), primary_database())


def _listen(sender: type[Model], **kwargs: Any) -> None:
    # Only to these models, since a receiver disables Django's fast delete.
    if not is_historical(sender):
        if policy_for(sender) is not None:
            pre_delete.connect(_before_delete, sender=sender)
            post_delete.connect(_after_delete, sender=sender)
        return
    app_label, model_name = name = model_names.name_of(sender)
    model = apps.all_models.get(app_label, {}).get(model_name)
    # A model that the code lacks may have been renamed, which takes too long to find out for each class.
    missing_from_code = model is None and not sender._meta.auto_created
    maybe_renamed = name in _renamed or missing_from_code
    if maybe_renamed or (model is not None and policy_for(model) is not None):
        derived_columns.listen_while_alive(sender, pre_delete, _before_delete)
        derived_columns.listen_while_alive(sender, post_delete, _after_delete)


#: The names that a migration renames, although the current code has a model without a policy by that name.
_renamed: set[model_names.Name] = set()


def before_migrate(using: str, plan: Sequence[tuple[Migration, bool]] | None = None, **kwargs: Any) -> None:
    """The `pre_migrate` receiver: also listen for deletes on the historical models that migrations rename."""
    steps = [step for each in model_names.history(using).steps.values() for step in each] if plan else []
    names = {step.old for step in steps if step.old and step.new}
    _renamed.update(names & {model_names.name_of(each) for each in apps.get_models() if policy_for(each) is None})
    for model in kwargs["apps"].get_models() if plan else ():
        if model_names.name_of(model) in _renamed:
            _listen(model)


def _listen_to_all(sender: type = Model, **kwargs: Any) -> None:
    """Listen on a model whose policy has changed, and on its proxies and children."""
    for model in apps.get_models(include_auto_created=True):
        if issubclass(model, sender):
            _listen(model)


def connect() -> None:
    """Listen for deletes on every model that can have records on its rows, now or later."""
    _listen_to_all()
    policies_changed.connect(_listen_to_all)
    class_prepared.connect(_listen)
