"""Small questions about a model's fields and relations that the guards share."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

from django.core.exceptions import ObjectDoesNotExist
from django.db.models import ForeignObject, ForeignObjectRel, ManyToManyField, Model

from accesscontrol import internals
from accesscontrol.policy.registry import registry


@lru_cache(maxsize=1024)
def attributes(model: type[Model]) -> dict[str, Any]:
    """Map attribute names to the model's fields and relations: also `pk`, `x_id`, `x_set` and `get_x_display`."""
    found: dict[str, Any] = {"pk": model._meta.pk}
    for field in model._meta.get_fields():
        if isinstance(field, ForeignObjectRel):
            found[field.get_accessor_name() or ""] = field
        else:
            names = [field.name, getattr(field, "attname", field.name), f"get_{field.name}_display"]
            found.update(dict.fromkeys(names, field))
    return found


def relation_at(model: type[Model], attribute: str) -> Any:
    """The relation whose row or rows the attribute gives. None for any other attribute, such as `owner_id`."""
    field = attributes(model).get(attribute)
    if field is None or not field.is_relation:
        return None
    return field if isinstance(field, ForeignObjectRel) or attribute == field.name else None


def is_many(relation: Any) -> bool:
    """Whether the relation leads to any number of rows, rather than to one."""
    return bool(relation.one_to_many or relation.many_to_many)


def takes_queryset(relation: Any) -> bool:
    """Whether the relation's prefetch can be given a queryset, as with Django's own kinds. Others may refuse."""
    field = relation.field if isinstance(relation, ForeignObjectRel) else relation
    return isinstance(field, ForeignObject | ManyToManyField)


def back_field(relation: Any) -> str | None:
    """For a reverse relation, the name of the related model's field that points back. Otherwise None.

    Showing `project.docs` gives away each document's `project`, so that field has to be visible too.
    """
    return relation.field.name if isinstance(relation, ForeignObjectRel) else None


def leads_to_children(relation: Any) -> bool:
    """Whether this is a reverse foreign key or one-to-one, so that the link is a column of the related rows."""
    return bool(back_field(relation)) and not relation.many_to_many


def has_policy(model: object) -> bool:
    """Whether this is a model class that a registered policy covers. Any other value gives False."""
    return isinstance(model, type) and issubclass(model, Model) and registry.find(model) is not None


def to_one(row: Model, attribute: str) -> Any:
    """The row that a to-one attribute gives, or None if there is none."""
    try:
        return internals.unwrap(getattr(row, attribute))
    except ObjectDoesNotExist:
        return None


def unique_sets(model: type[Model]) -> list[tuple[str, ...]]:
    """The names of each set of fields that no two rows share."""
    meta = model._meta
    together = [*meta.unique_together, *(constraint.fields for constraint in meta.total_unique_constraints)]
    return [*((field.name,) for field in meta.concrete_fields if field.unique), *map(tuple, together)]
