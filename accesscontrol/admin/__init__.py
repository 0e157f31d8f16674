"""Enforces policies in the Django admin, and adds the admin pages that manage access."""

from django.apps import apps
from django.contrib.admin import site

from accesscontrol.admin.mixin import AccessAdminMixin
from accesscontrol.admin.registering import register_admins
from accesscontrol.admin.user_and_group_admins import AccessGroupAdmin, AccessUserAdmin
from accesscontrol.conf import settings

__all__ = ["AccessAdminMixin", "AccessGroupAdmin", "AccessUserAdmin", "register_admins"]

if apps.is_installed("django.contrib.admin") and settings.ADMIN_PAGES:
    register_admins(site)
