"""The rules that policies are written with, such as `granted()` and `where()`.

They are plain data; `engine/plan/` turns them into plans that can be evaluated.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Self

from django.db.models import Model, Q
from django.utils.functional import Promise

from accesscontrol.exceptions import ConfigurationError
from accesscontrol.policy.lookups.me import references_in


class Rule:
    """A statement about a principal and a row. Combine rules with `|`, `&` and `~`."""

    #: What `label` has said of it.
    text: Any = None
    #: The rule that `label` made this one of.
    unlabelled: Rule | None = None

    def label(self, text: Any) -> Self:
        """The same rule, which explanations and the admin describe with this text, such as "they review it"."""
        if not isinstance(text, Promise) and not (isinstance(text, str) and text.strip()):
            raise ConfigurationError(f"label() takes some text, which may be lazy, not {text!r}.")
        labelled = copy.copy(self)
        vars(labelled).update(text=text, unlabelled=self)
        return labelled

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
class UserIs(Rule):
    """The rule that `user_is()` returns."""

    condition: Q


@dataclass(frozen=True)
class Every(Rule):
    """The rule that `every()` returns."""

    path: str
    rule: Rule


@dataclass(frozen=True)
class HasRole(Rule):
    """The rule that `has_role()` returns."""

    slug: str
    #: Set by `leaves()` alone: the path of the `every()` that the rule is in.
    on: str | None = field(default=None, repr=False)


@dataclass(frozen=True)
class PythonRule(Rule):
    """The rule that `predicate()` returns."""

    function: Callable[[Any, Any], object]


class SharesTarget(Rule):
    """For our own models: the principal may share what a record is about, or the tenant that it belongs to."""


class GrantedSomewhere(Rule):
    """For the roles of no tenant, which lie in no scope: a role of the principal, in any scope, gives the action."""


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
    """The row matches these lookups, as in one `filter()` call. Values may be `me`, `given` or `now`."""
    condition = _normalized(Q(*conditions, **lookups))
    if not condition:
        raise ConfigurationError("where() needs a lookup. For every row, write ALWAYS.")
    return Where(condition)


def user_is(*conditions: Q, **lookups: Any) -> Rule:
    """The user matches these lookups on the user model, whatever the row. A visitor matches none."""
    condition = _normalized(Q(*conditions, **lookups))
    if not condition:
        raise ConfigurationError("user_is() needs a lookup. For every user, write ALWAYS.")
    return UserIs(condition)


def every(path: str, rule: Rule) -> Rule:
    """All the rows that `path` leads to meet `rule`, which is written for their model. True if there are none."""
    if not isinstance(path, str) or not isinstance(rule, Rule):
        raise ConfigurationError('every() takes a path and a rule, as in every("tags", where(public=True)).')
    return Every(path, rule)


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


def own_leaves(rule: Rule, negated: bool | None = None) -> Iterator[Rule]:
    """Yield the single rules inside `rule`, without `|`, `&` and `~`.

    With `negated=True`, only those under an odd number of `~`; with False, only the others.
    """
    return (leaf for leaf, is_negated in _signed_leaves(rule) if negated in (None, is_negated))


def _signed_leaves(rule: Rule, negated: bool = False) -> Iterator[tuple[Rule, bool]]:
    if isinstance(rule, AnyRule | AllRule):
        for part in rule.parts:
            yield from _signed_leaves(part, negated)
    elif isinstance(rule, NotRule):
        yield from _signed_leaves(rule.part, not negated)
    else:
        yield rule, negated


def leaves(rule: Rule, negated: bool | None = None) -> Iterator[Rule]:
    """Like `own_leaves`, but in place of an `every()` come the rules inside it, with its path before their own.

    They say what is read, and are not to be evaluated.
    """
    for leaf, is_negated in _signed_leaves(rule):
        if isinstance(leaf, Every):
            inner = leaves(leaf.rule, None if negated is None else negated != is_negated)
            yield from (_behind(leaf.path, each) for each in inner)
        elif negated in (None, is_negated):
            yield leaf


def _behind(path: str, leaf: Rule) -> Rule:
    def moved(child: Any) -> Any:
        if isinstance(child, Q):
            return Q(*map(moved, child.children), _connector=child.connector, _negated=child.negated)
        return (f"{path}__{child[0]}", child[1]) if isinstance(child, tuple) else child

    if isinstance(leaf, Granted | May | HasRole):
        return replace(leaf, on=path if leaf.on is None else f"{path}__{leaf.on}")
    return Where(moved(leaf.condition)) if isinstance(leaf, Where) else leaf


def lookups_in(condition: Q) -> Iterator[Any]:
    """Yield each (lookup, value) of a condition, and each expression that stands in it by itself."""
    for child in condition.children:
        yield from lookups_in(child) if isinstance(child, Q) else [child]


def conjuncts(rule: Rule) -> list[Rule]:
    """Split `a & b & c` into its parts, each of which holds whenever `rule` does."""
    return [inner for part in rule.parts for inner in conjuncts(part)] if isinstance(rule, AllRule) else [rule]


def ignores_principal(rule: Rule) -> bool:
    """Whether the rule depends on the row alone, and so gives the same answer for every principal."""

    def has_no_references(condition: Q) -> bool:
        return not any(isinstance(each, tuple) and references_in(each[1]) for each in lookups_in(condition))

    return all(
        isinstance(leaf, Fixed) or (isinstance(leaf, Where) and has_no_references(leaf.condition))
        for leaf in leaves(rule)
    )
