"""Lets Django's forms and model validation work on instances that have hidden values."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import Any

from django.core.exceptions import ValidationError
from django.db import router
from django.db.models import BaseConstraint, CheckConstraint, ForeignKey, Model, UniqueConstraint
from django.forms import BaseModelForm

from accesscontrol import bypass
from accesscontrol.enforcement import scope
from accesscontrol.enforcement.reads import hidden_relations
from accesscontrol.enforcement.reads.hidden_fields import hidden_names
from accesscontrol.engine.access import ignore_edits
from accesscontrol.internals.hooks import intercept, intercept_private

Original = Callable[..., Any]

_UNSEEN = "_accesscontrol_unseen_fields"


def _init_form(original: Original, form: Any, *args: Any, **kwargs: Any) -> None:
    """A field whose value the form cannot show may be left blank."""
    original(form, *args, **kwargs)
    row = form.instance
    if row._state.adding or not (scope.hides() or hidden_names(row)):
        return
    if form.is_bound and scope.hides():
        ignore_edits(scope.principal_access(), row)
    offered = [field for field in row._meta.concrete_fields if field.name in form.fields]
    unseen = [
        field.name
        for field in offered
        if field.attname in hidden_names(row) or (field.is_relation and hidden_relations.is_hidden(row, field))
    ]
    setattr(form, _UNSEEN, unseen)
    for name in unseen:
        form.fields[name].required = False


def _clean_form_fields(original: Original, form: Any) -> None:
    """Such a field cleans to None if it comes back as it was shown, and the instance then keeps its stored value."""
    unchanged = [name for name in getattr(form, _UNSEEN, ()) if name in form.fields and _is_as_shown(form, name)]
    fields = form.fields
    for name in unchanged:
        fields[name].required, form.cleaned_data[name] = False, None
    form.fields = {name: field for name, field in fields.items() if name not in unchanged} if unchanged else fields
    try:
        original(form)
    finally:
        form.fields = fields


def _is_as_shown(form: Any, name: str) -> bool:
    field, sent = form.fields[name], form[name].data
    return bool(field.disabled or not field.has_changed(None, sent) or not field.has_changed(form[name].initial, sent))


def _with_hidden(row: Model, exclude: Collection[str] | None) -> Collection[str] | None:
    if not (names := hidden_names(row)):
        return exclude
    return {*(exclude or ()), *(field.name for field in row._meta.fields if field.attname in names)}


def _clean_model_fields(original: Original, row: Model, exclude: Collection[str] | None = None) -> Any:
    return original(row, exclude=_with_hidden(row, exclude))


def _validate_check(
    original: Original, constraint: Any, model: Any, instance: Model, exclude: Any = None, **kwargs: Any
) -> Any:
    """A check that reads a hidden value is left to the database, or trying values against it would tell that value."""
    return original(constraint, model, instance, exclude=_with_hidden(instance, exclude), **kwargs)


def _validate_key(original: Original, field: Any, value: Any, row: Model | None) -> None:
    """A key to a hidden row is as invalid as one to a missing row, unless it is the key that is already stored."""
    try:
        bypass.unreported(original)(field, value, row)
    except ValidationError as error:
        if error.code != "invalid" or row is None or row._state.adding or not scope.hides():
            raise
        stored = type(row)._base_manager.using(router.db_for_write(type(row), instance=row))
        if not stored.filter(pk=row.pk, **{field.attname: value}).exists():
            raise


def install() -> None:
    intercept(BaseModelForm, "__init__", _init_form)
    intercept_private("clean form fields", _clean_form_fields)
    intercept(Model, "clean_fields", _clean_model_fields)
    intercept(ForeignKey, "validate", _validate_key)
    intercept(CheckConstraint, "validate", _validate_check)
    Model.validate_unique = bypass.unenforced(Model.validate_unique)  # type: ignore[method-assign]  # it has no hook
    # That one is there only if the project uses PostgreSQL's constraints.
    exclusions: list[Any] = [kind for kind in BaseConstraint.__subclasses__() if kind.__name__ == "ExclusionConstraint"]
    for kind in (UniqueConstraint, *exclusions):
        kind.validate = bypass.unenforced(kind.validate)  # type: ignore[method-assign]  # likewise
