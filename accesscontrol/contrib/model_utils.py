"""Keeps hidden values out of django-model-utils' `FieldTracker`, which copies every field during `save()`."""

from __future__ import annotations

import sys
from typing import Any

from django.db.models import Model

from accesscontrol.enforcement.reads import hidden_fields


def _forget(row: Model, name: str, **kwargs: Any) -> None:
    kind = sys.modules["model_utils.tracker"].FieldInstanceTracker
    for tracker in (each for each in vars(row).values() if isinstance(each, kind)):
        for tracked, attribute in tracker.field_map.items():
            if attribute == name:
                getattr(tracker, "saved_data", {}).pop(tracked, None)


def install() -> None:
    if "model_utils.tracker" in sys.modules:
        hidden_fields.unloaded.connect(_forget)
