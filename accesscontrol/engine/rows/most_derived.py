"""Fetches a row as the multi-table child whose policy decides it."""

from __future__ import annotations

from django.db.models import Model

from accesscontrol.engine.rows.batch import database_of
from accesscontrol.policy.registry import registry


def most_derived(row: Model) -> list[Model]:
    """The row as its most derived class that has a policy, with its unsaved values. Several, for sibling classes."""
    policy, found = registry.get(type(row)), []
    for child in policy.children:
        rows = child.model._base_manager.using(database_of(row))
        for each in rows.filter(**{policy.key.attname: getattr(row, policy.key.attname)}):
            inherited = {field.attname for field in policy.model._meta.concrete_fields}
            vars(each).update({name: value for name, value in vars(row).items() if name in inherited})
            found += most_derived(each)
    return found or [row]
