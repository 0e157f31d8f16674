"""Finds the rows of a model that a multi-table child's policy decides, since their records belong to that child."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from django.db import router

from accesscontrol.batching import chunks
from accesscontrol.models.records import migrated_database
from accesscontrol.models.row_keys import from_stored, to_stored
from accesscontrol.policy.bound import BoundPolicy


def by_child(policy: BoundPolicy, keys: list[Any]) -> Iterator[tuple[BoundPolicy, dict[Any, Any]]]:
    """Yield each child policy that decides some of the rows, with a map from their stored keys to the child's.

    A child that reads the records on its parent class is left out, and so is a child of `Realm`.
    """
    for child in () if policy.is_ours else policy.children:
        if child.reads_parent_class:
            continue
        rows = child.model._base_manager.using(migrated_database.get() or router.db_for_write(child.model))
        name, found = policy.key.attname, {}
        for batch in chunks([from_stored(policy.key, key) for key in keys]):
            for key, own in rows.filter(**{f"{name}__in": batch}).values_list(name, "pk"):
                found[to_stored(policy.key, key)] = to_stored(child.key, own)
        if found:
            yield child, found
