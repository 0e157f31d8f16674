"""Lets a file that django-import-export has written under enforcement be imported again."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any

from django.db.models import Model

from accesscontrol.enforcement.reads.hidden_fields import hidden_names
from accesscontrol.internals.hooks import intercept


def _save(
    original: Callable[..., Any], field: Any, instance: Any, row: Mapping[str, Any], *args: Any, **kwargs: Any
) -> None:
    """A hidden value was exported as a blank, which would be imported as the field's default."""
    is_hidden = isinstance(instance, Model) and field.attribute in hidden_names(instance)
    if not is_hidden or row.get(field.column_name) not in (None, ""):
        original(field, instance, row, *args, **kwargs)


def install() -> None:
    intercept(import_module("import_export.fields").Field, "save", _save)
