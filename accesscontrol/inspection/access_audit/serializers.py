"""What a serializer would show or accept that a policy covers."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from django.db.models import Field
from rest_framework import relations, serializers

from accesscontrol.enforcement.relations import attributes, has_policy, relation_at
from accesscontrol.inspection.access_audit.findings import NOTE, UNGUARDED, Finding, dotted
from accesscontrol.policy.registry import registry
from accesscontrol.rest.field_sources import item_of, label_path, model_of, shows_key_only, source_path


def inspect_serializer(serializer: Any, model: Any, url: str, guarded: bool) -> Iterator[Finding]:
    fields = list(_fields(serializer, model_of(serializer) or model, "", ()))
    if guarded:
        found = {NOTE: [f"{name} offers every {open_}, which has no policy" for name, _, open_ in fields if open_]}
    else:
        found = {UNGUARDED: [f"{name} exposes {covered}" for name, covered, _ in fields if covered]}
    for status, details in found.items():
        if details:
            yield Finding(
                status, "serializer", dotted(serializer), url, model._meta.label if model else "", "; ".join(details)
            )


def _fields(serializer: Any, model: Any, prefix: str, above: tuple[type, ...]) -> Iterator[tuple[str, str, str]]:
    """Each field's name, what it reaches that a policy covers, and the model without one that it chooses from."""
    if not isinstance(serializer, serializers.Serializer) or above.count(type(serializer)) > 1:
        return
    for name, field in serializer.fields.items():
        item, reached, covered = item_of(field), model, ""
        for attribute in source_path(field) + label_path(field) if model else ():
            column, policy = attributes(reached).get(attribute), registry.find(reached)
            if policy is not None and isinstance(column, Field) and policy.protects(column):
                covered = f"the protected field {policy.label}.{column.name}"
            if (reached := getattr(relation_at(reached, attribute), "related_model", None)) is None:
                break
            if has_policy(reached) and not (shows_key_only(field) and field.read_only):
                covered = covered or f"rows of {reached._meta.label}"
        chosen = (
            getattr(getattr(item, "queryset", None), "model", None)
            if isinstance(item, relations.RelatedField)
            else None
        )
        if has_policy(other := chosen or model_of(item)) and field.source != "*":
            covered = covered or f"rows of {other._meta.label}"
        listed = chosen is not None and item.style.get("base_template") != "input.html"
        yield prefix + name, covered, chosen._meta.label if chosen and listed and not has_policy(chosen) else ""
        yield from _fields(item, model_of(item) or reached, f"{prefix}{name}.", (*above, type(serializer)))
