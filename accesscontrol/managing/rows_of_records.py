"""Turns the plan for grants or assignments into one for the rows that they could be on."""

from __future__ import annotations

from dataclasses import replace

from django.db.models import Model

from accesscontrol.engine.engine import Engine
from accesscontrol.engine.plan import nodes
from accesscontrol.engine.plan.nodes import FALSE, TRUE, Constant, IsSet, Junction, Keys, Node, Not, Related, Stored
from accesscontrol.models.row_keys import all_from_stored, key_column
from accesscontrol.policy.bound import BoundPolicy


def allowing(engine: Engine, record: type[Model], action: str, policy: BoundPolicy) -> Node:
    """The node for the rows of `policy` on whose records the action is allowed, whoever holds them.

    It says for all rows at once what checking `unsaved_record_on` says for one.
    """
    column, kind = key_column(policy.key), engine.coverage.type_of(policy.model)

    def change(part: Node, positive: bool) -> Node | None:
        if isinstance(part, Constant | Junction | Not):
            return None
        name = own[0].name if len(own := nodes.own_columns(part)) == 1 else ""
        if isinstance(part, IsSet):
            return TRUE if name in (column, "content_type") else FALSE
        if isinstance(part, Keys) and name == "content_type":
            return TRUE if kind in part.values else FALSE
        if isinstance(part, Keys) and name == column:
            return nodes.keys(policy.key, all_from_stored(policy.key, part.values))
        if isinstance(part, Stored) and name == column:
            return replace(part, column=policy.key)
        if isinstance(part, Related) and name == column:
            return part.part if part.hop.model is policy.model else FALSE
        # The record's other columns are empty. What else may be asked of it cannot be told, and counts against it.
        return FALSE if positive or isinstance(part, Keys | Stored | Related) else TRUE

    return nodes.rewrite(engine.plan(record, action).node, change)
