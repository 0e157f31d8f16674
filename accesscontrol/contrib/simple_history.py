"""Gives django-simple-history's models policies that follow those of the models they track."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from django.apps import apps
from django.db.models import Model
from django.db.models.signals import pre_save

from accesscontrol import bypass
from accesscontrol.enforcement import scope
from accesscontrol.enforcement.reads import hidden_fields
from accesscontrol.engine import write_checks
from accesscontrol.engine.denial_messages import denial
from accesscontrol.policy.base import Policy, Versions
from accesscontrol.policy.registry import policies_changed, registry
from accesscontrol.policy.rules import may


class _Derived(Policy):
    # Said outright, for the system checks: the realm wall is that of the tracked model.
    realm = None


def _derived() -> Iterator[tuple[type[Model], dict[str, Any] | None]]:
    """Yield each historical model with the attributes of its policy, or None if what it tracks has no policy."""
    for tracked in apps.get_models():
        if not (manager := vars(tracked._meta).get("simple_history_manager_attribute")):
            continue
        history, policy = getattr(tracked, manager).model, registry.find(tracked)
        key = policy.model._meta.pk.name if policy else None
        yield history, {"_versions": Versions(tracked, key, ("history_type", "-"))} if key else None
        for field in tracked._meta.many_to_many:
            if (links := getattr(getattr(history, field.name, None), "model", None)) is not None:
                yield links, _for_links(history, field) if policy else None


def _for_links(history: type[Model], field: Any) -> dict[str, Any]:
    """A past link of a many-to-many field is as visible as its version, that field, and the row that it led to."""
    far_end = {"view": may("view", on=field.m2m_reverse_field_name())} if registry.find(field.related_model) else {}
    return {"_versions": Versions(history, "history", field=field.name), "require": far_end}


def _update_policies(sender: Any = None, **kwargs: Any) -> None:
    """Bring the derived policies up to date. One that the project has registered itself stays."""
    if (changed := registry.declared(sender)) is not None and changed._versions is not None:
        return
    for model, attributes in _derived():
        declared = registry.declared(model)
        if declared is not None and declared._versions is None:
            continue
        if attributes is None and declared is not None:
            registry.put(model, None)
        elif attributes and any(getattr(declared, name, None) != value for name, value in attributes.items()):
            registry.put(model, type(f"{model.__name__}Policy", (_Derived,), attributes))


def _instance(original: Callable[[Any], Model], version: Model) -> Model:
    """What is hidden in a version is hidden in its `instance` too, so that saving that keeps the stored values."""
    row = original(version)
    for name in hidden_fields.hidden_names(version) & vars(row).keys():
        hidden_fields.hide(row, name)
    return row


def _restore_hidden(instance: Model, using: str, **kwargs: Any) -> None:
    """A deleted row comes back with its hidden values, if the principal may give a new row those."""
    version = getattr(instance, "_history", None)
    if not isinstance(version, Model) or not (names := hidden_fields.hidden_names(version)):
        return
    names -= hidden_fields.blindly_assigned(instance)
    fields = [field for field in instance._meta.concrete_fields if field.attname in names]
    with bypass.Block(bypass.LIBRARY):
        if write_checks.stored_row_with_same_key(instance, using) is not None:
            return
        values = {field: getattr(version, field.attname) for field in fields}
    for field, value in values.items():
        setattr(instance, field.attname, value)
    if scope.is_enforcing():
        mine, given = scope.principal_access(), [each.name for each in fields if values[each] != each.get_default()]
        if refused := [name for name in given if not mine.can("add", instance, name)]:
            raise denial(mine.principal, "add", refused)


def connect() -> None:
    """Derive the policies now, and again whenever a policy changes."""
    for model, _attributes in _derived():
        if isinstance(found := vars(model).get("instance"), property) and found.fget is not None:
            tracked: Any = model
            tracked.instance = property(partial(_instance, found.fget))
            pre_save.connect(_restore_hidden, sender=tracked.instance_type)
    policies_changed.connect(_update_policies)
    _update_policies()
