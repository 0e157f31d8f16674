"""Checks that a project with a schema for each tenant keeps its grants in those schemas."""

from __future__ import annotations

from collections.abc import Container
from typing import Any

from django.apps import AppConfig, apps
from django.conf import settings

from accesscontrol.inspection.checks.messages import Messages, warning
from accesscontrol.policy.registry import registry


def check_tenant_apps(**kwargs: Any) -> Messages:
    """Warn if django-tenants' settings keep models with a policy in each schema, but share the grants (W020)."""
    public = getattr(settings, "PUBLIC_SCHEMA_NAME", "public")
    kinds = getattr(settings, "TENANT_TYPES", {}) if getattr(settings, "HAS_MULTI_TYPE_TENANTS", False) else {}
    lists = [kind["APPS"] for name, kind in kinds.items() if name != public] or [getattr(settings, "TENANT_APPS", ())]
    lacking = [names for names in lists if not _is_in(apps.get_app_config("accesscontrol"), names)]
    labels = sorted(
        policy.label for policy in registry if any(_is_in(policy.model._meta.app_config, names) for names in lacking)
    )
    if not labels:
        return []
    message = (
        f"Each tenant has its own rows of {', '.join(labels)}, but the grants are shared. "
        "A grant on a row opens the row with the same key in every schema."
    )
    return [warning("W020", message, "Add 'accesscontrol' to TENANT_APPS.")]


def _is_in(app: AppConfig, names: Container[str]) -> bool:
    return app.name in names or f"{type(app).__module__}.{type(app).__name__}" in names
