"""Lists what an ordinary condition on a model can test: each field, its comparisons, and the values that it takes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

from django.contrib.auth import get_user_model
from django.db import models
from django.utils.text import capfirst
from django.utils.translation import gettext as _

from accesscontrol.engine.access import Access
from accesscontrol.exceptions import ConfigurationError
from accesscontrol.managing import offers
from accesscontrol.policy import words
from accesscontrol.policy.bound import BoundPolicy, own_fields
from accesscontrol.policy.lookups.choice_labels import choices_of
from accesscontrol.policy.lookups.paths import Field, base_field, lookup_path
from accesscontrol.policy.lookups.stored_conditions import ME, NOW
from accesscontrol.policy.lookups.values import named_key

_ORDERED = ("exact", "gt", "gte", "lt", "lte")
_LOOKUPS = {
    "choice": ("exact", "in"),
    "boolean": ("exact",),
    "user": ("exact",),
    "related": ("exact",),
    "number": _ORDERED,
    "date": _ORDERED,
    "datetime": ("gt", "lt"),
    "text": ("exact", "icontains", "istartswith", "iendswith"),
}
_KINDS: list[tuple[Any, str]] = [
    (models.BooleanField, "boolean"),
    (models.IntegerField | models.DecimalField | models.FloatField, "number"),
    (models.DateTimeField, "datetime"),
    (models.DateField, "date"),
    (models.CharField | models.TextField, "text"),
]


class Comparison(NamedTuple):
    """One way to test a field. If `value` is not None, the lookup always has that value."""

    label: str
    lookup: str
    value: Any = None


@dataclass(frozen=True)
class ConditionField:
    """One field that a condition can test."""

    #: Its path, as in a lookup.
    name: str
    label: str
    #: A key of `_LOOKUPS`. A "user" can also be compared with `me`.
    kind: str
    comparisons: dict[str, Comparison]
    choices: list[tuple[Any, str]]
    field: Any


def fields_for(viewer: Access, policy: BoundPolicy) -> list[ConditionField]:
    """The model's own fields, but for those that the viewer may never read, and those that `condition_paths` open."""
    names = [field.name for field in own_fields(policy.model)]
    names = [it for it in names if it not in policy.protected or offers.held_somewhere(viewer, policy, ["view"], it)]
    for declared in policy.declared.condition_paths:
        try:
            last = lookup_path(policy.model, declared).named[-1]
        except ConfigurationError:
            continue
        names += [
            declared,
            *(f"{declared}__{it.name}" for it in (own_fields(last.related_model) if last.is_relation else ())),
        ]
    return [found for name in dict.fromkeys(names) if (found := _describe(policy, name)) is not None]


def _describe(policy: BoundPolicy, name: str) -> ConditionField | None:
    path = lookup_path(policy.model, name)
    last = path.named[-1]
    if last.name == "password" or last.auto_created or path.opaque or (kind := _kind(last)) is None:
        return None
    if last.is_relation and (named := named_key(path)) is not None and not named[1].primary_key:
        return None
    texts = words.COMPARISONS | words.IN_TIME if kind in ("date", "datetime") else words.COMPARISONS
    comparisons = {lookup: Comparison(str(texts[lookup]), lookup) for lookup in _LOOKUPS[kind]}
    if last.null or last.many_to_many:
        comparisons["empty"] = Comparison(_("is empty"), "isnull", True)
        comparisons["filled"] = Comparison(_("is not empty"), "isnull", False)
    if kind in ("date", "datetime"):
        comparisons["past"] = Comparison(_("is in the past"), "lt", {NOW: 0})
        comparisons["future"] = Comparison(_("is in the future"), "gt", {NOW: 0})
    choices = [(True, _("Yes")), (False, _("No"))] if kind == "boolean" else choices_of(last)
    label = capfirst(": ".join(map(words.field_name, path.named)))
    return ConditionField(name, str(label), kind, comparisons, choices, last)


def _kind(field: Field) -> str | None:
    if field.is_relation:
        return "user" if issubclass(get_user_model(), field.related_model or models.Model) else "related"
    if choices_of(field):
        return "choice"
    return next((kind for classes, kind in _KINDS if isinstance(base_field(field), classes)), None)


def values_of(field: ConditionField) -> list[tuple[Any, str]]:
    """Each value that is offered for the field by name, as JSON, with its label."""
    if field.kind == "user":
        return [({ME: []}, _("the user themselves"))]
    return [(key if isinstance(key, int | str) else str(key), label) for key, label in field.choices]
