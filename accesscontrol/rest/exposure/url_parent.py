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
    Of several parents in the URL, it is the last.
    """
    view, policy = operation.view, registry.find(model)
    if policy is None or not policy.parents:
        if getattr(view, "parent_url_kwarg", None):
            raise ConfigurationError(f"{type(view).__name__} has a parent_url_kwarg, but its policy no parent.")
        return None
    field, found = getattr(view, "parent_lookup_field", "pk"), dict[str, list[Parent]]()
    for hop in policy.parents:
        fields = _arguments_for(operation, hop, field)
        if (kwarg := next((each for each in fields if each in view.kwargs), None)) is not None:
            found.setdefault(kwarg, []).append(Parent(hop, fields[kwarg], view.kwargs[kwarg]))
    if (last := next((each for each in reversed(view.kwargs) if each in found), None)) is None:
        return None
    meant = [each for each in found[last] if len(found[last]) == 1 or last in _named_after(each.hop, field)]
    if len(meant) != 1:
        names = " or ".join(f"{each.hop.local.name}_pk" for each in found[last])
        raise ConfigurationError(
            f"{policy.label} has several parents, and the URL argument {last!r} of {type(view).__name__} does not say "
            f"which it holds. Call it {names}."
        )
    return meant[0]


def _arguments_for(operation: Operation, hop: Hop, field: str) -> dict[str, str]:
    """The URL arguments that may hold this parent, the likeliest first, each with the field that it holds."""
    if hasattr(operation.view, "parent_url_kwarg"):
        return {operation.view.parent_url_kwarg: field}
    name = hop.local.name
    fields = {f"{name}_pk": "pk", f"{name}_id": "pk", "parent_pk": "pk"} | _named_after(hop, field)
    # A row that does not exist yet has no key, so this is its parent's.
    return fields | {"pk": "pk"} if operation.name == "create" else fields


def _named_after(hop: Hop, field: str) -> dict[str, str]:
    """Those of the arguments that have the name of the relation in theirs."""
    name = hop.local.name
    fields = {f"{name}_pk": "pk", f"{name}_id": "pk", name: field, f"parent_lookup_{name}": field}
    for each in hop.model._meta.concrete_fields:
        fields.setdefault(f"{name}_{each.name}", each.name)
    return fields
