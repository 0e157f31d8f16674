"""Builds the nodes for a table of past versions, whose rows are decided as the rows that they are versions of."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from django.db.models import Model

from accesscontrol.engine.plan import nodes
from accesscontrol.engine.plan.from_holdings import Coverage
from accesscontrol.engine.plan.nodes import FALSE, TRUE, Below, IsSet, Keys, Match, Node, Related, Stored
from accesscontrol.engine.plan.unsaved_rows import as_new_row
from accesscontrol.policy.base import Versions
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.lookups.paths import Hop, get_field


def follow_original(coverage: Coverage, policy: BoundPolicy, versions: Versions, node: Node) -> Node:
    """A node for the versions of the rows that satisfy `node`.

    A stored row is judged as it is now, and a deleted one as it was when it was deleted. A key may have been used by
    several rows in turn, whose versions cannot be told apart, so `node` has to hold for them all.
    """
    if node is TRUE or node is FALSE:
        return node
    key, original = get_field(policy.model, versions.key), policy.find(versions.original)
    stored = (Hop(key, original.model, original.key, forward=False),)
    if versions.deletion is None:
        return coverage.follow(stored, node)
    column, value = versions.deletion
    is_deletion = nodes.keys(get_field(policy.model, column), [value])
    same_key = (Hop(key, policy.model, key, forward=False, many=True),)
    was_deleted = nodes.all_of(coverage.follow(same_key, is_deletion), nodes.negate(coverage.follow(stored, TRUE)))
    columns = {field.name: field for field in policy.model._meta.concrete_fields if not field.primary_key}
    columns[original.key.name] = key
    # Grants on the row went with it, so those that name its key now are about another.
    last_state = _on_version(policy.model, columns, as_new_row(node))
    return nodes.all_of(
        nodes.any_of(coverage.follow(stored, node), was_deleted),
        nodes.negate(coverage.follow(same_key, nodes.all_of(is_deletion, nodes.negate(last_state)))),
    )


def _on_version(model: type[Model], columns: dict[str, Any], node: Node) -> Node:
    """`node`, reading the columns of a version in place of the row's. What a version cannot tell counts against it."""

    def translate(part: Node, positive: bool) -> Node | None:
        if isinstance(part, nodes.Junction | nodes.Not | nodes.Noted | nodes.Constant):
            return None
        unknown = FALSE if positive else TRUE
        read = nodes.own_columns(part)
        column = columns.get(read[0].name) if len(read) == 1 else None
        if column is None:
            return unknown
        if isinstance(part, Keys | Stored | IsSet):
            return replace(part, column=column)
        if isinstance(part, Match) and not part.path.hops and not part.computed:
            return replace(part, model=model, path=replace(part.path, column=column), reads=(column,))
        if not isinstance(part, Related | Below) or not part.hop.forward:
            return unknown
        hop = replace(part.hop, local=column, relation=None)
        # The row that the version points to may have been deleted too.
        is_gone = nodes.all_of(IsSet(column), nodes.negate(Related(TRUE, hop)))
        return nodes.any_of(replace(part, hop=hop), FALSE if positive else is_gone)

    return nodes.rewrite(node, translate)
