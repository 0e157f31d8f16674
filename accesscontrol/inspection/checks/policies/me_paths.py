"""Checks the `me.` paths in a policy's rules against the user model, and that `given.` values can arrive.

A missing value matches no row, so under a negation it matches every row.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from importlib import import_module
from inspect import getattr_static
from itertools import product
from types import FunctionType, ModuleType
from typing import Any

from django.apps import apps
from django.conf import settings
from django.contrib.auth import get_user_model
from django.core.checks import CheckMessage
from django.db.models import Q

from accesscontrol.inspection.bytecode import assigns, is_library
from accesscontrol.inspection.checks.messages import did_you_mean, error, warning
from accesscontrol.inspection.checks.spelling import nearest
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.lookups.me import GivenReference, Reference, references_in, steps_of
from accesscontrol.policy.members import member_rules_of
from accesscontrol.policy.rules import UserIs, Where, leaves

_HINT = "Correct the path. If your code sets the attribute at run time, give the model's class a default for it."


def check_user_paths(policy: BoundPolicy) -> Iterator[CheckMessage]:
    """Report `me.` paths that lead nowhere: E011 if that is certain and widens access, and otherwise W005."""
    for reference, widens_access in _widens_if_missing(policy, Reference).items():
        if (fault := _why_unresolved(steps_of(reference))) is None:
            continue
        reason, sure = fault
        message = f"{reference!r} in the policy of {policy.label} matches no row"
        message += f", so its negation matches every row: {reason}" if widens_access else f": {reason}"
        sure = sure and widens_access
        yield error("E011", message, _HINT, policy.model) if sure else warning("W005", message, _HINT, policy.model)


def check_given(policy: BoundPolicy) -> Iterator[CheckMessage]:
    """Warn of a `given.` value under a negation, if no request can supply it (W015)."""
    options = getattr(settings, "ACCESSCONTROL", {})
    for reference, widens_access in _widens_if_missing(policy, GivenReference).items():
        if widens_access and isinstance(options, Mapping) and options.get("GIVEN") is None:
            yield warning(
                "W015",
                f"Without the setting GIVEN, {reference!r} in the policy of {policy.label} is missing from every "
                "request, so its negation matches every row.",
                "Set ACCESSCONTROL['GIVEN']. If your code always passes given=, silence this check.",
                policy.model,
            )


def _widens_if_missing(policy: BoundPolicy, kind: type[Reference]) -> dict[Reference, bool]:
    """The policy's references of exactly this class, and whether some rule holds for more rows without each."""
    found: dict[Reference, bool] = {}
    of_members = [each.rule for each in member_rules_of([policy]) if each.policy is policy]
    for rule, negated in product([*(rule for *_, rule in policy.declared_rules()), *of_members], (False, True)):
        for leaf in leaves(rule, negated):
            for each, inverted in _references(leaf.condition, negated) if isinstance(leaf, Where | UserIs) else ():
                if type(each) is kind:
                    found[each] = found.get(each, False) or inverted
    return found


def _references(condition: Q, negated: bool) -> Iterator[tuple[Reference, bool]]:
    """Each reference, and whether the rule holds for more rows when its value is missing."""
    negated ^= condition.negated
    for child in condition.children:
        if isinstance(child, Q):
            found = list(_references(child, negated))
        else:
            found = [(each, negated) for each in references_in(child[1])] if isinstance(child, tuple) else []
        yield from ((reference, inverted or condition.connector == Q.XOR) for reference, inverted in found)


def _why_unresolved(steps: tuple[str, ...]) -> tuple[str, bool] | None:
    """Why the path leads nowhere, and whether that is certain. None if it resolves, or may.

    What follows a property or a column cannot be checked.
    """
    model: Any = get_user_model()
    for position, step in enumerate(() if steps[:1] == ("claims",) else steps):
        # A backend may sign in a proxy or a child of the user model.
        kinds = [model, *(each for each in apps.get_models() if issubclass(each, model))]
        owner = next((kind for kind in kinds if _declares(kind, step)), None)
        if owner is None:
            if hasattr(model, "__getattr__") or assigns(_authentication_modules(model), step):
                return None
            names = [name for name in dir(model) if not name.startswith("_")] + ([] if position else ["claims"])
            reason = f"{model._meta.label} has no {step!r}.{did_you_mean(nearest(step, names))}"
            return reason, not assigns(_project_modules(), step)
        if type(getattr_static(owner, step, None)) is FunctionType:
            return f"{step!r} is a method, and nothing calls it. Make it a property.", True
        relation = _relations(owner).get(step)
        if relation is None or relation.related_model is None:
            return None
        if (relation.one_to_many or relation.many_to_many) and steps[position + 1 :]:
            return f"a path cannot go on past {step!r}, which is many rows.", True
        model = relation.related_model
    return None


def _declares(model: type, name: str) -> bool:
    for kind in model.__mro__:
        # From Python 3.14, reading the annotations evaluates them.
        with suppress(NameError):
            if name in vars(kind) or name in getattr(kind, "__annotations__", ()):
                return True
    return False


def _relations(model: Any) -> dict[str, Any]:
    """The model's relations, by the name of the attribute that reads each."""
    found = (field for field in model._meta.get_fields() if field.is_relation)
    return {field.get_accessor_name() if hasattr(field, "get_accessor_name") else field.name: field for field in found}


def _authentication_modules(model: type) -> Iterator[ModuleType]:
    """The modules that prepare a user: the model's own, the middleware, the backends and DRF's authenticators."""
    paths = [*settings.MIDDLEWARE, *settings.AUTHENTICATION_BACKENDS]
    paths += getattr(settings, "REST_FRAMEWORK", {}).get("DEFAULT_AUTHENTICATION_CLASSES", ())
    for name in (model.__module__, *(str(path).rpartition(".")[0] for path in paths)):
        with suppress(ImportError, ValueError):
            if not is_library(name):
                yield import_module(name)


def _project_modules() -> list[ModuleType]:
    packages = tuple(f"{app.name}." for app in apps.get_app_configs() if not is_library(app.name))
    return [module for name, module in list(sys.modules.items()) if module and f"{name}.".startswith(packages)]
