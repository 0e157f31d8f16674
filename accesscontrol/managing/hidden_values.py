"""Makes rows that were loaded without enforcement safe to name."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

from accesscontrol import internals
from accesscontrol.enforcement import scope
from accesscontrol.enforcement.writes.values import hide_results
from accesscontrol.engine.access import Access


def without_hidden_values(access: Access, rows: list[Any]) -> list[Any]:
    """Under enforcement, take off rows that were loaded without it what their `__str__` must not read."""
    by_model = defaultdict(list)
    for row in rows if scope.hides() else ():
        internals.forget_relations(row)
        by_model[type(row)].append(row)
    for same_model in by_model.values():
        hide_results(access, same_model, [{}] * len(same_model))
    return rows
