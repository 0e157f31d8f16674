"""Makes a superuser's `has_perm()` follow the policies that give them no bypass.

Django's user says yes to a superuser before it asks any backend, so the user model's own methods are intercepted.
That happens only once a policy or the setting turns the bypass off, and it only ever turns a yes into a no.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

from asgiref.sync import sync_to_async
from django.apps import apps
from django.conf import settings as django_settings
from django.contrib.auth import get_permission_codename, get_user_model
from django.core.signals import setting_changed

from accesscontrol.backends.access_backend import AccessBackend, action_names, is_decided
from accesscontrol.conf import settings
from accesscontrol.internals.hooks import intercept
from accesscontrol.policy import named_permissions
from accesscontrol.policy.registry import policies_changed, registry

_policies = AccessBackend()
_intercepted: set[tuple[type, str]] = set()


def _has_no_bypass(name: str) -> bool:
    if name not in action_names():
        return name in named_permissions.labels and settings.SUPERUSER_BYPASS is not True
    policy = registry.get(action_names()[name][0])
    return not all(each.superuser_bypass for each in (policy, *policy.descendants))


def _has_perm(user: Any, answer: Any, /, perm: str, obj: Any = None, *args: Any, **kwargs: Any) -> Any:
    return _policies.has_perm(user, perm, obj) if _has_no_bypass(perm) else answer


def _has_module_perms(user: Any, answer: Any, /, app_label: str, *args: Any, **kwargs: Any) -> Any:
    names = [name for name in (*action_names(), *named_permissions.labels) if name.startswith(f"{app_label}.")]
    if not any(map(_has_no_bypass, names)) or not all(map(is_decided, _django_permissions(app_label))):
        return answer
    return _policies.has_module_perms(user, app_label)


def _django_permissions(app_label: str) -> Iterator[str]:
    for meta in (model._meta for model in apps.get_models() if model._meta.app_label == app_label):
        yield from (f"{app_label}.{get_permission_codename(action, meta)}" for action in meta.default_permissions)
        yield from (f"{app_label}.{codename}" for codename, _label in meta.permissions)


def _permissions(user: Any, answer: Any, /, obj: Any = None, *args: Any, **kwargs: Any) -> Any:
    return {name for name in answer if _has_perm(user, True, name, obj)}


#: For each method, and for its async twin: what narrows its answer, and the parameters that Django gives it.
_METHODS: dict[str, tuple[Callable[..., Any], list[str]]] = {
    "has_perm": (_has_perm, ["perm", "obj"]),
    "has_module_perms": (_has_module_perms, ["app_label"]),
    **{f"get_{source}_permissions": (_permissions, ["obj"]) for source in ("all", "user", "group")},
}


def _narrowed(narrow: Callable[..., Any], original: Any, user: Any, /, *args: Any, **kwargs: Any) -> Any:
    answer = original(user, *args, **kwargs)
    return narrow(user, answer, *args, **kwargs) if answer and getattr(user, "is_superuser", False) else answer


async def _anarrowed(narrow: Callable[..., Any], original: Any, user: Any, /, *args: Any, **kwargs: Any) -> Any:
    answer = await original(user, *args, **kwargs)
    if answer and getattr(user, "is_superuser", False):
        return await sync_to_async(narrow)(user, answer, *args, **kwargs)
    return answer


def _definitions() -> Iterator[tuple[type, str, Callable[..., Any] | None]]:
    """Yield (class, name, what to intercept it with) for each method that a user may have. None if nothing fits."""
    users = [model for model in apps.get_models() if issubclass(model, get_user_model())]
    for base, (narrow, parameters) in _METHODS.items():
        for name, around in [(base, _narrowed), (f"a{base}", _anarrowed)]:
            owners = (next((kind for kind in model.__mro__ if name in vars(kind)), None) for model in users)
            for owner in filter(None, dict.fromkeys(owners)):
                yield owner, name, partial(around, narrow) if _takes(vars(owner)[name], parameters) else None


def _takes(method: object, expected: list[str]) -> bool:
    """Whether it is a plain method whose first parameters are these, or that passes them on as `*args`."""
    if not inspect.isfunction(method):
        return False
    for found, name in zip(list(inspect.signature(method).parameters.values())[1:], expected, strict=False):
        if found.name != name:
            return found.kind in (found.VAR_POSITIONAL, found.VAR_KEYWORD)
    return True


def is_bypass_off() -> bool:
    """Whether the setting or some policy takes the bypass away. A mistake in either is left to the system checks."""
    options = getattr(django_settings, "ACCESSCONTROL", {})
    everywhere = isinstance(options, Mapping) and options.get("SUPERUSER_BYPASS", True) is not True
    return everywhere or any(policy.declared.superuser_bypass is False for policy in registry)


def uncovered_methods() -> list[str]:
    """The user model's methods that cannot be intercepted, as `Class.method`."""
    return [f"{owner.__name__}.{name}" for owner, name, around in _definitions() if around is None]


def _install(setting: str = "ACCESSCONTROL", **kwargs: Any) -> None:
    for owner, name, around in _definitions() if setting == "ACCESSCONTROL" and is_bypass_off() else ():
        if around is not None and (owner, name) not in _intercepted:
            _intercepted.add((owner, name))
            intercept(owner, name, around)


def connect() -> None:
    """Intercept the methods now if the bypass is off, or else once it is turned off."""
    _install()
    policies_changed.connect(_install)
    setting_changed.connect(_install)
