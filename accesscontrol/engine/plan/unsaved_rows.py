"""Adapts a plan to a row that is about to be saved."""

from __future__ import annotations

from django.db.models import AutoField

from accesscontrol.engine.plan.nodes import (
    FALSE,
    TRUE,
    Below,
    Junction,
    Keys,
    Node,
    Not,
    Predicate,
    Related,
    is_own,
    own_columns,
    rewrite,
)
from accesscontrol.policy.lookups.paths import Field


def as_new_row(node: Node) -> Node:
    """`node`, without what grants and assignments on the row itself would add."""

    def forget(part: Node, positive: bool) -> Node | None:
        if is_own(part) and positive:
            return FALSE
        return part if isinstance(part, Related | Below) and not part.hop.to_child else None

    return rewrite(node, forget)


def without_existing_keys(node: Node) -> Node:
    """`as_new_row`, also without what only a row that has the automatic key of a stored one could satisfy."""

    def forget(part: Node, positive: bool) -> Node | None:
        if isinstance(part, Keys) and isinstance(part.column, AutoField) and positive:
            return FALSE
        return part if isinstance(part, Related | Below) else None

    return rewrite(as_new_row(node), forget)


def before_saving(node: Node) -> Node:
    """`node`, assuming the best about what is only known after saving: generated values and related rows."""

    def is_set_by_save(column: Field) -> bool:
        automatic = getattr(column, "auto_now", False) or getattr(column, "auto_now_add", False)
        return bool(automatic or column.generated or (column.primary_key and not column.is_relation))

    def reads_value_set_by_save(part: Node) -> bool:
        return not is_own(part) and any(map(is_set_by_save, own_columns(part)))

    def widen(part: Node, positive: bool) -> Node | None:
        if isinstance(part, Junction | Not | Predicate):
            return None
        if isinstance(part, Related) and (part.hop.to_stored or (part.hop.to_child and part.part is TRUE)):
            return part
        is_reverse_relation = isinstance(part, Related) and not part.hop.forward
        if is_reverse_relation or reads_value_set_by_save(part):
            return TRUE if positive else FALSE
        return part

    return rewrite(node, widen)
