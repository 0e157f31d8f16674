"""Keeps `str(row)` from failing when the model's `__str__` meets a hidden field or related row."""

from __future__ import annotations

from collections.abc import Callable
from inspect import isfunction
from typing import Any

from django.apps import apps
from django.db.models import Model
from django.db.models.signals import class_prepared

from accesscontrol.enforcement import scope
from accesscontrol.enforcement.reads.hidden_fields import collecting_reads, hidden_names, note_read
from accesscontrol.internals.hooks import intercept

#: What code raises when it meets None in place of a value or a row.
MEETING_NONE = (TypeError, AttributeError, ValueError, KeyError, ArithmeticError)

_hooked: set[type] = {Model, object}


def _str(original: Callable[[Any], Any], row: Any) -> Any:
    """Fall back on Django's own name for a row, such as "Document object (7)"."""
    if not isinstance(row, Model) or not (scope.hides() or hidden_names(row)):
        return original(row)
    with collecting_reads() as reads:
        try:
            text = original(row)
        except MEETING_NONE:
            if not reads:
                raise
            text = None
    for read in reads:
        note_read(*read)
    return Model.__str__(row) if text is None and reads else text


def _hook_model(sender: type[Model], **kwargs: Any) -> None:
    owner = next(base for base in sender.__mro__ if "__str__" in vars(base))
    if sender._meta.apps is apps and owner not in _hooked and isfunction(vars(owner)["__str__"]):
        _hooked.add(owner)
        intercept(owner, "__str__", _str)


def install() -> None:
    for model in apps.get_models():
        _hook_model(model)
    class_prepared.connect(_hook_model)
