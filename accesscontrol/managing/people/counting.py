"""Counts, in one query, the rows that each of several plans allows among those that a viewer may look into."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

from django.db.models import Count, Q, QuerySet

from accesscontrol.engine.engine import Engine
from accesscontrol.engine.plan import nodes, walls
from accesscontrol.engine.plan.nodes import FALSE, TRUE, Node
from accesscontrol.engine.sql import expression
from accesscontrol.granting import user_input
from accesscontrol.managing import rows_of_records
from accesscontrol.models import Grant
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.lookups.paths import base_field


def open_to(viewer: Engine, policy: BoundPolicy) -> Node:
    """The node for the rows that the viewer may view, if they may view the grants on the row or on its tenant.

    Raises `TooManyCandidates` if a predicate would have to judge too many.
    """
    managed = partial(rows_of_records.allowing, viewer, Grant, "view")
    either = nodes.any_of(managed(policy), walls.in_tenant(viewer.coverage, policy, managed))
    return without_predicates(viewer, policy, nodes.all_of(viewer.plan(policy.model, "view").node, either))


def without_predicates(engine: Engine, policy: BoundPolicy, node: Node) -> Node:
    """A node for the same rows that SQL can evaluate. Raises `TooManyCandidates`."""
    if not node.needs_python:
        return node
    found = engine.coverage.fetch(policy.model, policy.key, node)
    return nodes.keys(policy.key, map(base_field(policy.key).get_prep_value, found))


def rows_where(policy: BoundPolicy, node: Node) -> QuerySet[Any]:
    """The rows of the default manager that satisfy a node without predicates."""
    rows = user_input.rows_in_write_db(policy.model).order_by()
    return rows.none() if node is FALSE else rows.filter(expression.condition(node, policy.model))


def count_each(policy: BoundPolicy, among: Node, parts: Sequence[Node]) -> list[int]:
    """For each part, how many rows satisfy both it and `among`."""
    asked = {part: f"n{number}" for number, part in enumerate(dict.fromkeys(parts)) if part is not FALSE}
    counts = {
        name: Count("pk", filter=None if part is TRUE else Q(expression.condition(part, policy.model)))
        for part, name in asked.items()
    }
    found = rows_where(policy, among).aggregate(**counts) if counts and among is not FALSE else {}
    return [found.get(asked.get(part, ""), 0) for part in parts]
