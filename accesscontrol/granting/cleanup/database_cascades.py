"""Deletes the records on rows that go by `on_delete=DB_CASCADE`, for which Django sends no signal."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

from django.apps import apps
from django.db import connections, models
from django.db.models import Model, QuerySet
from django.db.models.signals import post_delete, pre_delete

from accesscontrol import internals
from accesscontrol.batching import chunks
from accesscontrol.granting.cleanup import deleted_rows
from accesscontrol.policy.registry import policies_changed, registry
from accesscontrol.trail import deletes

#: By the model that they point to, the cascading foreign keys that lead on to a model with a policy.
_cascades: dict[Any, list[Any]] = {}


@dataclass
class _Delete:
    """The keys, by model, of the rows whose cascades have been followed, and of those that cascades reached."""

    followed: dict[Any, set[Any]] = field(default_factory=lambda: defaultdict(set))
    reached: dict[Any, set[Any]] = field(default_factory=lambda: defaultdict(set))


# Keyed by the atomic block that Django opens for each delete, so that a failed one leaves nothing to another.
_deletes: WeakKeyDictionary[Any, _Delete] = WeakKeyDictionary()


def _before_delete(sender: type[Model], instance: Model, using: str, **kwargs: Any) -> None:
    if not deletes.is_from_django(using, kwargs):
        return
    delete = _deletes.setdefault(internals.innermost_block(connections[using]), _Delete())
    model, origin, keys = sender._meta.concrete_model, kwargs["origin"], {instance.pk}
    if model not in delete.followed and isinstance(origin, QuerySet) and origin.model is sender:
        # All the rows of a bulk delete at once, rather than with queries for each.
        keys.update(origin.using(using).values_list("pk", flat=True))
    queue = [(model, keys)]
    for model, keys in queue:
        new = keys - delete.followed[model]
        delete.followed[model] |= new
        for link in _cascades.get(model, ()) if new else ():
            rows = QuerySet[Any](link.model, using=using).order_by().values_list("pk", flat=True)
            found = {key for batch in chunks(list(new)) for key in rows.filter(**{f"{link.name}__pk__in": batch})}
            queue.append((link.model, found))
            if (policy := deleted_rows.policy_for(link.model)) is not None:
                delete.reached[link.model] |= found
                for key in found:
                    deletes.note_deleted_target(policy, key, using)


def _after_delete(using: str, **kwargs: Any) -> None:
    if not deletes.is_from_django(using, kwargs):
        return
    delete = _deletes.get(internals.innermost_block(connections[using]))
    for model, keys in delete.reached.items() if delete else ():
        # What is still there goes with a model that is deleted later.
        keys.difference_update(deleted_rows.clean_up_missing(model, keys, using))


def _listen_to_all(**kwargs: Any) -> None:
    cascade, found = getattr(models, "DB_CASCADE", None), defaultdict(list)
    queue: list[Any] = [policy.model for policy in registry] if cascade else []
    for model in queue:
        for link in model._meta.local_concrete_fields:
            if link.is_relation and link.remote_field.on_delete is cascade:
                above = link.related_model._meta.concrete_model
                found[above].append(link)
                queue += [] if above in queue else [above]
    _cascades.update(found)
    for model in apps.get_models() if found else ():
        if model._meta.concrete_model in found:
            pre_delete.connect(_before_delete, sender=model)
            post_delete.connect(_after_delete, sender=model)


def connect() -> None:
    """Listen for deletes on every model from which the database cascades to one with a policy."""
    _listen_to_all()
    policies_changed.connect(_listen_to_all)
