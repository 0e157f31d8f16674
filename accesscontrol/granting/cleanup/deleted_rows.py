"""Deletes the grants and assignments on rows that are deleted, so that a reused key inherits nothing."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from django.apps import apps
from django.core.exceptions import ValidationError
from django.db import connections, router, transaction
from django.db.models import Model, QuerySet
from django.db.models.signals import class_prepared, post_delete, pre_delete

from accesscontrol.batching import chunks
from accesscontrol.exceptions import InvalidInput
from accesscontrol.granting import historical_models, storage
from accesscontrol.granting.cleanup import derived_columns
from accesscontrol.internals.migrations import is_historical, stored_columns
from accesscontrol.models import Assignment, AuditEvent, Grant
from accesscontrol.models.change_tracking import made_by
from accesscontrol.models.migrating import missing_columns, model_names
from accesscontrol.models.records import Record, content_type_id, migrated_database, primary
from accesscontrol.models.row_keys import from_stored, key_column, to_stored
from accesscontrol.models.trail import AuditScope
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.registry import policies_changed, registry
from accesscontrol.trail import deletes, places, recording
from accesscontrol.trail.places import Place, Target


@dataclass
class _Batch:
    """Django announces every row of a delete before it deletes any, and reports a model's rows after all have gone.

    So keys are gathered at the announcement, and the first report cleans up for the whole batch.
    """

    announced: set[Any] = field(default_factory=set)
    cleaned: set[Any] = field(default_factory=set)
    #: The delete that cleaned. One nested in it may be rolled back, and its clean-up with it.
    origin: int = 0


_batches: WeakKeyDictionary[Any, dict[str, _Batch]] = WeakKeyDictionary()


def _batch(sender: type[Model], using: str) -> _Batch:
    # By label, which keeps no historical class alive.
    return _batches.setdefault(connections[using], defaultdict(_Batch))[sender._meta.label]


def _policy_for(sender: type[Model]) -> BoundPolicy | None:
    """The policy, if there can be records on rows of exactly this model's table."""
    try:
        model = historical_models.current_model(sender)
    except InvalidInput:
        return None
    policy = None if model is None else registry.find(model)
    if model is None or policy is None or policy.targeted or issubclass(model, Record):
        return None
    return policy if model._meta.concrete_model is policy.model else None


def _announce(sender: type[Model], instance: Model, using: str, **kwargs: Any) -> None:
    batch = _batch(sender, using)
    batch.announced.add(instance.pk)
    batch.cleaned.clear()
    if not is_historical(sender) and (policy := _policy_for(sender)) is not None:
        deletes.announce_target(policy, instance.pk, using)


def _clean(sender: type[Model], instance: Model, using: str, origin: object = None, **kwargs: Any) -> None:
    batch, column = _batch(sender, using), sender._meta.pk
    key = to_stored(column, instance.pk)
    if key not in batch.cleaned or batch.origin != id(origin):
        # A listener outlives the policy that it was connected for.
        if (policy := _policy_for(sender)) is None:
            batch.announced.clear()
            return
        others = {to_stored(column, each) for each in batch.announced} - {key}
        batch.announced.clear()
        # An announced row may still be there: its delete failed, or is the one that set off this one.
        batch.cleaned, batch.origin = {key, *_missing(sender, others, using)}, id(origin)
        with historical_models.database_for(sender._base_manager.using(using)):
            _delete_records(sender, policy, batch.cleaned, using)
    batch.cleaned.discard(key)


def _delete_records(model: type[Model], policy: BoundPolicy, keys: Iterable[Any], using: str) -> None:
    """These rows of the model, by stored key, have been deleted from the database `using`."""
    if not missing_columns.has_table(Grant, primary()):
        return
    home = router.db_for_write(policy.model)
    if using not in (home, migrated_database.get()) and router.allow_migrate_model(home, policy.model):
        # Records name no database, so deleting a copy must leave the original's alone.
        present = not is_historical(model) or stored_columns(connections[home], model._meta.db_table)
        keys = _missing(model, keys, home) if present else ()
    keys = list(_converted(keys, model, policy) if is_historical(model) else keys)
    found, known = list(_records_on(policy, keys)), deletes.places_before(using)
    if using == primary():
        _forget(policy, keys, found, known, recording.author())
        return
    # No transaction spans two databases, so the records stay until the delete can no longer be undone.
    doomed = [each.filter(pk__in=pks) for each in found for pks in chunks(list(each.values_list("pk", flat=True)))]
    transaction.on_commit(partial(_forget, policy, keys, doomed, known, recording.author()), using)


def _converted(keys: Iterable[Any], model: type[Model], policy: BoundPolicy) -> Iterator[Any]:
    """A later migration may change the type of the key. No record names a key that does not fit today's."""
    for key in keys:
        with suppress(TypeError, ValueError, ValidationError):
            yield to_stored(policy.key, from_stored(model._meta.pk, key))


def _forget(
    policy: BoundPolicy, keys: list[Any], found: list[QuerySet[Any]], known: Mapping[Target, Place | None], user: Any
) -> None:
    with made_by(user), recording.remembering(known):
        storage.remove([(records, 0) for records in found])
    if recording.is_kept(primary()):
        places.close(policy, keys, primary())


def _missing(model: type[Model], keys: Iterable[Any], using: str) -> Iterator[Any]:
    column = model._meta.pk
    for batch in chunks(list(keys)):
        rows = model._base_manager.using(using).filter(pk__in=[from_stored(column, key) for key in batch])
        present = {to_stored(column, key) for key in rows.values_list("pk", flat=True)}
        yield from (key for key in batch if key not in present)


def _records_on(policy: BoundPolicy, keys: Iterable[Any]) -> Iterator[QuerySet[Any]]:
    for batch in chunks(list(keys)):
        lookups = {"content_type_id": content_type_id(policy.model), f"{key_column(policy.key)}__in": batch}
        yield from (model.objects.using(primary()).filter(**lookups) for model in (Grant, Assignment))


def _named_keys(policy: BoundPolicy, sources: Iterable[QuerySet[Any]]) -> set[Any]:
    """The stored keys of the policy's rows that these records or events name."""
    column, kind = key_column(policy.key), content_type_id(policy.model)
    named = (each.using(primary()).filter(content_type_id=kind, **{f"{column}__isnull": False}) for each in sources)
    return {key for each in named for key in each.values_list(column, flat=True).distinct()}


def _gone(policy: BoundPolicy, *sources: QuerySet[Any]) -> Iterator[Any]:
    return _missing(policy.model, _named_keys(policy, sources), router.db_for_write(policy.model))


def orphans() -> Iterator[tuple[BoundPolicy, QuerySet[Any]]]:
    """The grants and assignments on rows that no longer exist."""
    for policy in registry:
        for records in _records_on(policy, _gone(policy, Grant.objects.all(), Assignment.objects.all())):
            yield policy, records


def _events() -> list[QuerySet[Any]]:
    kept = places.are_kept(primary())
    return [AuditEvent.objects.filter(target_deleted=False), AuditScope.objects.all()] if kept else []


def close_events() -> None:
    """Part the events about rows that no longer exist from any row that takes their key."""
    for policy in registry:
        places.close(policy, _gone(policy, *_events()), primary())


def _listen(sender: type[Model], **kwargs: Any) -> None:
    # Only to these models, since a listener takes away Django's fast delete.
    if not is_historical(sender):
        if _policy_for(sender) is not None:
            pre_delete.connect(_announce, sender=sender)
            post_delete.connect(_clean, sender=sender)
        return
    name = model_names.name_of(sender)
    model = apps.all_models.get(name[0], {}).get(name[1])
    # One that the code lacks may have been renamed, which takes too long to find out for each class.
    unknown = name in _renamed or (model is None and not sender._meta.auto_created)
    if unknown or (model is not None and _policy_for(model) is not None):
        derived_columns.listen_while_alive(sender, pre_delete, _announce)
        derived_columns.listen_while_alive(sender, post_delete, _clean)


#: The names that a migration renames, although today's code has a model without a policy by that name.
_renamed: set[model_names.Name] = set()


def before_migrate(using: str, plan: Any = None, **kwargs: Any) -> None:
    steps = [step for each in model_names.history(using).steps.values() for step in each] if plan else []
    names = {step.old for step in steps if step.old and step.new}
    _renamed.update(names & {model_names.name_of(each) for each in apps.get_models() if _policy_for(each) is None})
    for model in kwargs["apps"].get_models() if plan else ():
        if model_names.name_of(model) in _renamed:
            _listen(model)


def _listen_to_all(**kwargs: Any) -> None:
    for model in apps.get_models(include_auto_created=True):
        _listen(model)


def connect() -> None:
    _listen_to_all()
    policies_changed.connect(_listen_to_all)
    class_prepared.connect(_listen)
