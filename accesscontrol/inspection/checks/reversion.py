"""Tells an enforced project that django-reversion keeps copies of protected rows."""

from __future__ import annotations

from importlib import import_module
from typing import Any

from django.apps import apps

from accesscontrol.enforcement.model_fields import has_policy
from accesscontrol.inspection.checks.messages import Messages, warning
from accesscontrol.inspection.checks.middleware import enforcement_mode


def check_versions(**kwargs: Any) -> Messages:
    """Warn if django-reversion tracks a model that has a policy (W024)."""
    if not apps.is_installed("reversion") or enforcement_mode() == "off":
        return []
    tracked = filter(has_policy, import_module("reversion").get_registered_models())
    if not (labels := ", ".join(sorted(model._meta.label for model in tracked))):
        return []
    message = (
        f"django-reversion keeps whole copies of {labels}. Enforcement does not cover a version's serialized_data "
        "and object_repr, a revision's comment and version_set, or Version.objects.all() and filter()."
    )
    hint = "Find versions with get_for_object() or get_for_model(), read field_dict, and then silence this check."
    return [warning("W024", message, hint)]
