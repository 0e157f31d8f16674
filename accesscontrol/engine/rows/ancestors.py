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
    """The rows on which an assigned role would cover this row: itself, its parents, nearest first, and its realm."""
    policy, found = registry.get(type(row)), [row]
    for _, each in policy.lineage:
        if each.parent is None:
            break
        above = ancestors(found[-1], each.parent) if each.is_tree else [parent_of(found[-1], each.parent)]
        if None in above:
            break
        found += filter(None, above)
    realm: Model | None = row
    for hop in policy.realm or ():
        realm = realm and parent_of(realm, hop)
    return list(dict.fromkeys([*found, realm or row]))
