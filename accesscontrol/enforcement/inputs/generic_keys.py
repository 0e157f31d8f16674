"""Checks the rows that input names by a generic foreign key, which no choice field and no constraint looks at."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from django.contrib.contenttypes.fields import GenericForeignKey
from django.contrib.contenttypes.models import ContentType
from django.core.exceptions import ValidationError
from django.db import DataError
from django.db.models import Model

from accesscontrol.enforcement.model_fields import attributes, has_policy
from accesscontrol.enforcement.reads.visibility import viewable
from accesscontrol.engine.access import Access

#: What looking a row up raises for a key that no row could have.
MALFORMED = (ValidationError, TypeError, ValueError, OverflowError, DataError)


def unknown_targets(
    access: Access, model: type[Model], row: Model | None, values: Mapping[str, Any]
) -> Iterator[tuple[str, Any]]:
    """Yield (name in `values`, key) for each generic foreign key that `values` would point at a hidden or missing row.

    `values` are validated, by attribute. `row` has the half of a key that they lack. A key that it has already passes,
    and so does one to a model without a policy.
    """
    for relation in model._meta.private_fields:
        if not isinstance(relation, GenericForeignKey):
            continue
        type_field = attributes(model)[relation.ct_field]
        names = [relation.name, relation.fk_field, type_field.name, type_field.attname]
        if (sent := next((name for name in names if name in values), None)) is None:
            continue
        type_id, key = before = getattr(row, type_field.attname, None), getattr(row, relation.fk_field, None)
        if isinstance(target := values.get(relation.name), Model):
            kind = ContentType.objects.get_for_model(target, for_concrete_model=relation.for_concrete_model)
            type_id, key = kind.pk, target.pk
        else:
            chosen = values.get(type_field.name, values.get(type_field.attname, type_id))
            type_id, key = getattr(chosen, "pk", chosen), values.get(relation.fk_field, key)
        is_new = list(map(str, (type_id, key))) != list(map(str, before))
        if is_new and type_id is not None and key not in (None, "") and not _may_name(access, type_id, key):
            yield sent, key


def _may_name(access: Access, type_id: Any, key: Any) -> bool:
    try:
        model: Any = ContentType.objects.get_for_id(type_id).model_class()
        rows = model._base_manager.filter(pk=key) if has_policy(model) else None
        return rows is None or bool(viewable(access, rows).exists())
    except (ContentType.DoesNotExist, *MALFORMED):
        return False
