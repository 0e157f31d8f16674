"""Joins the plans of a model and of its multi-table children, so that each row is judged by its own class's policy."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from accesscontrol.engine.plan import nodes
from accesscontrol.engine.plan.nodes import (
    FALSE,
    TRUE,
    Junction,
    Keys,
    Node,
    Not,
    Noted,
    Related,
    Stored,
    all_of,
    any_of,
    negate,
)
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.lookups.paths import Hop, key_aliases


def by_class(policy: BoundPolicy, build: Callable[[BoundPolicy], Node]) -> Node:
    """A node for the policy's rows that satisfy `build(the policy of their most derived class)`.

    A row that is of two sibling classes must satisfy both.
    """
    own = build(policy)
    if not policy.children:
        return own
    cases = [(_is_a(policy, child), _as_parent(policy, child, by_class(child, build))) for child in policy.children]
    if all(node == own for _, node in cases):
        return own
    no_child_denies = all_of(*(any_of(negate(is_child), node) for is_child, node in cases))
    if own is TRUE:
        return no_child_denies
    plain = all_of(own, *(negate(is_child) for is_child, _ in cases))
    allowed = any_of(plain, *(all_of(node, is_child) for is_child, node in cases))
    return allowed if len(cases) == 1 else all_of(allowed, no_child_denies)


def among(policy: BoundPolicy, child: BoundPolicy, node: Node) -> Node:
    """A node for the policy's rows that are rows of `child`, itself or a descendant, and satisfy its `node`."""
    return node if child is policy else all_of(_as_parent(policy, child, node), _is_a(policy, child))


def for_plain_rows(node: Node) -> Node:
    """What is left of `node` for the rows that are of no child class."""

    def change(part: Node, positive: bool) -> Node | None:
        if isinstance(part, Related):
            return FALSE if part.hop.to_child else part
        return part if isinstance(part, nodes.Below) else None

    return nodes.rewrite(node, change)


def _hop(policy: BoundPolicy, child: BoundPolicy) -> Hop:
    return Hop(policy.key, child.model, policy.key, forward=False, to_child=True)


def _is_a(policy: BoundPolicy, child: BoundPolicy) -> Node:
    return Related(TRUE, _hop(policy, child))


def _as_parent(policy: BoundPolicy, child: BoundPolicy, node: Node) -> Node:
    """The child's `node` in terms of the parent's row, for a row that is known to be of the child's class.

    What reads only the parent's columns stays on that row, where it sees unsaved values and needs no subquery.
    """
    aliases = key_aliases(child.model)
    same_key = aliases if policy.key in aliases else []

    def change(part: Node, positive: bool) -> Node | None:
        if isinstance(part, Junction | Not | Noted):
            return None
        if isinstance(part, Keys | Stored) and part.column in same_key:
            return replace(part, column=policy.key)
        inherited = all(issubclass(policy.model, column.model) for column in nodes.own_columns(part))
        return part if inherited and not isinstance(part, nodes.Predicate) else Related(part, _hop(policy, child))

    return nodes.rewrite(node, change)
