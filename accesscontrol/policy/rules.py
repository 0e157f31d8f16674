"""The rules that policies are written with, such as `granted()` and `where()`.

They are plain data; `engine/plan/` turns them into plans that can be evaluated.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from django.db.models import Model, Q

from accesscontrol.exceptions import ConfigurationError
from accesscontrol.policy.lookups.me import references_in


class Rule:
    """A statement about a principal and a row. Combine rules with `|`, `&` and `~`."""

    def __or__(self, other: Rule) -> Rule:
        return AnyRule((self, other)) if isinstance(other, Rule) else NotImplemented

    def __and__(self, other: Rule) -> Rule:
        return AllRule((self, other)) if isinstance(other, Rule) else NotImplemented

    def __invert__(self) -> Rule:
        return NotRule(self)

    def __bool__(self) -> bool:
        raise ConfigurationError("Combine rules with |, & and ~. Python's or, and and not would drop one of them.")


@dataclass(frozen=True)
class AnyRule(Rule):
    """`a | b`: at least one part holds."""

    parts: tuple[Rule, ...]


@dataclass(frozen=True)
class AllRule(Rule):
    """`a & b`: every part holds."""

    parts: tuple[Rule, ...]


@dataclass(frozen=True)
class NotRule(Rule):
    """`~a`: the part does not hold."""

    part: Rule


@dataclass(frozen=True)
class Fixed(Rule):
    """`ALWAYS` or `NEVER`."""

    value: bool


@dataclass(frozen=True)
class Granted(Rule):
    """The rule that `granted()` returns."""

    action: str | None
    on: str | None
    model: type[Model] | str | None
    transitive: bool


@dataclass(frozen=True)
class May(Rule):
    """The rule that `may()` returns."""

    action: str
    on: str | None


@dataclass(frozen=True)
class Where(Rule):
    """The rule that `where()` returns."""

    condition: Q


@dataclass(frozen=True)
class HasRole(Rule):
    """The rule that `has_role()` returns."""

    slug: str


@dataclass(frozen=True)
class PythonRule(Rule):
    """The rule that `predicate()` returns."""

    function: Callable[[Any, Any], object]


class SharesTarget(Rule):
    """For our own models: the principal may share what the grant, assignment or restriction is about."""


class GrantedSomewhere(Rule):
    """For the `Role` model, whose rows lie in no scope: a role of the principal, in any scope, gives the action."""


ALWAYS: Rule = Fixed(True)
NEVER: Rule = Fixed(False)


def granted(
    action: str | None = None,
    *,
    on: str | None = None,
    model: type[Model] | str | None = None,
    transitive: bool = True,
) -> Rule:
    """A stored grant gives `action` (default: the one being decided) on the row, or on the related row `on`.

    With `model`, `on` ends in a plain column that holds that model's key. With `transitive=False`, a
    type-wide grant also covers rows whose link is not set.
    """
    return Granted(action, on, model, transitive)


def may(action: str, on: str | None = None) -> Rule:
    """The principal is allowed `action` on the row, or on the related row `on`, by that row's whole policy."""
    return May(action, on)


def where(*conditions: Q, **lookups: Any) -> Rule:
    """The row matches these lookups, as in one `filter()` call. Values may be `me` or a path from it."""
    condition = _normalized(Q(*conditions, **lookups))
    if not condition:
        raise ConfigurationError("where() needs a lookup. For every row, write ALWAYS.")
    return Where(condition)


def _normalized(condition: Q) -> Q:
    """Copy a `Q` without its empty parts, which Django ignores, and with lists for iterators, which run only once."""
    children: list[Any] = []
    for child in condition.children:
        if isinstance(child, tuple) and isinstance(child[1], Iterator):
            children.append((child[0], list(child[1])))
        elif not isinstance(child, Q):
            children.append(child)
        elif inner := _normalized(child):
            children.append(inner)
    return Q(*children, _connector=condition.connector, _negated=condition.negated)


def has_role(slug: str) -> Rule:
    """The principal holds the role in a scope that covers the row."""
    return HasRole(slug)


def predicate(function: Callable[[Any, Any], object]) -> Rule:
    """`function(principal, row)` is true. It cannot run in SQL, so lists check their candidate rows in Python."""
    return PythonRule(function)


def leaves(rule: Rule, negated: bool | None = None) -> Iterator[Rule]:
    """Yield the single rules inside `rule`, without `|`, `&` and `~`.

    With `negated=True`, only those under an odd number of `~`; with False, only the others.
    """
    if isinstance(rule, AnyRule | AllRule):
        for part in rule.parts:
            yield from leaves(part, negated)
    elif isinstance(rule, NotRule):
        yield from leaves(rule.part, None if negated is None else not negated)
    elif not negated:
        yield rule


def conjuncts(rule: Rule) -> list[Rule]:
    """Split `a & b & c` into its parts, each of which holds whenever `rule` does."""
    return [inner for part in rule.parts for inner in conjuncts(part)] if isinstance(rule, AllRule) else [rule]


def ignores_principal(rule: Rule) -> bool:
    """Whether the rule depends on the row alone, and so gives the same answer for every principal."""

    def has_no_me(child: object) -> bool:
        if isinstance(child, Q):
            return all(has_no_me(inner) for inner in child.children)
        return not (isinstance(child, tuple) and references_in(child[1]))

    return all(
        isinstance(leaf, Fixed) or (isinstance(leaf, Where) and has_no_me(leaf.condition)) for leaf in leaves(rule)
    )
