"""Finds what rules and stored conditions read of a user: their columns and their groups."""

from __future__ import annotations

import json
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any

from django.contrib.auth import get_user_model
from django.db.models import Model, QuerySet

from accesscontrol.engine.holdings.loading import HeldGrant, HeldRestriction, Holdings
from accesscontrol.exceptions import InvalidInput
from accesscontrol.models import Grant, Restriction
from accesscontrol.models.grants import ROW
from accesscontrol.models.records import model_of, primary_database
from accesscontrol.policy import constraints, rules
from accesscontrol.policy.lookups import stored_conditions
from accesscontrol.policy.lookups.me import Reference, me_paths_in, references_in
from accesscontrol.policy.lookups.paths import Field, lookup_path
from accesscontrol.policy.members import MemberRule, reads_of
from accesscontrol.policy.registry import registry


def _all_lookups(stored: Iterable[tuple[int, Any]]) -> Iterator[tuple[type[Model], Any]]:
    """Yield the lookups of every rule, and of these (content type id, stored condition) pairs, with their model."""
    for policy, *_, rule in registry.leaves():
        if isinstance(rule, rules.Where | rules.UserIs):
            about = policy.model if isinstance(rule, rules.Where) else get_user_model()
            yield from ((about, lookup) for lookup in rules.lookups_in(rule.condition))
    for type_id, condition in stored:
        if (model := model_of(type_id)) is not None and (owner := registry.find(model)) is not None:
            with suppress(InvalidInput):
                yield from ((model, each) for each in rules.lookups_in(stored_conditions.decode(owner, condition)))


def lookups_for(held: Holdings) -> Iterator[tuple[type[Model], Any]]:
    """Yield the lookups of every rule, and of the conditions in these holdings, with their model."""
    by_type: list[tuple[int, Sequence[HeldGrant | HeldRestriction]]] = [
        *held.grants.items(),
        *held.restrictions.items(),
    ]
    stored = [
        (type_id, json.loads(each.condition)) for type_id, records in by_type for each in records if each.condition
    ]
    return _all_lookups(stored)


def user_columns() -> tuple[set[Field], bool]:
    """Return the columns of users that `user_is` rules read, and whether that is surely all."""
    asking = [MemberRule(policy, rule, "") for policy, *_, rule in registry.leaves() if isinstance(rule, rules.UserIs)]
    reads = [reads_of(source) for source in asking]
    columns = {read.column for each in reads for read in each or ()}
    return columns & set(get_user_model()._meta.concrete_fields), None not in reads


def references(held: Holdings) -> set[Reference]:
    """Return the paths from `me`, such as `me.department`, that rules or the conditions in these holdings read."""
    return {
        each
        for _, lookup in lookups_for(held)
        if isinstance(lookup, tuple)
        for each in references_in(lookup[1])
        if type(each) is Reference
    }


def may_read_groups(tables: Collection[type[Model]]) -> bool:
    """False only if no rule, stored condition or constraint can depend on these tables of groups and members."""
    if constraints.constraints or any(isinstance(rule, rules.PythonRule) for *_, rule in registry.leaves()):
        return True
    columns = {name for field in get_user_model()._meta.fields for name in (field.attname, "pk", "claims")}

    def reads(model: type[Model], lookup: Any) -> bool:
        if not isinstance(lookup, tuple) or hasattr(lookup[1], "resolve_expression"):
            return True
        path, paths = lookup_path(model, lookup[0]), me_paths_in(lookup[1])
        joins = path.opaque or any(hop.model in tables for hop in path.hops)
        return joins or any(steps and steps[0] not in columns for steps in paths)

    conditional: list[QuerySet[Model]] = [
        Grant.objects.filter(reach__lt=ROW, condition__isnull=False),
        Restriction.objects.all(),
    ]
    stored = (
        row
        for rows in conditional
        for row in rows.using(primary_database()).values_list("content_type", "condition").distinct()
    )
    return any(reads(model, lookup) for model, lookup in _all_lookups(stored))
