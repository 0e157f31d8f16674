"""`AccessBackend`, and the permission names that it answers for."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

from asgiref.sync import sync_to_async
from django.apps import apps
from django.db.models import Model
from django.dispatch import receiver

from accesscontrol.engine.access import access, engine_of
from accesscontrol.policy import named_permissions
from accesscontrol.policy.registry import policies_changed, registry


@cache
def action_names() -> dict[str, tuple[type[Model], str]]:
    """Map each permission name of the form `app.action_model` to its model and action."""
    return {
        f"{model._meta.app_label}.{action}_{model._meta.model_name}": (model, action)
        for model in apps.get_models()
        if (policy := registry.find(model)) is not None
        for action in policy.bits
    }


@receiver(policies_changed)
def _clear_permissions(**kwargs: Any) -> None:
    action_names.cache_clear()


def is_decided(name: str) -> bool:
    """Whether the name is that of a policy's action, or a named permission."""
    return name in action_names() or name in named_permissions.labels


class AsyncChecks:
    """The async checks of a backend, which ask its sync ones, so that the two cannot differ."""

    has_perm: Callable[..., bool]
    has_module_perms: Callable[..., bool]
    get_all_permissions: Callable[..., set[str]]

    async def ahas_perm(self, user_obj: Any, perm: str, obj: Any = None) -> bool:
        return await sync_to_async(self.has_perm)(user_obj, perm, obj)

    async def ahas_module_perms(self, user_obj: Any, app_label: str) -> bool:
        return await sync_to_async(self.has_module_perms)(user_obj, app_label)

    async def aget_all_permissions(self, user_obj: Any, obj: Any = None) -> set[str]:
        return await sync_to_async(self.get_all_permissions)(user_obj, obj)


class AccessBackend(AsyncChecks):
    """Answers Django's permission checks from the policies, and authenticates nobody.

    It has no `get_user`, so that the test client's `force_login` never picks it.
    """

    def authenticate(self, request: Any, **credentials: Any) -> None:
        return None

    async def aauthenticate(self, request: Any, **credentials: Any) -> None:
        return None

    def has_perm(self, user_obj: Any, perm: str, obj: Any = None) -> bool:
        """Whether the action is allowed on `obj`, or without `obj` on every row of the model.

        `perm` may also be a named permission, without `obj`. Any other name gives False.
        """
        if perm not in action_names():
            return obj is None and perm in named_permissions.labels and access(user_obj).has(perm)
        model, action = action_names()[perm]
        if obj is None:
            return access(user_obj).can(action, model)
        same_policy = isinstance(obj, Model) and registry.find(obj.__class__) is registry.find(model)
        return same_policy and access(user_obj).can(action, obj)

    def has_module_perms(self, user_obj: Any, app_label: str) -> bool:
        """Whether some action could be allowed on some row of the app."""
        user, prefix = access(user_obj), f"{app_label}."
        questions = [question for name, question in action_names().items() if name.startswith(prefix)]
        return engine_of(user).could_allow_any(questions) or any(
            user.has(name) for name in named_permissions.labels if name.startswith(prefix)
        )

    def get_all_permissions(self, user_obj: Any, obj: Any = None) -> set[str]:
        """Every name for which `has_perm` is true."""
        if obj is None:
            return {name for name in (*action_names(), *named_permissions.labels) if self.has_perm(user_obj, name)}
        policy = registry.find(obj.__class__) if isinstance(obj, Model) else None
        allowed = {} if policy is None else access(user_obj).actions(obj)
        return {
            name
            for name, (model, action) in action_names().items()
            if registry.find(model) is policy and allowed[action]
        }
