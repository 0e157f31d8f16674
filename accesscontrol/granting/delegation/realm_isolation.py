"""Sorts grants and roles by realm, so that what one realm stores does not affect what another may give.

A realm here is any tenant: a `Realm`, or a row whose policy has `tenant = True`.
"""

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
from accesscontrol.engine.holdings.loading import RULE, HeldGrant, HeldRole, Holdings
from accesscontrol.engine.plan import tenant_records, walls
from accesscontrol.engine.plan.from_holdings import Coverage
from accesscontrol.engine.plan.nodes import FALSE, Node, all_of, any_of, negate
from accesscontrol.engine.principal import RealmKey, TenantKey, realm_key, tenant_key
from accesscontrol.granting.delegation import rule_effects
from accesscontrol.models import Assignment, Grant, Realm
from accesscontrol.models.grants import CONDITIONAL_ROW, ROW
from accesscontrol.models.holders import ROLE
from accesscontrol.models.records import Held, content_type_id, model_of, primary_database
from accesscontrol.models.row_keys import KEY_COLUMNS, key_column, to_stored
from accesscontrol.models.tenants import HAS_TENANT, TENANT_COLUMNS, TenantId, tenant_id_for
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.lookups.paths import Hop, base_field
from accesscontrol.policy.registry import registry

H = TypeVar("H", bound=Held)

#: The keys of some realms. None stands for all of them, and for the rows that are in no realm.
Realms = Collection[RealmKey] | None


def realms_of(rows: Sequence[Model] | None) -> frozenset[RealmKey] | None:
    """Return the realms that these rows of one model are in, and those around them; None unless each is in one."""
    if not rows or not (policy := registry.get(type(rows[0]))).is_walled:
        return None
    found = _realms_by_row(policy, rows)
    return frozenset().union(*found) if all(found) else None


def tenants_around(row: object) -> list[TenantId]:
    """Return the tenants that a row is or lies in, as roles and grants name them. Anything else has none."""
    if not isinstance(row, Model) or row.pk is None or registry.find(type(row)) is None:
        return []
    return [tenant_id_of(each) for each in realms_of([row]) or ()]


def tenant_id_of(realm: RealmKey) -> TenantId:
    """Return how roles and grants name this realm."""
    if isinstance(realm, TenantKey):
        return tenant_id_for(registry.by_label(realm.label), realm.key)
    return tenant_id_for(registry.get(Realm), realm)


def _realms_by_row(policy: BoundPolicy, rows: Sequence[Model]) -> list[set[RealmKey]]:
    """For each row, the tenants that it is or lies in. The rows share a query for each step up."""
    found: list[set[RealmKey]] = [set() for _ in rows]
    level, seen = dict(enumerate(rows)), set[tuple[int, Any]]()
    while level:
        seen |= {(index, row.pk) for index, row in level.items()}
        for index, row in level.items() if policy.tenant is not None else ():
            found[index].add(realm_key(row))
        for hops, above in policy.tenant_steps:
            ends = _follow(level, hops)
            for index, realms in zip(ends, _realms_by_row(above, list(ends.values())), strict=True):
                found[index] |= realms
        if policy.tree is None or (policy.tenant is None and policy.declared.realm is not None):
            break
        # A role on a tenant reaches the tenants below it. Any other row of a tree inherits only if it names none.
        climbing = {index: row for index, row in level.items() if policy.tenant is not None or not found[index]}
        level = {index: row for index, row in _follow(climbing, (policy.tree,)).items() if (index, row.pk) not in seen}
    return found


def _follow(rows: dict[int, Model], hops: tuple[Hop, ...]) -> dict[int, Model]:
    """Replace each row with the one that `hops` lead to. Those that lead nowhere are left out."""
    for hop in hops:
        values = {index: getattr(row, hop.local.attname) for index, row in rows.items()}
        found = _stored(hop.model, hop.remote.attname, set(values.values()) - {None})
        rows = {index: found[value] for index, value in values.items() if value in found}
    return rows


def _stored(model: type[Model], column: str, values: Collection[Any]) -> dict[Any, Model]:
    rows = model._base_manager.using(router.db_for_write(model))
    batches = (rows.filter(**{f"{column}__in": batch}) for batch in chunks(list(values)))
    return {getattr(row, column): row for batch in batches for row in batch}


def tenant_policies() -> list[BoundPolicy]:
    """Return the policies that make their rows tenants, `Realm`'s included."""
    return [policy for policy in registry if policy.tenant is policy]


def tenant_rows(realms: Collection[RealmKey], tenant: BoundPolicy) -> list[Model]:
    """Load the rows of one tenant model that are among these realms."""
    if tenant.model is Realm:
        keys = [each for each in realms if not isinstance(each, TenantKey)]
    else:
        keys = [each.key for each in realms if isinstance(each, TenantKey) and each.label == tenant.label]
    return list(_stored(tenant.model, "pk", keys).values())


def realms_reached(engine: Engine, scope: Sequence[Model] | None) -> frozenset[RealmKey] | None:
    """Return `realms_of(scope)`, with the tenants below those rows, which a role on them reaches too."""
    if not scope or (found := realms_of(scope)) is None:
        return None
    own = registry.get(type(scope[0])).tenant
    for tenant in tenant_policies():
        if (tenant is not own or tenant.tree) and (node := covered(engine, tenant, scope)) is not FALSE:
            prepare = base_field(tenant.key).get_prep_value
            found |= {tenant_key(tenant, prepare(key)) for key in engine.coverage.fetch(tenant.model, tenant.key, node)}
    return found


def covered(engine: Engine, policy: BoundPolicy, scope: Sequence[Model]) -> Node:
    """Return the plan node for the policy's rows that a role on the rows of `scope` covers."""
    top = registry.get(type(scope[0]))
    imagined, held = Holdings(), HeldRole("", 0, content_type_id(top.model))
    imagined.assigned[held] = len(scope)
    imagined.assigned_keys[held] = [to_stored(top.key, row.pk) for row in scope]
    return Coverage(engine.principal, imagined, engine.coverage.fetch, engine.holds).role(0, policy)


def in_realms(engine: Engine, policy: BoundPolicy, realms: Collection[RealmKey]) -> Node:
    """Return the plan node for the policy's rows whose nearest tenant is one of these."""
    return walls.in_tenant(engine.coverage, policy, lambda tenant: walls.rows_named(tenant, realms))


def in_other_realms(engine: Engine, policy: BoundPolicy, realms: Collection[RealmKey]) -> Node:
    """Return the plan node for the policy's rows that are in a realm, but in none of these."""
    return all_of(walls.in_any_tenant(engine.coverage, policy), negate(in_realms(engine, policy, realms)))


def _with_outer(realms: Realms) -> Realms:
    """Add the tenants around these, since a role there reaches into them."""
    if realms is None:
        return None
    nested = [tenant for tenant in tenant_policies() if tenant.tenant_steps or tenant.tree]
    return set(realms).union(*(realms_of(tenant_rows(realms, tenant)) or () for tenant in nested))


def elsewhere(engine: Engine, model: type[Model], realms: Realms, exempt: Collection[BoundPolicy] = ()) -> Node:
    """Return the plan node for the grants or assignments in other realms, except of `exempt` policies."""
    if realms is None or not engine.holdings.realms_exist:
        return FALSE
    coverage, policy = engine.coverage, registry.get(model)
    limited = tenant_records.limited_to_others(coverage, realms) if model is Grant else FALSE
    return any_of(
        all_of(limited, negate(coverage.of_type(policy, exempt))),
        coverage.through_target(
            policy, lambda target: FALSE if target in exempt else in_other_realms(engine, target, realms)
        ),
    )


def within(engine: Engine, records: QuerySet[H], realms: Realms) -> QuerySet[H]:
    """Filter grants or assignments to those that can affect someone who is a member of these realms alone."""
    return engine.prefilter(engine.plan_from_node(negate(_without_effect(engine, records.model, realms))), records)


def _without_effect(engine: Engine, model: type[Model], realms: Realms) -> Node:
    """Return the plan node for the grants or assignments that have no effect for a member of these realms alone."""
    return elsewhere(engine, model, _with_outer(realms), exempt=rule_effects.read_across_realms())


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
    by_rule = _keys_by_rule(engine, realms)
    if not affected and not by_rule:
        return engine
    local = _copy(held)
    local.assigned = {role: n for role, n in held.assigned.items() if role not in affected and role.holder != RULE}
    local.assigned_keys = defaultdict(list, {role: held.assigned_keys[role] for role in local.assigned})
    local.many_by_rule = {}
    stored = _with_key(within(engine, records, realms), columns) if affected else []
    kept = [(role, key) for *row, key in stored if (role := HeldRole(*row)) in affected]
    for role, key in kept + [(role, key) for role, (_, keys) in by_rule.items() for key in keys]:
        local.assigned_keys[role].append(key)
        local.assigned[role] = len(local.assigned_keys[role])
    return Engine(engine.principal, local)


def _keys_by_rule(engine: Engine, realms: Realms) -> dict[HeldRole, tuple[BoundPolicy, list[Any]]]:
    """For each role that `role_rules` give: the policy, and the keys of its rows that are not in other realms."""
    if not (roles := [role for role in engine.holdings.assigned if role.holder == RULE]):
        return {}
    found, exempt, realms = {}, rule_effects.read_across_realms(), _with_outer(realms)
    for role in roles:
        policy = registry.get(model_of(role.content_type or 0) or Model)
        other = FALSE if realms is None or policy in exempt else in_other_realms(engine, policy, realms)
        node = all_of(engine.coverage.assigned(role, policy.key), negate(other))
        keys = engine.coverage.fetch(policy.model, policy.key, node)
        found[role] = policy, [to_stored(policy.key, key) for key in keys]
    return found


def roles_by_rule(engine: Engine, realms: Realms) -> list[Assignment]:
    """Return unsaved assignments that say what `role_rules` give the principal, except in other realms."""
    return [
        Assignment(role_id=role.role, content_type_id=role.content_type, **{key_column(policy.key): key})
        for role, (policy, keys) in _keys_by_rule(engine, realms).items()
        for key in keys
    ]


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
    limited = set(inside.filter(HAS_TENANT).values_list("content_type", *TENANT_COLUMNS))

    def has_effect(content_type: int, grant: HeldGrant) -> bool:
        if grant.wide:
            return grant.tenant is None or (content_type, *grant.tenant) in limited
        return (content_type, grant.holder, grant.mask, grant.field) in conditional

    local.grants = {kind: [each for each in grants if has_effect(kind, each)] for kind, grants in held.grants.items()}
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
