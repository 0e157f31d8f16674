"""Finds the parent row that a nested URL, such as `projects/7/docs/`, names."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from django.core.exceptions import ValidationError
from django.db import DataError
from django.db.models import Model

from accesscontrol.exceptions import ConfigurationError
from accesscontrol.policy.lookups.paths import Hop
from accesscontrol.policy.registry import registry
from accesscontrol.rest.operations import Operation


@dataclass(frozen=True)
class Parent:
    """A parent as a URL names it: the row at the end of the relation `hop` whose `field` has this `value`."""

    hop: Hop
    field: str
    value: Any

    def matching_keys(self) -> list[Any]:
        """The primary keys that the URL may mean. There can be several, since a slug can repeat from realm to realm."""
        if self.field == "pk":
            return [self.value]
        try:
            return list(self.hop.model._base_manager.filter(**{self.field: self.value}).values_list("pk", flat=True))
        except (ValidationError, ValueError, OverflowError, DataError):
            return []

    def key_in(self, values: Mapping[str, Any]) -> Any:
        """The key of the parent that these values would give a child, if they give one."""
        link: Any = self.hop.local
        if link.attname not in values:
            return getattr(values.get(link.name), "pk", None)
        value, target = values[link.attname], link.target_field
        if value is None or target.primary_key:
            return value
        return next(iter(Parent(self.hop, target.name, value).matching_keys()), None)


def parent_of(operation: Operation, model: type[Model]) -> Parent | None:
    """The parent that the request's URL names, or None.

    It goes by the view's `parent_url_kwarg` and `parent_lookup_field`, or else by the names that nested routers use.
    """
    view, policy = operation.view, registry.find(model)
    declared = getattr(view, "parent_url_kwarg", None)
    if policy is None or policy.parent is None:
        if declared:
            raise ConfigurationError(f"{type(view).__name__} has a parent_url_kwarg, but its policy no parent.")
        return None
    hop, field = policy.parent, getattr(view, "parent_lookup_field", "pk")
    name = hop.local.name
    if hasattr(view, "parent_url_kwarg"):
        fields = {declared: field}
    else:
        fields = {f"{name}_pk": "pk", f"{name}_id": "pk", "parent_pk": "pk"}
        fields |= {name: field, f"parent_lookup_{name}": field}
        for each in hop.model._meta.concrete_fields:
            fields.setdefault(f"{name}_{each.name}", each.name)
        if operation.name == "create":
            # A row that does not exist yet has no key, so this is its parent's.
            fields["pk"] = "pk"
    return next((Parent(hop, by, view.kwargs[kwarg]) for kwarg, by in fields.items() if kwarg in view.kwargs), None)
