"""User and Group admins in which nobody can give more access than they have. Neither model needs a policy."""

from __future__ import annotations

from django.contrib.auth.admin import GroupAdmin, UserAdmin

from accesscontrol.admin.mixin import AccessAdminMixin


class AccessUserAdmin(AccessAdminMixin, UserAdmin):  # type: ignore[type-arg]  # generic in the stubs only
    """Django's `UserAdmin`, in which an editor can give groups and permissions only within their own access.

    To change how someone signs in, the editor needs all the access that that user has.
    """

    _policy_optional = True


class AccessGroupAdmin(AccessAdminMixin, GroupAdmin):
    """Django's `GroupAdmin`, in which an editor can add only the permissions that they have themselves.

    If deleting a group would open rows to its members, the editor must have that access too.
    """

    _policy_optional = True
