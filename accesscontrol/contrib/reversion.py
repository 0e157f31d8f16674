"""Makes django-reversion record whole rows under enforcement, and show and revert only what the principal may view."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any

from django.db import connections
from django.db.models import CharField, IntegerField, Model
from django.db.models.functions import Cast

from accesscontrol import bypass
from accesscontrol.batching import chunks
from accesscontrol.enforcement import scope, tables
from accesscontrol.enforcement.model_fields import has_policy
from accesscontrol.enforcement.reads import hidden_fields
from accesscontrol.engine.denial_messages import denial
from accesscontrol.internals.hooks import intercept

Original = Callable[..., Any]


def _record(original: Original, *args: Any, **kwargs: Any) -> Any:
    """A revision without the hidden values and rows would blank the first and delete the second when reverted to."""
    if not scope.hides():
        return original(*args, **kwargs)
    with bypass.Block(bypass.MODEL_CODE):
        return original(*args, **kwargs)


def _versions_of(original: Original, versions: Any, model: Any, model_db: str | None = None) -> Any:
    """The versions of the rows that are visible now. Those of deleted rows need `view` on the whole model."""
    found = original(versions, model, model_db)
    if not scope.hides() or not has_policy(model) or scope.principal_access().can("view", model):
        return found
    key = import_module("reversion.revisions")._get_options(model).object_id_field
    rows = model._base_manager.using(model_db)
    # Other keys are spelled differently by Python and by the database, and MySQL's cast has another collation.
    is_plain = (
        isinstance(model._meta.get_field(key), IntegerField | CharField) and connections[rows.db].vendor != "mysql"
    )
    if is_plain and rows.db == found.db:
        return found.filter(object_id__in=rows.values_list(Cast(key, CharField())))
    return found.filter(object_id__in=[str(each) for each in rows.values_list(key, flat=True)])


def _stored(version: Any) -> tuple[Model | None, bool]:
    """The version's row as the principal sees it now, and whether it is hidden rather than deleted."""
    # Reading a version looks up its natural keys, which may name hidden rows. The version keeps the result.
    key = bypass.unenforced(lambda: version._object_version.object.pk)()
    rows = version._model._base_manager.using(version.db).filter(pk=key)
    row = rows.first()
    return row, row is None and bypass.unenforced(rows.exists)()


def _may_view(row: Model | None, model: type[Model], field: Any) -> bool:
    return not tables.could_hide(model, field) or scope.principal_access().can("view", row or model, field.name)


def _visible_keys(field: Any, keys: list[Any]) -> list[Any]:
    rows = field.related_model._base_manager
    visible = {key for batch in chunks(keys) for key in rows.filter(pk__in=batch).values_list("pk", flat=True)}
    return [key for key in keys if key in visible]


def _field_dict(original: Original, version: Any) -> dict[str, Any]:
    """A version's values, with None for the hidden ones, and without links to hidden rows."""
    values, model = dict(bypass.unenforced(original)(version)), version._model
    if not scope.hides() or not has_policy(model):
        return values
    row, _is_hidden = _stored(version)
    if row is None and not scope.principal_access().can("view", model):
        raise denial(scope.principal_access().principal, "view", model=model)
    for field in (each for each in (*model._meta.concrete_fields, *model._meta.many_to_many) if each.attname in values):
        if not _may_view(row, model, field):
            values[field.attname] = [] if field.many_to_many else None
        elif field.many_to_many:
            values[field.attname] = _visible_keys(field, values[field.attname])
    return values


def _revert(original: Original, version: Any) -> None:
    """Leave hidden rows, fields and links as they are. A deleted row comes back whole, or is refused."""
    if not scope.hides() or not has_policy(model := version._model):
        return original(version)  # type: ignore[no-any-return]  # it returns nothing
    row, is_hidden = _stored(version)
    if is_hidden:
        return None
    data = copy.copy(version._object_version)
    if row is not None:
        data.object = copy.copy(data.object)
        for name in hidden_fields.hidden_names(row):
            hidden_fields.hide(data.object, name)
        links = {model._meta.get_field(name): keys for name, keys in (data.m2m_data or {}).items()}
        data.m2m_data = {
            field.name: _visible_keys(field, keys) for field, keys in links.items() if _may_view(row, model, field)
        }
    data.save(using=version.db)
    return None


def install() -> None:
    models = import_module("reversion.models")
    for name in ("_add_to_revision", "_save_revision"):
        intercept(import_module("reversion.revisions"), name, _record)
    intercept(models.VersionQuerySet, "get_for_model", _versions_of)
    intercept(models.Version, "revert", _revert)
    models.Version.field_dict = property(partial(_field_dict, models.Version.field_dict.func))
