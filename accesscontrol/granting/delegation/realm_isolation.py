"""Sorts grants and assignments by realm, so that what one realm stores does not affect what another may give."""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Collection, Sequence
from datetime import datetime
from typing import Any, TypeVar

from django.db import router
from django.db.models import Model, QuerySet
from django.utils import timezone

from accesscontrol.batching import chunks
from accesscontrol.engine.engine import Engine
from accesscontrol.engine.holdings.loading import HeldGrant, HeldRole, Holdings
from accesscontrol.engine.plan.nodes import FALSE, TRUE, Node, all_of, keys, negate
from accesscontrol.granting.delegation import rule_effects
from accesscontrol.models import Assignment, Grant, Realm
from accesscontrol.models.grants import CONDITIONAL_ROW, ROW
from accesscontrol.models.holders import ROLE
from accesscontrol.models.records import Held, primary_database
from accesscontrol.models.row_keys import KEY_COLUMNS
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.registry import registry

H = TypeVar("H", bound=Held)

#: The ids of some realms. None stands for all of them, and for the rows that are in no realm.
Realms = Collection[int] | None


def realms_of(rows: Sequence[Model] | None) -> frozenset[int] | None:
    """Return the ids of the realms that these rows, all of one model, are in; None unless each is in one."""
    hops = registry.get(type(rows[0])).realm if rows else None
    if not rows or hops is None:
        return None
    columns = [*(hop.local.attname for hop in hops), "pk"]
    found = {getattr(row, columns[0]) for row in rows}
    for hop, column in zip(hops, columns[1:], strict=True):
        stored, key = hop.model._base_manager.using(router.db_for_write(hop.model)), hop.remote.attname
        batches = (stored.filter(**{f"{key}__in": batch}).values_list(key, column) for batch in chunks(list(found)))
        further = dict(pair for batch in batches for pair in batch)
        found = {further.get(each) for each in found}
    return None if None in found else frozenset(found)


def in_other_realms(engine: Engine, policy: BoundPolicy, realms: Collection[int]) -> Node:
    """Return the plan node for the policy's rows that are in a realm, but in none of these."""
    if policy.realm is None:
        return FALSE
    follow = engine.coverage.follow
    return all_of(follow(policy.realm, TRUE), negate(follow(policy.realm, keys(Realm._meta.pk, realms))))


def elsewhere(engine: Engine, model: type[Model], realms: Realms, exempt: Collection[BoundPolicy] = ()) -> Node:
    """Return the plan node for the grants or assignments on rows of other realms, except of `exempt` policies."""
    if realms is None or not engine.holdings.realms_exist:
        return FALSE
    return engine.coverage.through_target(
        registry.get(model), lambda target: FALSE if target in exempt else in_other_realms(engine, target, realms)
    )


def within(engine: Engine, records: QuerySet[H], realms: Realms) -> QuerySet[H]:
    """Filter grants or assignments to those that can affect someone who is a member of these realms alone."""
    return engine.prefilter(engine.plan_from_node(negate(_without_effect(engine, records.model, realms))), records)


def _without_effect(engine: Engine, model: type[Model], realms: Realms) -> Node:
    """Return the plan node for the grants or assignments that have no effect for a member of these realms alone."""
    return elsewhere(engine, model, realms, exempt=rule_effects.read_across_realms())


def live(model: type[H], moment: datetime | None = None) -> QuerySet[H]:
    """Return the grants or assignments that have not expired, now or at `moment`."""
    return model.objects.using(primary_database()).exclude(expires__lte=moment or timezone.now()).order_by()


def without_other_roles(engine: Engine, realms: Realms) -> Engine:
    """Return an engine for the same principal, without the roles that they hold in other realms."""
    held = engine.holdings
    records = live(Assignment, held.moment).filter(holder_key__in=held.personal)
    without_effect, columns = _without_effect(engine, Assignment, realms), ("holder_key", "role", "content_type")
    affected = {
        HeldRole(*row)
        for row in engine.prefilter(engine.plan_from_node(without_effect), records).values_list(*columns).distinct()
    }
    # Also reload the roles whose keys were too many to load: that may only be due to those in other realms.
    affected |= {role for role, count in held.assigned.items() if len(held.assigned_keys[role]) < count}
    if not affected:
        return engine
    local = _copy(held)
    local.assigned = {role: count for role, count in held.assigned.items() if role not in affected}
    local.assigned_keys = defaultdict(list, {role: held.assigned_keys[role] for role in local.assigned})
    for *row, key in _with_key(within(engine, records, realms), columns):
        if (role := HeldRole(*row)) in affected:
            local.assigned_keys[role].append(key)
            local.assigned[role] = len(local.assigned_keys[role])
    return Engine(engine.principal, local)


def without_other_grants(engine: Engine, realms: Realms) -> Engine:
    """Return an engine for the same principal, without their grants on the rows of other realms.

    The keys of all their other grants on rows are loaded in full.
    """
    held = engine.holdings
    records = live(Grant, held.moment).filter(holder_key__in=[*held.personal, *(f"{ROLE}{r}" for r in held.scopes)])
    if (
        held.rows_complete
        and not engine.prefilter(engine.plan_from_node(_without_effect(engine, Grant, realms)), records).exists()
    ):
        return engine
    local, inside = _copy(held), within(engine, records, realms)
    columns = ("content_type", "holder_key", "mask", "field")
    local.rows, local.rows_complete = defaultdict(lambda: defaultdict(list)), True
    for content_type, holder, mask, field, key in _with_key(inside.filter(reach=ROW), columns):
        local.rows[content_type][HeldGrant(holder, mask, field, None, False)].append(key)
    conditional = set(inside.filter(reach=CONDITIONAL_ROW).values_list(*columns))
    local.grants = {
        content_type: [
            each for each in grants if each.wide or (content_type, each.holder, each.mask, each.field) in conditional
        ]
        for content_type, grants in held.grants.items()
    }
    return Engine(engine.principal, local)


def _copy(held: Holdings) -> Holdings:
    """Copy the holdings, without the cached `scopes`."""
    local = copy.copy(held)
    vars(local).pop("scopes", None)
    return local


def _with_key(records: QuerySet[Held], columns: Sequence[str]) -> list[tuple[Any, ...]]:
    """Return these columns of each record, followed by the key of its row."""
    count = len(columns)
    rows = records.values_list(*columns, *KEY_COLUMNS)
    return [(*row[:count], next((key for key in row[count:] if key is not None), None)) for row in rows]
