"""Gives django-simple-history's models policies that follow those of the models they track."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from django.apps import apps
from django.db.models import Model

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


def connect() -> None:
    """Derive the policies now, and again whenever a policy changes."""
    policies_changed.connect(_update_policies)
    _update_policies()
