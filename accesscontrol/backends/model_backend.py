"""`AccessModelBackend`: Django's `ModelBackend`, except that the policies alone answer for what they decide."""

from __future__ import annotations

from typing import Any

from asgiref.sync import sync_to_async
from django.contrib.auth import get_user_model
from django.contrib.auth.backends import ModelBackend
from django.contrib.auth.models import Permission
from django.db.models import Model, QuerySet

from accesscontrol import bypass
from accesscontrol.backends.access_backend import AccessBackend, AsyncChecks, action_names, is_decided
from accesscontrol.engine.engine import Engine
from accesscontrol.engine.named_permissions import holds_permission
from accesscontrol.engine.plan.nodes import TRUE
from accesscontrol.engine.who import engines_of_users, rows_with_keys, who
from accesscontrol.policy.registry import registry

_policies = AccessBackend()


class AccessModelBackend(AsyncChecks, ModelBackend):
    """Signs users in as `ModelBackend` does. Use it in place of both that and `AccessBackend`.

    The policies answer for their actions and for named permissions. Django's permissions answer for any other name.
    """

    def has_perm(self, user_obj: Any, perm: str, obj: Any = None) -> bool:
        if is_decided(perm):
            return _policies.has_perm(user_obj, perm, obj)
        return perm in self._left_to_django(user_obj, obj)

    def has_module_perms(self, user_obj: Any, app_label: str) -> bool:
        """Whether some action could be allowed on some row of the app, or another permission of the app is held."""
        held = any(name.startswith(f"{app_label}.") for name in self._left_to_django(user_obj))
        return held or _policies.has_module_perms(user_obj, app_label)

    def get_all_permissions(self, user_obj: Any, obj: Any = None) -> set[str]:
        """Every name for which `has_perm` is true."""
        return self._left_to_django(user_obj, obj) | _policies.get_all_permissions(user_obj, obj)

    def get_user_permissions(self, user_obj: Any, obj: Any = None) -> set[str]:
        """The user's own Django permissions, without those that a policy denies."""
        return _not_denied(user_obj, super().get_user_permissions(user_obj, obj))

    def get_group_permissions(self, user_obj: Any, obj: Any = None) -> set[str]:
        """The Django permissions of the user's groups, without those that a policy denies."""
        return _not_denied(user_obj, super().get_group_permissions(user_obj, obj))

    def _left_to_django(self, user_obj: Any, obj: Any = None) -> set[str]:
        held = super().get_user_permissions(user_obj, obj) | super().get_group_permissions(user_obj, obj)
        return {name for name in held if not is_decided(name)}

    @bypass.unenforced
    def with_perm(
        self, perm: str | Permission, is_active: bool | None = True, include_superusers: bool = True, obj: Any = None
    ) -> QuerySet[Any]:
        """The users for whom `has_perm` is true. A policy allows an inactive user nothing.

        Without `include_superusers`, a superuser is among them only if they would be as an ordinary user.
        """
        name = f"{perm.content_type.app_label}.{perm.codename}" if isinstance(perm, Permission) else perm
        if not isinstance(name, str) or not is_decided(name):
            return super().with_perm(perm, is_active, include_superusers, obj)  # type: ignore[arg-type]  # Django takes None
        users = get_user_model()._default_manager.none() if is_active is False else _allowed_users(name, obj)
        if include_superusers:
            return users
        superusers = list(users.filter(is_superuser=True))
        for user in superusers:
            user.is_superuser = False
        return users.exclude(pk__in=[user.pk for user in superusers if not _policies.has_perm(user, name, obj)])

    async def aget_user_permissions(self, user_obj: Any, obj: Any = None) -> set[str]:
        return await sync_to_async(self.get_user_permissions)(user_obj, obj)

    async def aget_group_permissions(self, user_obj: Any, obj: Any = None) -> set[str]:
        return await sync_to_async(self.get_group_permissions)(user_obj, obj)


def _not_denied(user: Any, names: set[str]) -> set[str]:
    return {name for name in names if not is_decided(name) or _policies.has_perm(user, name)}


def _allowed_users(name: str, row: Any) -> QuerySet[Any]:
    users, question = get_user_model(), action_names().get(name)

    def is_allowed(engine: Engine) -> bool:
        return holds_permission(engine, name) if question is None else engine.model_plan(*question).node is TRUE

    if row is None:
        return rows_with_keys(users, [each.principal.user.pk for each in engines_of_users() if is_allowed(each)])
    if question is None or not isinstance(row, Model) or registry.find(row.__class__) is not registry.find(question[0]):
        return users._default_manager.none()
    return who(question[1], row)
