"""Fetches the parents, further ancestors and realm of a row."""

from __future__ import annotations

from django.db.models import Model

from accesscontrol.engine.rows.batch import database_of
from accesscontrol.policy.lookups.paths import Hop
from accesscontrol.policy.registry import registry


def parent_of(row: Model, hop: Hop) -> Model | None:
    """Fetch the row that the foreign key `hop` points to, or None."""
    key = getattr(row, hop.local.attname)
    rows = hop.model._base_manager.using(database_of(row))
    return None if key is None else rows.filter(**{hop.remote.attname: key}).first()


def ancestors(row: Model, hop: Hop) -> list[Model]:
    """The stored rows above one in its tree, nearest first. A query for each."""
    found: dict[Model, None] = {}
    above = parent_of(row, hop)
    while above is not None and above not in found:
        found[above] = None
        above = parent_of(above, hop)
    return list(found)


def scopes_of(row: Model) -> list[Model]:
    """The rows on which an assigned role would cover this row: itself, its parents, nearest first, and its tenants."""
    found = _with_parents(row)
    below = [row]
    for each in below:
        policy = registry.get(type(each))
        steps = [hops for hops, _ in policy.tenant_steps]
        if policy.tree is not None and policy.declared.realm is None and not any(_at(each, hops) for hops in steps):
            steps.append((policy.tree,))
        below += [above for hops in steps if (above := _at(each, hops)) is not None and above not in below]
    tenants = [each for each in below if each not in found and registry.get(type(each)).tenant is not None]
    return list(dict.fromkeys([*found, *(above for each in tenants for above in _with_parents(each))]))


def _with_parents(row: Model) -> list[Model]:
    found = [row]
    for each in found:
        parents = (parent_of(each, hop) for hop in registry.get(type(each)).parents)
        found += [above for above in dict.fromkeys(parents) if above is not None and above not in found]
    return found


def _at(row: Model | None, hops: tuple[Hop, ...]) -> Model | None:
    for hop in hops:
        row = row and parent_of(row, hop)
    return row
