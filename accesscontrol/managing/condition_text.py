"""Puts stored conditions into plain words, naming only the related rows that the viewer may see."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Any

from django.contrib.auth import get_user_model
from django.db.models import Model, Q, QuerySet
from django.utils.translation import gettext as _

from accesscontrol.engine.access import Access
from accesscontrol.engine.plan import nodes
from accesscontrol.engine.sql import expression
from accesscontrol.exceptions import InvalidInput
from accesscontrol.granting import user_input
from accesscontrol.managing import visible_names
from accesscontrol.policy import words
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.lookups import stored_conditions
from accesscontrol.policy.lookups.paths import Path, base_field, lookup_path
from accesscontrol.policy.lookups.values import named_key
from accesscontrol.policy.registry import registry


def describe_conditions(viewer: Access, conditions: Sequence[tuple[BoundPolicy | None, Any]]) -> list[str]:
    """The text for each policy and stored condition; blank for None. It takes a query for each relation in them."""
    decoded = [_decoded(*each) for each in conditions]
    wanted: dict[tuple[type[Model], Path], set[Any]] = defaultdict(set)
    names: dict[Any, str] = {}

    def name(model: type[Model], path: Path, value: Any) -> str | None:
        if path.suffix not in (("exact",), ("in",)) or (named := named_key(path)) is None:
            return None
        wanted[model, path].add(key := base_field(named[1]).get_prep_value(value))
        return names.get((model, path, key), _("(hidden or deleted)"))

    def texts() -> list[str]:
        return [it if isinstance(it, str) else words.of_condition(*it, partial(name, it[1])) for it in decoded]

    # The first pass finds out which rows are named.
    found = texts()
    for (model, path), keys in wanted.items():
        related, column = named_key(path) or (model, model._meta.pk)
        known = values_known(viewer, registry.get(model), "__".join(each.name for each in path.named), related)
        rows = list(known.filter(expression.condition(nodes.keys(column, keys), related)))
        for row, text in zip(rows, visible_names.names_of(viewer, rows), strict=True):
            names[model, path, base_field(column).get_prep_value(getattr(row, column.attname))] = _("“%s”") % text
    return texts() if wanted else found


def values_known(viewer: Access, policy: BoundPolicy, path: str, related: type[Model]) -> QuerySet[Any]:
    """The rows at the end of a condition's path that may be named to the viewer.

    A model without a policy may hold the rows of every tenant, so only those count that a visible row leads to.
    """
    rows = visible_names.visible_rows(viewer, related)
    if related is get_user_model() or registry.find(related) is not None or viewer.can("view", policy.model):
        return rows
    first = path.partition("__")[0]
    visible = viewer.filter("view", user_input.rows_in_write_db(policy.model), first if first != "pk" else None)
    column = (named_key(lookup_path(policy.model, path)) or (related, related._meta.pk))[1]
    return rows.filter(**{f"{column.name}__in": visible.order_by().values(path)})


def _decoded(policy: BoundPolicy | None, stored: Any) -> tuple[Q, type[Model]] | str:
    if stored is None:
        return ""
    try:
        if policy is not None:
            return stored_conditions.decode(policy, stored), policy.model
    except InvalidInput:
        pass
    return _("a condition that no longer fits the data, and so matches nothing")
