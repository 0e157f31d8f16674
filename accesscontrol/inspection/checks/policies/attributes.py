"""Finds attributes of a policy class that nothing reads, and that were probably meant to be one of `Policy`'s.

The project's own helper attributes are left alone. A helper is recognized by its use: its value is part of a real
attribute, or a method or a constraint names it.
"""

from __future__ import annotations

import inspect
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from django.core.checks import CheckMessage

from accesscontrol.conf import CHOICES
from accesscontrol.exceptions import ConfigurationError
from accesscontrol.inspection.bytecode import names_used_by
from accesscontrol.inspection.checks.messages import RENAME, did_you_mean, error, warning
from accesscontrol.inspection.checks.spelling import nearest, words_in
from accesscontrol.policy import constraints
from accesscontrol.policy.base import Policy
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.lookups.paths import get_field
from accesscontrol.policy.registry import registry
from accesscontrol.policy.rules import AllRule, AnyRule, Every, Fixed, NotRule, Rule

POLICY_ATTRIBUTES = [name for name in vars(Policy) if not name.startswith("_")]

#: Access is wider without these. Without one of the others it is only narrower.
_LIMITING = ("rules", "require", "after_change", "protected_fields", "parent", "realm", "tenant")
#: The same, unless they have this value.
_LIMITING_UNLESS = {"superuser_bypass": True, "django_permissions": "grant"}
#: Their values turn up in other attributes by chance, so that does not make a helper of a misspelt one.
_COMMON_VALUES = ("tenant", "superuser_bypass", "deleted_with")

#: For each attribute, prefixes of the words that people use in its place. The value must be of its type too.
_SYNONYMS = {
    "require": ("requir", "restrict", "constrain", "must", "limit", "deny", "forbid", "condition"),
    "protected_fields": ("protect", "hid", "secret", "privat", "sensitiv", "restrict", "mask", "confiden", "guard"),
    "realm": ("realm", "tenan", "organi", "org", "scope", "workspace"),
    "parent": ("parent", "belongs", "inherit", "container"),
    "members": ("member",),
    "superuser_bypass": ("superuser", "bypass"),
    "django_permissions": ("django", "model", "perm"),
}
_FILLERS = {"field", "fields", "attributes", "attrs", "columns", "names", "path", "key", "fk", "lookup", "to", "from"}
_AFTER = ("after", "post")
#: Names that other libraries would call or read, and that mean nothing on a policy.
_FOREIGN_HOOKS = {
    "has_permission",
    "has_object_permission",
    "has_perm",
    "get_queryset",
    "filter_queryset",
    "scope_queryset",
}
_FOREIGN_HOOKS |= {"readonly_fields", "read_only_fields", "before_change"}


def check_attributes(policy: BoundPolicy) -> Iterator[CheckMessage]:
    """Report attributes of the policy that have no effect: misnamed, only annotated, or on a base after `Policy`.

    They are E010 where that surely leaves access wider, and otherwise W004.
    """
    bases = policy.declared.__mro__
    for kind in bases[bases.index(Policy) + 1 :]:
        for name in POLICY_ATTRIBUTES:
            if name in vars(kind) and getattr(policy.declared, name) is getattr(Policy, name):
                message = f"{kind.__name__}.{name} is ignored, since Policy comes before it among the bases."
                yield error("E010", message, f"Put {kind.__name__} first.", policy.model)
    seen = {*POLICY_ATTRIBUTES, *names_used_by(policy.declared, *(function for _, function in constraints.constraints))}
    for kind in bases[: bases.index(Policy)]:
        for name in inspect.get_annotations(kind):
            if (
                name in POLICY_ATTRIBUTES
                and getattr(policy.declared, name) is getattr(Policy, name)
                and name not in vars(kind)
            ):
                message = f"{kind.__name__}.{name} has an annotation and no value."
                yield error("E010", message, "Write = in place of the colon.", policy.model)
    for kind in bases:
        for name, value in vars(kind).items():
            if not name.startswith("_") and name not in seen:
                seen.add(name)
                yield from _check_attribute(policy, kind, name, value)


def _check_attribute(policy: BoundPolicy, kind: type, name: str, value: Any) -> Iterator[CheckMessage]:
    """Report one unknown attribute, which is defined on the class `kind`, unless it looks like a helper."""
    subject = f"Nothing reads {name!r} on the policy of {policy.label}."
    if issubclass(type(value), type):
        inside = [each for each in vars(value) if _intended_attribute(policy, each, vars(value)[each])]
        if inside and not issubclass(value, Policy) and not _is_used(kind, [vars(value)[each] for each in inside]):
            hint = f"Set {', '.join(inside)} on the policy itself, not on a class inside it."
            sure = name in ("Meta", "Config", "Options")
            yield error("E010", subject, hint, policy.model) if sure else warning("W004", subject, hint, policy.model)
        return
    if name in _FOREIGN_HOOKS:
        if not _is_used(kind, value):
            yield warning(
                "W004", subject, "See the table of policy attributes. For Python, use predicate().", policy.model
            )
        return
    meant, close = _intended_attribute(policy, name, value), nearest(name, POLICY_ATTRIBUTES)
    misspelt = close is not None and meant in (None, close)
    by_action = _is_rule_dict(value) and any(key == "*" or key in policy.bits for key in value)
    if name.isupper() and not misspelt:
        meant = None
    rule_named_after_action = issubclass(type(value), Rule) and name in policy.bits
    if not (meant or _is_rule_dict(value) or rule_named_after_action):
        return
    if _is_used(kind, value, meant):
        return
    if by_action:
        sure = misspelt or not name.isupper()
    else:
        # Beside the real attribute, it is more likely something else.
        limits = meant in _LIMITING or (meant in _LIMITING_UNLESS and value != _LIMITING_UNLESS[meant])
        sure = limits and meant is not None and meant not in vars(kind) and _has_shape(policy, meant, value)
        sure = sure and not (meant == "realm" and policy.is_walled)
    if sure or meant or not name.isupper():
        message = subject + (did_you_mean(meant) or " Rules go in rules, require, public or field_rules.")
        yield error("E010", message, RENAME, policy.model) if sure else warning("W004", message, RENAME, policy.model)


def _intended_attribute(policy: BoundPolicy, name: str, value: Any) -> str | None:
    """The real attribute that this one resembles, in both its name and its value."""
    if name.startswith(("_", "un", "UN")):
        return None
    if (close := nearest(name, POLICY_ATTRIBUTES)) and _has_shape(policy, close, value):
        return close
    words = words_in(name)
    if issubclass(type(value), Rule):
        if name in ("required", "requirement", "restriction"):
            return "require"
        return "after_change" if words[1:] in (["change"], ["update"], ["save"]) and words[0] in _AFTER else None
    for real, starts in _SYNONYMS.items():
        # `tenant_field` is a path to the tenant, and `tenant_label_field` is something else.
        others = [word for word in words if not word.startswith(starts)]
        plain = real == "require" or set(others) <= _FILLERS
        if len(others) < len(words) and plain and _has_shape(policy, real, value):
            return real
    return None


def _has_shape(policy: BoundPolicy, real: str, value: Any) -> bool:
    """Whether the value is of the type that the attribute `real` takes."""
    kind = type(value)
    if real in ("rules", "require", "public", "role_rules"):
        return _is_rule_dict(value)
    if real == "after_change":
        return issubclass(kind, Rule)
    if real == "members" and issubclass(kind, Rule):
        return True
    if real in ("parent", "realm", "members", "subteams", "deleted_with"):
        paths = value if kind in (list, tuple) and real not in ("realm", "members") else [value]
        first = [_field(policy, each.partition("__")[0]) if type(each) is str else None for each in paths]
        return bool(first) and all(getattr(each, "is_relation", False) for each in first)
    if real == "tenant":
        return value is True
    if real == "django_permissions":
        return kind is str and value in CHOICES["DJANGO_PERMISSIONS"]
    if real in ("protected_fields", "condition_paths"):
        items = value if kind in (list, tuple, set, frozenset) else []
        names = [value] if kind is str else items
        return any(type(each) is str and (each == "__all__" or _field(policy, each.split("__")[0])) for each in names)
    if real in ("creator_role", "realm_optional", "superuser_bypass"):
        return kind is (str if real == "creator_role" else bool)
    inner = {"actions": int, "field_rules": Mapping}.get(real, list | tuple | set)
    return issubclass(kind, Mapping) and any(isinstance(each, inner) for each in value.values())


def _field(policy: BoundPolicy, name: str) -> Any:
    with suppress(ConfigurationError):
        return get_field(policy.model, name)
    return None


def _is_rule_dict(value: Any) -> bool:
    """Whether the value is a dict of rules, or of such dicts."""
    return issubclass(type(value), Mapping) and any(
        isinstance(item, Rule)
        for each in value.values()
        for item in (each.values() if isinstance(each, Mapping) else [each])
    )


def _is_used(kind: type, value: Any, meant: str | None = None) -> bool:
    """Whether all of the value has gone into a real attribute, or some of it into the one that it resembles."""
    wanted = list(_entries(value))
    for policy in registry:
        for real in [meant] if meant in _COMMON_VALUES else POLICY_ATTRIBUTES:
            loosely = meant in (None, real) or issubclass(type(value), Rule)
            found = list(_entries(getattr(policy.declared, real), parts=loosely))
            set_in_subclass = issubclass(next(each for each in policy.declared.__mro__ if real in vars(each)), kind)
            hits = [any(_is_same(policy, set_in_subclass, entry, other) for other in found) for entry in wanted]
            if any(hits) and (loosely or all(hits)):
                return True
    return False


def _is_same(policy: BoundPolicy, set_in_subclass: bool, entry: tuple[Any, Any], other: tuple[Any, Any]) -> bool:
    """Whether a helper's entry is the same as a real attribute's, each as `_entries` gives them.

    `set_in_subclass` says that the real attribute is set on the helper's class, or on a subclass of it.
    """
    (key, item), (other_key, other_item) = entry, other
    if key != other_key and (key == "*" or key in policy.bits):
        return False
    if isinstance(item, Rule) and not isinstance(item, Fixed):
        return item is other_item
    # ALWAYS, NEVER and plain names turn up in unrelated policies by chance.
    return set_in_subclass and type(item) is type(other_item) and bool(item == other_item)


def _entries(value: Any, key: Any = None, parts: bool = False) -> Iterator[tuple[Any, Any]]:
    """Each rule or plain value inside, with the key that it is under. With `parts`, also what each rule is made of."""
    if isinstance(value, Mapping):
        for inner, item in value.items():
            yield from _entries(item, inner, parts)
    elif isinstance(value, list | tuple | set | frozenset):
        for item in value:
            yield from _entries(item, key, parts)
    else:
        yield key, value
        if isinstance(value, Rule) and value.unlabelled is not None:
            yield from _entries(value.unlabelled, key)
        if parts and isinstance(value, AnyRule | AllRule | NotRule):
            yield from _entries(value.part if isinstance(value, NotRule) else value.parts, key, parts)
        elif parts and isinstance(value, Every):
            yield from _entries(value.rule, key, parts)
