"""Finds the mistakes in a policy. The system checks report them, and a policy with one decides nothing."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

from django.contrib.auth import get_user_model
from django.core.exceptions import FieldError, ValidationError
from django.db.models import Model, Q

from accesscontrol.exceptions import ConfigurationError, unknown
from accesscontrol.policy import rules
from accesscontrol.policy.base import Policy
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.lookups.me import Reference, me, references_in
from accesscontrol.policy.lookups.paths import get_field, lookup_path
from accesscontrol.policy.lookups.values import named_key, split_suffix


class Problem(NamedTuple):
    code: str
    message: str
    hint: str


def problems(policy: BoundPolicy) -> list[Problem]:
    """The first problem of each kind. A policy whose key, bits or shape is wrong is not examined further."""
    found = []
    for position, (code, test, hint) in enumerate(_TESTS):
        try:
            test(policy)
        except ConfigurationError as error:
            found.append(Problem(code, str(error), hint))
            if position < _BASIC:
                break
    return found


@lru_cache(maxsize=1024)
def ensure_valid(policy: BoundPolicy) -> None:
    """Raise for a mistake that would otherwise pass unseen, such as a misspelt key of `require`."""
    if found := problems(policy):
        raise ConfigurationError(found[0].message)


def _shape(policy: BoundPolicy) -> None:
    declared = policy.declared
    for name in ("rules", "public", "require", "field_rules", "default_roles", "actions"):
        if not isinstance(getattr(declared, name), Mapping):
            raise ConfigurationError(f"{name} of {policy.label} must be a dict.")
    if not all(isinstance(each, Mapping) for each in declared.field_rules.values()):
        raise ConfigurationError(f"field_rules of {policy.label} must map each field to a dict of actions.")
    for name in ("parent", "realm", "creator_role"):
        if not isinstance(getattr(declared, name), str | None):
            raise ConfigurationError(f"{name} of {policy.label} must be a name.")
    for attribute, action, rule in policy.declared_rules():
        if not isinstance(rule, rules.Rule):
            raise ConfigurationError(f"{attribute}[{action!r}] of {policy.label} is {rule!r}, which is not a rule.")
        if any(isinstance(leaf, rules.PythonRule) and _is_deferred(leaf.function) for leaf in rules.leaves(rule)):
            raise ConfigurationError(
                f"A predicate in {attribute}[{action!r}] of {policy.label} is async or a generator, so always true."
            )
    if isinstance(declared.condition_paths, str) or any(isinstance(a, str) for a in declared.default_roles.values()):
        raise ConfigurationError(f"condition_paths, and the actions in default_roles, of {policy.label} must be lists.")


def _is_deferred(function: Callable[..., object]) -> bool:
    tests = (inspect.iscoroutinefunction, inspect.isgeneratorfunction, inspect.isasyncgenfunction)
    return any(test(function) for test in tests)


def _spelling(policy: BoundPolicy) -> None:
    known = [name for name in vars(Policy) if not name.startswith("_")]
    for name in dir(policy.declared):
        if name not in known and any(name in (f"{real}s", real.removesuffix("s")) for real in known):
            raise ConfigurationError(unknown("attribute", name, known, f"the policy of {policy.label}"))


def _paths(policy: BoundPolicy) -> None:
    _ = policy.lineage, policy.realm, policy.protected
    for name in policy.declared.field_rules:
        if not policy.protects(get_field(policy.model, name)):
            raise ConfigurationError(f"field_rules of {policy.label} names {name!r}, which is not a protected field.")
    for path in policy.declared.condition_paths:
        if lookup_path(policy.model, path).suffix != ("exact",):
            raise ConfigurationError(f"condition_paths of {policy.label} has {path!r}, which is not a path.")
    for _attribute, _action, rule in policy.declared_rules():
        for leaf in rules.leaves(rule):
            if isinstance(leaf, rules.Granted | rules.May):
                policy.related(leaf)
            elif isinstance(leaf, rules.Where):
                _condition(policy.model, leaf.condition)


def _condition(model: type[Model], condition: Q) -> None:
    for child in condition.children:
        if isinstance(child, Q):
            _condition(model, child)
            continue
        references = references_in(child[1]) if isinstance(child, tuple) else []
        if isinstance(child, tuple):
            path = lookup_path(model, child[0])
            split_suffix(path)
            named = named_key(path)
            if me in references and not (named and issubclass(get_user_model(), named[0])):
                raise ConfigurationError(f"{model._meta.label}: {child[0]!r} does not hold a user; try me.pk.")
            if references and not isinstance(child[1], Reference) and any(map(_is_expression, child[1])):
                raise ConfigurationError(
                    f"{model._meta.label}: {child[0]!r} mixes me with expressions; use two lookups."
                )
        try:
            if not references:
                model._base_manager.filter(Q(child))
        except (FieldError, ValidationError, ValueError, TypeError) as error:
            raise ConfigurationError(f"{model._meta.label}: where({child!r}) does not compile: {error}") from error


def _is_expression(value: object) -> bool:
    return hasattr(value, "resolve_expression")


def _actions(policy: BoundPolicy) -> None:
    for attribute, action, rule in policy.declared_rules():
        if action != "*" or attribute not in ("rules", "require"):
            policy.bit(action)
        overridden = {"list", *(policy.declared.rules if attribute == "rules" else ())}
        covered = [name for name in policy.bits if name not in overridden] if action == "*" else [action]
        for leaf in rules.leaves(rule):
            if isinstance(leaf, rules.Granted | rules.May):
                try:
                    other = policy.related(leaf)[1]
                except ConfigurationError:
                    continue  # Reported as a bad path.
                other.mask([leaf.action] if leaf.action else covered)
    for names in policy.declared.default_roles.values():
        policy.mask(names)


def _needs(policy: BoundPolicy, action: str) -> Iterator[tuple[BoundPolicy, str]]:
    """The decisions that deciding this action waits for."""
    try:
        _shape(policy)
    except ConfigurationError:
        return  # Reported for that policy.
    declared = policy.declared
    used = [declared.public.get(action), declared.require.get(action)]
    if action == "list":
        yield policy, "view"
        used.append(declared.rules.get("list"))
    else:
        used += [policy.rule(action), declared.require.get("*")]
    for leaf in (leaf for rule in used if isinstance(rule, rules.Rule) for leaf in rules.leaves(rule)):
        if isinstance(leaf, rules.May):
            try:
                yield policy.related(leaf)[1], leaf.action
            except ConfigurationError:
                continue  # Reported as a bad path.


def _circles(policy: BoundPolicy) -> None:
    def visit(trail: list[tuple[BoundPolicy, str]]) -> None:
        for step in _needs(*trail[-1]):
            if step in trail:
                circle = " -> ".join(f"{each.label}:{action}" for each, action in (*trail, step))
                raise ConfigurationError(f"Rules refer to each other in a circle: {circle}.")
            visit([*trail, step])

    for action in policy.bits:
        visit([(policy, action)])


_BASIC = 3
_TESTS: list[tuple[str, Callable[[BoundPolicy], object], str]] = [
    ("E006", _shape, "See the table of policy attributes in the documentation."),
    ("E005", lambda policy: policy.key, "Give the model a single-column primary key."),
    ("E003", lambda policy: policy.bits, "Give each custom action its own name and its own power of two from 32 up."),
    ("E006", _spelling, "Correct the name, or start it with an underscore if it is your own."),
    ("E001", _paths, "Correct the path, and register a policy for each model that it relies on."),
    ("E002", _actions, "Correct the name, or declare it in the policy's actions."),
    ("E004", _circles, "Replace one may() with granted(). For a tree of rows, use parent."),
]
