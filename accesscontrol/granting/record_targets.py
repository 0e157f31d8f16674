"""Finds the model and the rows that grants, assignments and restrictions apply to."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

from django.db import router
from django.db.models import Model

from accesscontrol.batching import chunks
from accesscontrol.models import Grant
from accesscontrol.models.row_keys import from_stored
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.registry import registry

_GROUPED_BY = ("content_type_id", "mask", "field", "permission", "condition", "expires")


def policy_of(record: Any) -> BoundPolicy | None:
    """Return the policy of the model that the record is on, or None if it is on no model that has one."""
    model = record.target_model
    return None if model is None else registry.find(model)


def group_similar(records: Iterable[Any]) -> list[list[Any]]:
    """Group the records that give the same access, and differ only in their row or holder."""
    groups = defaultdict(list)
    for record in records:
        role = None if isinstance(record, Grant) else record.role_id
        keyless = getattr(record, "key", None) is None
        groups[repr([role, keyless, *(getattr(record, name, None) for name in _GROUPED_BY)])].append(record)
    return list(groups.values())


def rows_of(group: Sequence[Any]) -> list[Model] | None:
    """Load the rows that a group of similar records is on. Returns None if it is on no row in particular."""
    if getattr(group[0], "key", None) is None:
        return None
    if (policy := policy_of(group[0])) is None:
        return []
    stored = policy.model._base_manager.using(router.db_for_write(policy.model))
    keys = list({from_stored(policy.key, record.key) for record in group})
    return [row for batch in chunks(keys) for row in stored.filter(pk__in=batch)]
