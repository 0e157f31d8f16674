"""Reports the fields of a DRF serializer that show or accept data which a policy covers."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

from django.db.models import Field, Model
from rest_framework import relations, serializers

from accesscontrol.enforcement.model_fields import attributes, has_policy, relation_at
from accesscontrol.inspection.access_audit.findings import NOTE, UNGUARDED, Finding, dotted
from accesscontrol.policy.registry import registry
from accesscontrol.rest.field_sources import item_of, label_path, model_of, shows_key_only, source_path


class _FieldReport(NamedTuple):
    #: The field's name, dotted if it is nested.
    name: str
    #: What it reaches that a policy covers, in words, or "".
    exposes: str
    #: The label of the model with no policy whose rows it lists as choices, or "".
    offers: str


def inspect_serializer(
    serializer: serializers.BaseSerializer[Any], model: type[Model] | None, url: str, guarded: bool
) -> Iterator[Finding]:
    """At most one finding for a view's serializer. `guarded` says whether the view is guarded.

    In an unguarded view, a field that exposes what a policy covers is a failure. In a guarded one, a field that offers
    every row of a model with no policy gets a note.
    """
    fields = list(_fields(serializer, model_of(serializer) or model, "", ()))
    if guarded:
        found = {
            NOTE: [f"{each.name} offers every {each.offers}, which has no policy" for each in fields if each.offers]
        }
    else:
        found = {UNGUARDED: [f"{each.name} exposes {each.exposes}" for each in fields if each.exposes]}
    for status, details in found.items():
        if details:
            label = model._meta.label if model else ""
            yield Finding(status, "serializer", dotted(serializer), url, label, "; ".join(details), stands=guarded)


def _fields(serializer: Any, model: Any, prefix: str, above: tuple[type, ...]) -> Iterator[_FieldReport]:
    """A report on each field, nested ones included. `above` has the enclosing serializers, to end a recursion."""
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
        offers = chosen._meta.label if chosen and listed and not has_policy(chosen) else ""
        yield _FieldReport(prefix + name, covered, offers)
        yield from _fields(item, model_of(item) or reached, f"{prefix}{name}.", (*above, type(serializer)))
