"""The app's configuration, which loads the policies and connects the signal receivers at start-up."""

import sys
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from django.apps import AppConfig, apps
from django.db.models.signals import post_migrate, pre_migrate
from django.utils.module_loading import autodiscover_modules
from django.utils.translation import gettext_lazy as _


def _install_adapters(**kwargs: Any) -> None:
    for name in filter(apps.is_installed, ("import_export", "reversion")):
        import_module(f"accesscontrol.contrib.{name}").install()
    if apps.is_installed("django.contrib.admin"):
        import_module("accesscontrol.admin.enforcement").install()
    import_module("accesscontrol.rest.enforcement").install()
    if find_spec("adrf"):
        import_module("accesscontrol.contrib.adrf").install()
    # A build tool is also called ninja.
    if find_spec("ninja") and find_spec("ninja.operation"):
        import_module("accesscontrol.contrib.ninja").install()
    if apps.is_installed("allauth.account"):
        import_module("accesscontrol.contrib.allauth").install()


def _install_for_packages(**kwargs: Any) -> None:
    for name in ("model_utils", "soft_deletes", "trees"):
        import_module(f"accesscontrol.contrib.{name}").install()


class AccessControlConfig(AppConfig):
    """Imports every app's `policies` module, and connects the system checks and the signal receivers."""

    name = "accesscontrol"
    verbose_name = _("Access control")
    default_auto_field = "django.db.models.BigAutoField"

    def ready(self) -> None:
        from accesscontrol.backends import superusers
        from accesscontrol.enforcement import activation
        from accesscontrol.enforcement.writes import hooks
        from accesscontrol.engine.freshness import invalidation
        from accesscontrol.granting import default_roles, write_receivers
        from accesscontrol.granting.cleanup import database_cascades, deleted_rows, derived_columns, renamed_models
        from accesscontrol.inspection import checks
        from accesscontrol.models.migrating import missing_columns
        from accesscontrol.trail import deletes, places, saves

        import_module("accesscontrol.models.policies")
        autodiscover_modules("policies")
        if "simple_history.models" in sys.modules:
            import_module("accesscontrol.contrib.simple_history").connect()
        for module in (checks, missing_columns, invalidation, deleted_rows, derived_columns, write_receivers, hooks):
            module.connect()
        database_cascades.connect()
        superusers.connect()
        saves.connect()
        deletes.connect()
        for before in (renamed_models.before_migrate, deleted_rows.before_migrate):
            pre_migrate.connect(before, sender=self)
        for after in (default_roles.after_migrate, places.after_migrate):
            post_migrate.connect(after, sender=self)
        activation.installing.connect(_install_adapters)
        hooks.installing.connect(_install_for_packages)
        if find_spec("drf_spectacular"):
            import_module("accesscontrol.contrib.drf_spectacular")
