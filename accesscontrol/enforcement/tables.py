"""Which tables enforcement has to look at: those of models with a policy, and many-to-many tables that lead to one."""

from __future__ import annotations

from functools import cache
from typing import Any, NamedTuple, cast

from django.apps import apps
from django.contrib.contenttypes.fields import GenericForeignKey
from django.contrib.contenttypes.models import ContentType
from django.db.models import DO_NOTHING, ForeignKey, ForeignObjectRel, ManyToManyField, Model
from django.db.models.signals import class_prepared

from accesscontrol.enforcement.model_fields import has_policy
from accesscontrol.policy.constraints import FieldContext, is_constrained
from accesscontrol.policy.lookups.paths import base_field
from accesscontrol.policy.registry import policies_changed, registry


class End(NamedTuple):
    """One of the two rows that a link connects."""

    #: The through model's column that names it.
    column: Any
    model: type[Model]
    #: The through model's generic foreign key, if that column is part of one, as in django-taggit.
    generic: Any = None

    @property
    def target(self) -> Any:
        """The field of that row that the column holds."""
        return self.model._meta.pk if self.generic else self.column.target_field

    @property
    def content_type(self) -> int:
        return ContentType.objects.get_for_model(self.model, self.generic.for_concrete_model).pk

    def key_in(self, link: Model) -> Any:
        """The prepared value by which a row of the through model names it. None if it names no row of `model`."""
        if self.generic and getattr(link, link._meta.get_field(self.generic.ct_field).attname) != self.content_type:  # type: ignore[union-attr]  # it is a foreign key
            return None
        return base_field(self.target).get_prep_value(getattr(link, self.column.attname))


class Link(NamedTuple):
    """A many-to-many field, with the model that declares it and the one that it leads to."""

    field: Any
    owner: End
    other: End

    @property
    def columns(self) -> tuple[Any, Any]:
        return self.owner.column, self.other.column


@cache
def _links() -> dict[Any, list[Link]]:
    found: dict[Any, list[Link]] = {}
    for field in (field for model in apps.get_models() for field in model._meta.local_many_to_many):
        through: Any = field.remote_field.through
        if not hasattr(through, "_meta"):
            continue
        if isinstance(field, ManyToManyField):
            keys = [through._meta.get_field(name) for name in (field.m2m_field_name(), field.m2m_reverse_field_name())]
            owner, other = (End(key, key.related_model) for key in keys)
        elif None in (ends := (_end(through, field.model), _end(through, field.related_model))):
            continue
        else:
            owner, other = cast(tuple[End, End], ends)
        found.setdefault(through._meta.concrete_model, []).append(Link(field, owner, other))
    return found


def _end(through: Any, model: Any) -> End | None:
    """How the through model of another package's many-to-many field names the rows of `model`."""
    for field in through._meta.concrete_fields:
        if isinstance(field, ForeignKey) and issubclass(model, field.related_model):
            return End(field, field.related_model)
    for key in through._meta.private_fields:
        if isinstance(key, GenericForeignKey):
            return End(through._meta.get_field(key.fk_field), model, key)
    return None


def links_in(model: type[Model]) -> list[Link]:
    """The many-to-many fields whose links are the rows of this model."""
    return _links().get(model._meta.concrete_model, [])


@cache
def _is_protected(model: type[Model]) -> bool:
    ends = (end for link in links_in(model) for end in (link.owner, link.other))
    return has_policy(model) or any(has_policy(end.model) for end in ends)


def is_protected(model: Any) -> bool:
    """Whether some rows of the model could be hidden. The models of a migration are not protected."""
    return model is not None and model._meta.apps is apps and _is_protected(model)


@cache
def models_by_table() -> dict[str, type[Model]]:
    """The model of each table. Where several share one, it is a model that is protected."""
    concrete = [model for model in apps.get_models(include_auto_created=True) if not model._meta.proxy]
    return {model._meta.db_table: model for model in sorted(concrete, key=is_protected)}


def could_hide(model: type[Model], field: Any) -> bool:
    """Whether the policy or a constraint could hide this field, on some row that is visible."""
    if not has_policy(model) or field.primary_key:
        return False
    return registry.get(model).protects(field) or is_constrained(FieldContext)


def hideable_columns(model: type[Model]) -> list[Any]:
    return [field for field in model._meta.concrete_fields if could_hide(model, field)]


@cache
def deleted_with(model: type[Model]) -> frozenset[type[Model]]:
    """At least the models whose rows can go when a row of this one is deleted."""
    reached = [model]
    for each in reached:
        relations: list[Any] = [
            field
            for field in each._meta.get_fields(include_hidden=True)
            if (isinstance(field, ForeignObjectRel) and field.on_delete not in (DO_NOTHING, None))
            or hasattr(field, "bulk_related_objects")
        ]
        others = [*each._meta.all_parents, *(relation.related_model for relation in relations)]
        reached += [other for other in dict.fromkeys(others) if other not in reached]
    return frozenset(reached)


def _forget(**kwargs: Any) -> None:
    for cached in (_links, _is_protected, models_by_table, deleted_with):
        cached.cache_clear()


policies_changed.connect(_forget)
class_prepared.connect(_forget)
