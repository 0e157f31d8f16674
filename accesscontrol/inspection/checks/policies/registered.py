"""The system checks of policies: that each is valid, and that all which the project wrote are registered."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Sequence
from typing import Any

from django.apps import AppConfig, apps
from django.conf import settings
from django.contrib.auth import get_permission_codename, get_user_model
from django.core.checks import CheckMessage
from django.db.models import Model

from accesscontrol.inspection.bytecode import is_library
from accesscontrol.inspection.checks.messages import Messages, error, warning
from accesscontrol.inspection.checks.policies.attributes import check_attributes
from accesscontrol.inspection.checks.policies.filtering_managers import check_filtering_managers
from accesscontrol.inspection.checks.policies.me_paths import check_given, check_user_paths
from accesscontrol.inspection.checks.policies.tables_read import check_link_tables, check_member_tables
from accesscontrol.inspection.checks.spelling import words_in
from accesscontrol.inspection.urlconf import routes
from accesscontrol.policy import named_permissions
from accesscontrol.policy.base import Policy
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.hierarchy import REALM
from accesscontrol.policy.registry import registry
from accesscontrol.policy.unimported_modules import is_about_policies, unimported_policy_modules
from accesscontrol.policy.validation import problems


def check_policies(app_configs: Sequence[AppConfig] | None = None, **kwargs: Any) -> Messages:
    """Report each policy's validation errors, or, if it has none, its likely mistakes."""
    found: Messages = []
    for policy in registry:
        if app_configs is None or policy.model._meta.app_config in app_configs:
            invalid = [error(each.code, each.message, each.hint, policy.model) for each in problems(policy)]
            # These checks need a valid policy. What they find does not stop the policy from being used.
            tests = (
                check_attributes,
                check_user_paths,
                check_given,
                _check_realm_path,
                _check_deleted_with,
                check_member_tables,
                check_link_tables,
                _check_own_permissions,
                check_filtering_managers,
            )
            found += invalid or [message for test in tests for message in test(policy)]
    return found


def _check_realm_path(policy: BoundPolicy) -> Iterator[CheckMessage]:
    """Warn if a model has a foreign key that leads to a tenant, while its policy has no path to one (W007)."""
    sets_realm = any("realm" in vars(kind) for kind in policy.declared.__mro__ if kind is not Policy)
    if policy.is_ours or policy.is_walled or sets_realm:
        return
    for field in policy.model._meta.concrete_fields:
        target: Any = field.related_model
        # An owner or an author does not say whose row it is.
        related_policy = None if target is None or issubclass(target, get_user_model()) else registry.find(target)
        if related_policy is not None and not problems(related_policy) and related_policy.is_walled:
            remedy = f"realm = {field.name!r}" if related_policy.label == REALM else f"parent = {field.name!r}"
            kind = "realm" if REALM in related_policy.tenant_labels else "tenant"
            yield warning(
                "W007",
                f"{policy.label}.{field.name} leads to a {kind}, but its policy does not: all tenants share its rows.",
                f"Set {remedy} on the policy. If the rows are meant to be shared, set realm = None.",
                policy.model,
            )
            return


def _check_deleted_with(policy: BoundPolicy) -> Iterator[CheckMessage]:
    """Warn of a foreign key in `deleted_with` that does not cascade (W016)."""
    for hop in policy.deleted_with:
        # By name, since the database's own cascade and a project's wrappers are other objects than CASCADE.
        on_delete = hop.relation.remote_field.on_delete
        if "cascade" not in str(getattr(on_delete, "__name__", on_delete)).lower():
            yield warning(
                "W016",
                f"deleted_with of {policy.label} names {hop.local.name!r}, whose on_delete is not CASCADE.",
                "No row is deleted along that key. Make it cascade, or take it out of deleted_with.",
                policy.model,
            )


def _django_permissions(model: type[Model]) -> set[str]:
    """The codenames that Django creates for a model."""
    meta = model._meta
    return {get_permission_codename(action, meta) for action in meta.default_permissions} | {
        each[0] for each in meta.permissions
    }


def _check_own_permissions(policy: BoundPolicy) -> Iterator[CheckMessage]:
    """Warn of a model's own `share_*` or `list_*` permission, which would count as that action (W008).

    Django creates neither, so a permission of that name is the project's, with a meaning of its own.
    """
    effects = {"share": "give others access to every row", "list": "pass granted() for list on every row"}
    for model in (policy.model, *(each for each in apps.get_models() if each is not policy.model)):
        for action, effect in effects.items() if model._meta.concrete_model is policy.model else ():
            if (codename := get_permission_codename(action, model._meta)) in _django_permissions(model):
                yield warning(
                    "W008",
                    f"The permission {model._meta.app_label}.{codename} counts as the action {action!r}: whoever holds "
                    f"it may {effect}, and has_perm() answers for it from the policy.",
                    "Rename the permission, unless that is what you mean by it.",
                    model,
                )


def check_named_permissions(**kwargs: Any) -> Messages:
    """Warn of a named permission that has the same name as a permission of a model (W008)."""
    taken: dict[str, str] = {}
    for model in apps.get_models():
        policy, meta = registry.find(model), model._meta
        actions = () if policy is None or problems(policy) else policy.bits
        for codename in (*_django_permissions(model), *(get_permission_codename(each, meta) for each in actions)):
            taken[f"{meta.app_label}.{codename}"] = meta.label
    return [
        warning(
            "W008",
            f"The named permission {name!r} is also a permission of {taken[name]}, and one can count as the other.",
            "Rename one of them, unless they are meant to be the same.",
        )
        for name in named_permissions.labels
        if name in taken
    ]


def check_registration(app_configs: Sequence[AppConfig] | None = None, **kwargs: Any) -> Messages:
    """Report modules of policies that nothing imports, and `Policy` subclasses not registered (E012, W006)."""
    # The views may be what imports a module of policies.
    list(routes())
    configs = [app for app in app_configs or apps.get_app_configs() if not is_library(app.name)]
    found: Messages = []
    for app in configs:
        with_policy = any(registry.find(model) for model in app.get_models())
        for name in unimported_policy_modules(app.name, app.path, any_name=True):
            found.append(_unimported(name, sure=not with_policy and is_about_policies(name.removeprefix(app.name))))
    package = str(getattr(settings, "ROOT_URLCONF", "")).rpartition(".")[0]
    if app_configs is None and not apps.is_installed(package):
        for folder in getattr(sys.modules.get(package), "__path__", ()):
            found += [_unimported(name, sure=False) for name in unimported_policy_modules(package, folder)]
    return found + [
        warning(
            "W006",
            f"{kind.__module__}.{kind.__name__} is not registered, so it decides nothing.",
            "Put @register(Model) on it. If it is a base for other policies, put Base in its name.",
        )
        for kind in _unregistered(Policy)
        if apps.get_containing_app_config(kind.__module__) in configs
    ]


def _unimported(name: str, sure: bool) -> CheckMessage:
    message = f"{name} registers policies or constraints, but nothing imports it."
    hint = "Only the module named policies in each installed app is imported. Rename it, or import it from there."
    return error("E012", message, hint) if sure else warning("W006", message, hint)


def _unregistered(base: type) -> list[type]:
    """The subclasses that a module defines, and that neither are registered nor have subclasses of their own."""
    registered, found = {policy.declared for policy in registry}, []
    subclasses: list[type] = base.__subclasses__()
    for kind in subclasses:
        found += _unregistered(kind)
        defined = getattr(sys.modules.get(kind.__module__), kind.__name__, None) is kind
        abstract = kind.__name__.startswith("_") or {"base", "abstract", "mixin"} & set(words_in(kind.__name__))
        in_tests = any(part.startswith("test") for part in kind.__module__.split(".")[1:])
        needs_registering = defined and not abstract and not in_tests
        if needs_registering and kind not in registered and not type.__subclasses__(kind):
            found.append(kind)
    return list(dict.fromkeys(found))
