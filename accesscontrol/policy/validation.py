"""Finds the mistakes in a policy. The system checks report them, and using a policy that has one raises."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

from django.contrib.auth import get_user_model
from django.core.exceptions import FieldError, ValidationError
from django.db import router
from django.db.models import Model, Q

from accesscontrol.conf import CHOICES
from accesscontrol.exceptions import ConfigurationError, unknown
from accesscontrol.policy import rules
from accesscontrol.policy.base import Policy
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.default_roles import ALL_ACTIONS, declared_roles
from accesscontrol.policy.lookups.me import GivenReference, Reference, given, me, references_in
from accesscontrol.policy.lookups.now import Now, now_for
from accesscontrol.policy.lookups.paths import Field, get_field, lookup_path, relation_path
from accesscontrol.policy.lookups.values import named_key, split_suffix
from accesscontrol.policy.members import MemberRule, member_rules_of, reads_of


class Problem(NamedTuple):
    """One mistake, with the code and the hint of its system check."""

    code: str
    message: str
    hint: str


def problems(policy: BoundPolicy) -> list[Problem]:
    """The first problem of each kind. It stops at one in the attributes' types, the primary key or the bits."""
    found = []
    for position, (code, test, hint) in enumerate(_CHECKS):
        try:
            test(policy)
        except ConfigurationError as error:
            found.append(Problem(code, str(error), hint))
            if position < _BASIC_CHECKS:
                break
    return found


@lru_cache(maxsize=1024)
def ensure_valid(policy: BoundPolicy) -> None:
    """Raise `ConfigurationError` for the policy's first mistake, such as a misspelt key of `require`.

    Such a mistake would otherwise go unnoticed.
    """
    if found := problems(policy):
        raise ConfigurationError(found[0].message)


def _is_names(value: object) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(name, str) for name in value)


def _yields_names(value: object) -> bool:
    """An iterator is taken on trust, since it can be read only once."""
    return isinstance(value, Iterator) or (isinstance(value, Iterable) and all(isinstance(it, str) for it in value))


_MODES = CHOICES["DJANGO_PERMISSIONS"]
_TYPES: dict[str, tuple[Callable[[object], bool], str]] = {
    "realm": (lambda value: isinstance(value, str | None), "a name"),
    "creator_role": (lambda value: isinstance(value, str | None), "a name"),
    "parent": (lambda value: isinstance(value, str | None) or _is_names(value), "a name, or a list of names"),
    "subteams": (lambda value: isinstance(value, str | None) or _is_names(value), "a path, or a list of paths"),
    "protected_fields": (_yields_names, 'a list or "__all__"'),
    "condition_paths": (_yields_names, "a list of paths"),
    "deleted_with": (_is_names, "a list of names"),
    "members": (lambda value: isinstance(value, str | rules.Rule | None), "a path to users, or a rule"),
    "django_permissions": (lambda value: value in (None, *_MODES), '"grant", "require" or "ignore"'),
    "tenant": (lambda value: isinstance(value, bool), "True or False"),
    "superuser_bypass": (lambda value: isinstance(value, bool | None), "True or False"),
}


def _check_types(policy: BoundPolicy) -> None:
    """Raise if an attribute has the wrong type, or a predicate is async or a generator."""
    declared = policy.declared
    for name in ("rules", "public", "require", "field_rules", "default_roles", "actions", "role_rules"):
        if not isinstance(getattr(declared, name), Mapping):
            raise ConfigurationError(f"{name} of {policy.label} must be a dict.")
    if not all(isinstance(each, Mapping) for each in declared.field_rules.values()):
        raise ConfigurationError(f"field_rules of {policy.label} must map each field to a dict of actions.")
    for name, (fits, expected) in _TYPES.items():
        if not fits(value := getattr(declared, name)):
            raise ConfigurationError(f"{name} of {policy.label} must be {expected}, not {value!r}.")
    for attribute, action, rule in (
        *policy.declared_rules(),
        *(("role_rules", *it) for it in declared.role_rules.items()),
    ):
        if not isinstance(rule, rules.Rule):
            raise ConfigurationError(f"{attribute}[{action!r}] of {policy.label} is {rule!r}, which is not a rule.")
        if any(
            isinstance(leaf, rules.PythonRule) and _is_async_or_generator(leaf.function) for leaf in rules.leaves(rule)
        ):
            raise ConfigurationError(
                f"A predicate in {attribute}[{action!r}] of {policy.label} is async or a generator, so always true."
            )
    if isinstance(declared.condition_paths, str) or not all(map(_is_role_list, declared.default_roles.values())):
        raise ConfigurationError(f"condition_paths, and the actions in default_roles, of {policy.label} must be lists.")


def _is_role_list(value: object) -> bool:
    return value == ALL_ACTIONS if isinstance(value, str) else isinstance(value, Iterable)


def _is_async_or_generator(function: Callable[..., object]) -> bool:
    tests = (inspect.iscoroutinefunction, inspect.isgeneratorfunction, inspect.isasyncgenfunction)
    return any(test(function) for test in tests)


#: Likely names of a project's own helpers. The system checks report one only if nothing uses it.
_HELPER_NAMES = ("member", "subteam", "tenants")


def _check_spelling(policy: BoundPolicy) -> None:
    """Raise for an attribute that differs from a real one by a final "s", such as `rule`."""
    attributes = [name for name in vars(Policy) if not name.startswith("_")]
    for name in (each for each in dir(policy.declared) if each not in _HELPER_NAMES):
        if name not in attributes and any(name in (f"{real}s", real.removesuffix("s")) for real in attributes):
            raise ConfigurationError(unknown("attribute", name, attributes, f"the policy of {policy.label}"))


def _check_paths(policy: BoundPolicy) -> None:
    """Raise if a field name, a relation path or a lookup in the policy does not resolve."""
    _ = policy.lineage, policy.tenant_paths, policy.own_protected, policy.deleted_with
    for name in policy.declared.field_rules:
        if not policy.protects_itself(get_field(policy.model, name)):
            raise ConfigurationError(f"field_rules of {policy.label} names {name!r}, which is not a protected field.")
    for path in policy.declared.condition_paths:
        if lookup_path(policy.model, path).suffix != ("exact",):
            raise ConfigurationError(f"condition_paths of {policy.label} has {path!r}, which is not a path.")
    for _attribute, _action, rule in policy.declared_rules():
        _check_rule(policy, rule)


def _check_rule(policy: BoundPolicy, rule: rules.Rule) -> None:
    for leaf in rules.own_leaves(rule):
        if isinstance(leaf, rules.Granted | rules.May | rules.HasRole):
            # Inside `every()`, the model that is asked about may have no policy.
            policy.find((policy if isinstance(leaf, rules.HasRole) else policy.related(leaf)[1]).model)
        elif isinstance(leaf, rules.Where | rules.UserIs):
            _check_condition(policy.model if isinstance(leaf, rules.Where) else get_user_model(), leaf.condition)
        elif isinstance(leaf, rules.Every):
            _check_rule(policy.of_related(relation_path(policy.model, leaf.path)[-1].model), leaf.rule)


def _check_members(policy: BoundPolicy) -> None:
    """Raise for a mistake in `tenant`, `members`, `subteams` or `role_rules`."""
    declared, team = policy.declared, policy.team
    if team is None and (declared.tenant or declared.subteams):
        raise ConfigurationError(f"{'tenant' if declared.tenant else 'subteams'} of {policy.label} needs members.")
    if team is not None and issubclass(get_user_model(), team.model):
        raise ConfigurationError(f"{policy.label} is the user model, so it cannot have members.")
    for name in ("members", "subteams", "tenant") if team is not None and team is not policy else ():
        if (own := getattr(declared, name)) is not getattr(Policy, name) and own != getattr(
            team and team.declared, name
        ):
            raise ConfigurationError(f"{name} of {policy.label} is that of its parent class, and cannot be changed.")
    for source in member_rules_of([policy]):
        _check_member_rule(source)


def _check_member_rule(source: MemberRule) -> None:
    """Such a rule is evaluated before any grant is known, and for a user who sends no request."""
    policy = source.policy
    name = f"members of {policy.label}" if source.role is None else f"role_rules[{source.role!r}] of {policy.label}"
    if source.role is not None and not isinstance(source.role, str):
        raise ConfigurationError(f"{name} must have the slug of a role as its key.")
    for leaf in rules.leaves(source.rule):
        if not isinstance(leaf, rules.Where | rules.UserIs | rules.Fixed):
            raise ConfigurationError(f"{name} can use where(), user_is() and every(), but no grant, role or predicate.")
        values = [] if isinstance(leaf, rules.Fixed) else rules.lookups_in(leaf.condition)
        references = [each for child in values if isinstance(child, tuple) for each in references_in(child[1])]
        if any(isinstance(each, GivenReference) for each in references):
            raise ConfigurationError(f"{name} cannot read given. Put that condition in rules or public.")
    _check_rule(policy, source.rule)
    reached = {hop.model for read in reads_of(source) or () if not read.from_user for hop in read.hops}
    if any(router.db_for_write(model) != router.db_for_write(policy.model) for model in reached):
        raise ConfigurationError(f"{name} reads a table in another database.")


def _check_condition(model: type[Model], condition: Q) -> None:
    for child in condition.children:
        if isinstance(child, Q):
            _check_condition(model, child)
            continue
        references = references_in(child[1]) if isinstance(child, tuple) else []
        if isinstance(child, tuple):
            lookup, value = child[0], child[1]
            path = lookup_path(model, lookup)
            compared, _name = split_suffix(path)
            _check_placeholders(model, lookup, value, compared)
            named = named_key(path)
            if me in references and not _is_user_key(named):
                raise ConfigurationError(f"{model._meta.label}: {lookup!r} does not hold a user; try me.pk.")
            if references and not isinstance(value, Reference) and any(map(_is_expression, value)):
                raise ConfigurationError(f"{model._meta.label}: {lookup!r} mixes me with expressions; use two lookups.")
        try:
            if not references:
                model._base_manager.filter(Q(child))
        except (FieldError, ValidationError, ValueError, TypeError) as error:
            raise ConfigurationError(f"{model._meta.label}: where({child!r}) does not compile: {error}") from error


def _check_placeholders(model: type[Model], lookup: str, value: object, compared: Field) -> None:
    if given in references_in(value):
        raise ConfigurationError(f"{model._meta.label}: {lookup!r} needs the name of a value, as in given.share.")
    for item in value if isinstance(value, list | tuple) else [value]:
        try:
            if isinstance(item, Now):
                now_for(item, compared)
        except ValueError as error:
            raise ConfigurationError(f"{model._meta.label}: {lookup!r}: {error}") from error


def _is_user_key(named: tuple[type[Model], Field] | None) -> bool:
    if named is None:
        return False
    model, _key = named
    return issubclass(get_user_model(), model)


def _is_expression(value: object) -> bool:
    return hasattr(value, "resolve_expression") and not isinstance(value, Now)


def _check_actions(policy: BoundPolicy) -> None:
    """Raise if a rule or a default role names an action that its model lacks."""
    for attribute, action, rule in policy.declared_rules():
        if action != "*" or attribute not in ("rules", "require"):
            policy.bit(action)
        overridden = {"list", *(policy.declared.rules if attribute == "rules" else ())}
        covered = [name for name in policy.bits if name not in overridden] if action == "*" else [action]
        for leaf in rules.leaves(rule):
            if isinstance(leaf, rules.Granted | rules.May):
                try:
                    _hops, other = policy.related(leaf)
                except ConfigurationError:
                    continue  # Reported as a bad path.
                other.mask([leaf.action] if leaf.action else covered)
    declared_roles(policy)


def _dependencies(policy: BoundPolicy, action: str) -> Iterator[tuple[BoundPolicy, str]]:
    """Yield each (policy, action) that must be decided in order to decide this action."""
    try:
        _check_types(policy)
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


def _check_cycles(policy: BoundPolicy) -> None:
    """Raise if `may()` rules depend on each other in a cycle."""

    def visit(chain: list[tuple[BoundPolicy, str]]) -> None:
        for step in _dependencies(*chain[-1]):
            if step in chain:
                circle = " -> ".join(f"{each.label}:{action}" for each, action in (*chain, step))
                raise ConfigurationError(f"Rules refer to each other in a circle: {circle}.")
            visit([*chain, step])

    for action in policy.bits:
        visit([(policy, action)])


#: The first checks in the list, which the later ones rely on.
_BASIC_CHECKS = 3
_CHECKS: list[tuple[str, Callable[[BoundPolicy], object], str]] = [
    ("E006", _check_types, "See the table of policy attributes in the documentation."),
    ("E005", lambda policy: policy.key, "Give the model a single-column primary key."),
    ("E003", lambda policy: policy.bits, "Give each custom action its own name and its own power of two from 32 up."),
    ("E006", _check_spelling, "Correct the name, or start it with an underscore if it is your own."),
    ("E001", _check_paths, "Correct the path, and register a policy for each model that it relies on."),
    ("E001", _check_members, "See the documentation of teams and tenants."),
    ("E002", _check_actions, "Correct the name, or declare it: an action in the policy, a permission by declare()."),
    ("E004", _check_cycles, "Replace one may() with granted(). For a tree of rows, use parent."),
]
