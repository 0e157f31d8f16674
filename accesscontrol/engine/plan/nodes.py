"""The nodes of a plan: a condition on a row, in which all that depends on the principal is already filled in.

Build plans with `any_of`, `all_of`, `negate` and `related`, which fold constants and merge like branches, so that the
code that evaluates a plan never meets a branch that is empty for this principal.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property
from typing import Any

from django.db.models import Model

from accesscontrol.policy.lookups.paths import Field, Hop, Path, key_aliases


class Node:
    """A condition on a row. Nodes are immutable and hashable."""

    @property
    def children(self) -> tuple[Node, ...]:
        return ()

    @cached_property
    def needs_python(self) -> bool:
        """Whether it contains a Python predicate, so that SQL can only narrow the candidates."""
        return isinstance(self, Predicate) or any(child.needs_python for child in self.children)

    @cached_property
    def volatile(self) -> bool:
        """Whether its result may change without any write, as with `Now()`, and so must not be cached."""
        return (isinstance(self, Match) and self.computed) or any(child.volatile for child in self.children)


@dataclass(frozen=True)
class Constant(Node):
    """Holds for every row or for none. Use `TRUE` and `FALSE`, which are compared by identity."""

    value: bool


TRUE: Node = Constant(True)
FALSE: Node = Constant(False)


@dataclass(frozen=True)
class Junction(Node):
    """The base of `Or` and `And`."""

    parts: tuple[Node, ...]

    @property
    def children(self) -> tuple[Node, ...]:
        return self.parts


class Or(Junction):
    """At least one of the parts holds."""


class And(Junction):
    """All of the parts hold."""


@dataclass(frozen=True)
class Wrapper(Node):
    """The base of the nodes that have one child."""

    part: Node

    @property
    def children(self) -> tuple[Node, ...]:
        return (self.part,)


class Not(Wrapper):
    """`part` does not hold. Unlike SQL's NOT, this is an exact complement, even for NULLs."""


@dataclass(frozen=True)
class Related(Wrapper):
    """Some row across the relation `hop` satisfies `part`."""

    hop: Hop


@dataclass(frozen=True)
class Below(Wrapper):
    """Some row above this one in its tree satisfies `part`, and all the rows between the two satisfy `between`."""

    hop: Hop
    #: It is the same for every principal, and has no predicate.
    between: Node = TRUE


@dataclass(frozen=True)
class Noted(Wrapper):
    """`part`, with the reason it is in the plan. Only explanations have these."""

    reason: tuple[Any, ...] = field(compare=False)
    #: Keeps equal parts that have different reasons from being merged.
    serial: int

    @property
    def kind(self) -> str:
        """The first item of `reason`, such as "grant". It determines what the other items are."""
        kind: str = self.reason[0]
        return kind


@dataclass(frozen=True)
class IsSet(Node):
    """The column is not NULL."""

    column: Field


@dataclass(frozen=True)
class Keys(Node):
    """The column holds one of these values, given as `get_prep_value` returns them."""

    column: Field
    values: frozenset[Any]
    #: The values come from grants or assignments on the row itself, which a new row cannot have.
    own: bool = False


@dataclass(frozen=True)
class Source:
    """Describes a subquery for the keys of the rows that some unexpired grants, or assignments of a role, are on."""

    key: Field
    content_type: int
    holders: frozenset[str]
    moment: datetime | None
    role: int | None = None
    mask: int = 0
    fields: tuple[str, ...] = ()
    condition: str | None = None


@dataclass(frozen=True)
class Stored(Node):
    """Like `Keys`, but the values are not loaded: `source` selects them from the grants or assignments."""

    column: Field
    source: Source
    own: bool = False
    #: The holders whose values are known to be too many to inline.
    many: frozenset[str] = field(default=frozenset(), compare=False)


@dataclass(frozen=True)
class Match(Node):
    """One of Django's lookups holds. Its path and its `F()` values cross to-one relations only."""

    model: type[Model]
    path: Path
    value: Any = field(compare=False)
    #: Stands for `value` in comparisons, since not every value is hashable.
    token: Hashable
    reads: tuple[Field, ...]
    computed: bool = False


@dataclass(frozen=True)
class Predicate(Node):
    """A Python function of the principal and the row returns a true value."""

    function: Callable[[Any, Any], object]


def keys(column: Field, values: Iterable[Any], own: bool = False) -> Node:
    """A node for the rows whose column has one of the values. `FALSE` if there are none."""
    found = frozenset(values)
    return Keys(column, found, own) if found else FALSE


def negate(node: Node) -> Node:
    """A node for exactly the rows that do not satisfy `node`."""
    if isinstance(node, Constant):
        return FALSE if node.value else TRUE
    return node.part if isinstance(node, Not) else Not(node)


def all_of(*nodes: Node) -> Node:
    """The AND of the nodes, simplified. `TRUE` if there are none."""
    parts: dict[Node, None] = {}
    for node in nodes:
        if node is FALSE:
            return FALSE
        if node is not TRUE:
            parts.update(dict.fromkeys(node.parts if isinstance(node, And) else (node,)))
    return _join(And, list(parts), TRUE)


def any_of(*nodes: Node) -> Node:
    """The OR of the nodes, simplified. `FALSE` if there are none."""
    live = [node for node in nodes if node is not FALSE]
    if len(live) == 1:
        return live[0]
    alike: dict[object, list[Any]] = {}
    for node in live:
        if node is TRUE:
            return TRUE
        for part in node.parts if isinstance(node, Or) else (node,):
            alike.setdefault(_merge_key(part), []).append(part)
    return _join(Or, [group[0] if len(group) == 1 else _merge(group) for group in alike.values()], FALSE)


def _join(kind: type[Junction], parts: list[Node], empty: Node) -> Node:
    if len(parts) < 2:
        return parts[0] if parts else empty
    return kind(tuple(sorted(parts, key=lambda part: not isinstance(part, Keys | IsSet))))


def _merge_key(node: Node) -> object:
    if isinstance(node, Keys):
        return Keys, node.column, node.own
    if isinstance(node, Stored):
        return Stored, node.column, node.own, replace(node.source, holders=frozenset())
    if isinstance(node, Below):
        return Below, node.hop, node.between
    return (Related, node.hop) if isinstance(node, Related) else node


def _merge(group: list[Any]) -> Node:
    first: Node = group[0]
    if isinstance(first, Keys):
        return replace(first, values=frozenset().union(*(node.values for node in group)))
    if isinstance(first, Stored):
        source = replace(first.source, holders=frozenset().union(*(node.source.holders for node in group)))
        return replace(first, source=source, many=frozenset().union(*(node.many for node in group)))
    if isinstance(first, Related | Below):
        return replace(first, part=any_of(*(node.part for node in group)))
    return first


def related(hop: Hop, node: Node) -> Node:
    """A node for the rows whose related row across `hop` satisfies `node`.

    A condition on that row's key becomes a condition on the foreign key, which needs no subquery.
    """
    if node is FALSE:
        return FALSE
    if not hop.forward:
        return Related(node, hop)
    if node is TRUE:
        return IsSet(hop.local) if hop.local.null else TRUE
    if isinstance(node, Or):
        return any_of(*(related(hop, part) for part in node.parts))
    if isinstance(node, Related) and node.hop.to_stored and issubclass(hop.model, node.hop.model):
        return related(hop, node.part)
    if isinstance(node, Keys | Stored):
        aliases = key_aliases(hop.model)
        is_about_key = node.column == hop.remote or (node.column in aliases and hop.remote in aliases)
        if is_about_key:
            return replace(node, column=hop.local, own=False)
    return Related(node, hop)


def below(node: Node, hop: Hop, between: Node = TRUE) -> Node:
    """A node for the rows of a tree that lie below a row which satisfies `node`."""
    return FALSE if node is FALSE else Below(node, hop, between)


def as_stored(model: type[Model], key: Field, node: Node) -> Node:
    """A node for the rows that satisfy `node` as they are stored, whatever they hold in memory."""
    return Related(node, Hop(key, model, key, forward=False, to_stored=True))


def is_own(node: Node) -> bool:
    """Whether `node` stands for grants or roles on the row itself, which a new row cannot have."""
    return node.own if isinstance(node, Keys | Stored) else isinstance(node, Related) and node.hop.to_stored


def walk(node: Node) -> Iterator[Node]:
    """Yield the node and all its descendants, parents first."""
    yield node
    for child in node.children:
        yield from walk(child)


def rewrite(node: Node, change: Callable[[Node, bool], Node | None], positive: bool = True) -> Node:
    """Replace each node for which `change(node, positive)` gives another, and fold the result.

    `positive` is false under an odd number of negations.
    """
    if (changed := change(node, positive)) is not None:
        return changed
    parts = [rewrite(child, change, positive != isinstance(node, Not)) for child in node.children]
    if all(new is old for new, old in zip(parts, node.children, strict=True)):
        return node
    if isinstance(node, Junction):
        return any_of(*parts) if isinstance(node, Or) else all_of(*parts)
    if isinstance(node, Related):
        return related(node.hop, parts[0])
    if isinstance(node, Below):
        return below(parts[0], node.hop, node.between)
    return replace(node, part=parts[0]) if isinstance(node, Noted) else negate(parts[0])


def without_predicates(node: Node) -> Node:
    """The tightest plan without predicates that allows every row that `node` could."""

    def widen(part: Node, positive: bool) -> Node | None:
        if isinstance(part, Predicate):
            return TRUE if positive else FALSE
        return None if part.needs_python else part

    return rewrite(node, widen)


def own_columns(node: Node) -> list[Field]:
    """The columns of the row itself that `node` reads."""
    if isinstance(node, Keys | Stored | IsSet):
        return [node.column]
    if isinstance(node, Related | Below):
        return [node.hop.local]
    if isinstance(node, Match):
        return list(node.reads)
    return list(dict.fromkeys(column for child in node.children for column in own_columns(child)))
