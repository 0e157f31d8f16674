"""This package's Django system checks. docs/reference.md lists them.

A mistake is an error where it surely leaves access open or breaks a route, and a warning where it may be intended.
"""

from django.core import checks

from accesscontrol.inspection.checks import (
    backends,
    django_tenants,
    groups,
    middleware,
    reversion,
    settings,
    stored_data,
)
from accesscontrol.inspection.checks.policies import registered
from accesscontrol.inspection.checks.views import routes


def connect() -> None:
    """Register every check with Django, under the tag "accesscontrol"."""
    for check in (
        backends.check_backend,
        backends.check_model_backends,
        backends.check_superusers,
        settings.check_settings,
        settings.check_setting_names,
        settings.check_interceptors,
        middleware.check_middleware,
        groups.check_group_model,
        registered.check_policies,
        registered.check_registration,
        registered.check_named_permissions,
        stored_data.check_limiting_roles,
        django_tenants.check_tenant_apps,
        reversion.check_versions,
    ):
        checks.register(check, "accesscontrol")
    checks.register(routes.check_views, "accesscontrol", checks.Tags.urls)
    checks.register(stored_data.check_roles, "accesscontrol", checks.Tags.database)
    checks.register(stored_data.check_targets, "accesscontrol", checks.Tags.database)
    checks.register(stored_data.check_stored, "accesscontrol", checks.Tags.database)
