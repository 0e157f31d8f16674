"""Builds the parts of a plan that come from holdings: which rows a grant, a role or a realm covers."""

from __future__ import annotations

import json
import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

from django.apps import apps
from django.contrib.contenttypes.models import ContentType
from django.db import router
from django.db.models import CharField, Model, Q, TextField

from accesscontrol.engine.holdings.loading import HeldGrant, HeldRole, Holdings
from accesscontrol.engine.plan import nodes, subclasses, tenant_records, trail_events, walls
from accesscontrol.engine.plan.from_lookups import LookupPlanner
from accesscontrol.engine.plan.nodes import (
    FALSE,
    TRUE,
    IsSet,
    Keys,
    Node,
    Source,
    Stored,
    all_of,
    any_of,
    negate,
)
from accesscontrol.engine.principal import Principal, RealmKey, stored_realm_key
from accesscontrol.exceptions import InvalidInput
from accesscontrol.models.holders import EVERYONE, ROLE
from accesscontrol.models.records import Record, content_type_id, model_of, primary_database
from accesscontrol.models.row_keys import KEY_COLUMNS, all_from_stored, canonical_text, is_native, key_column
from accesscontrol.models.tenants import TenantId
from accesscontrol.policy.bound import ALL_FIELDS, BoundPolicy
from accesscontrol.policy.constraints import NamedContext, constrain
from accesscontrol.policy.lookups import stored_conditions
from accesscontrol.policy.lookups.paths import Field, Hop, base_field, get_field
from accesscontrol.policy.named_permissions import ESCALATE
from accesscontrol.policy.registry import registry
from accesscontrol.policy.rules import Rule

logger = logging.getLogger("accesscontrol")

#: Gives the values of a column for the rows of a model that satisfy a plan.
Fetch = Callable[[type[Model], Field, Node], Iterable[Any]]
#: Says for each of some rows whether it satisfies a plan.
Holds = Callable[[Node, Sequence[Model]], list[bool]]


@lru_cache(maxsize=1024)
def _decode(policy: BoundPolicy, text: str) -> Q:
    return stored_conditions.decode(policy, json.loads(text))


@lru_cache(maxsize=1024)
def codenames(policy: BoundPolicy, action: str) -> list[tuple[str, type[Model]]]:
    """The names of Django's own permission for an action: the model's, and each of its proxies'."""
    same = [model for model in apps.get_models() if model._meta.concrete_model is policy.model]
    return [(f"{action}_{model._meta.model_name}", model) for model in same]


def _is_django_permission(policy: BoundPolicy, action: str) -> bool:
    """Whether Django makes a permission for the action: by default, or from `Meta.permissions`."""
    return any(
        action in model._meta.default_permissions or codename in dict(model._meta.permissions)
        for codename, model in codenames(policy, action)
    )


class Coverage:
    """Builds nodes for the rows that one principal's grants, roles, restrictions and realms cover.

    A method that is given `public=True` counts only what `EVERYONE` holds.
    """

    def __init__(self, principal: Principal, holdings: Holdings, fetch: Fetch, holds: Holds) -> None:
        self.principal = principal
        self.holdings = holdings
        self.fetch, self.holds = fetch, holds
        self._types: dict[type[Model], int] = {}
        #: The keys of the tenants that satisfy a node, once they have been fetched.
        self.tenant_keys: dict[tuple[BoundPolicy, Node], list[Any]] = {}

    def note(self, node: Node, *reason: Any) -> Node:
        """Return `node`. Explanations override this to record why it is in the plan."""
        return node

    def requirement(self, rule: Rule, is_behind_may: bool) -> Rule:
        """Return a rule of `require`. The delegation cap overrides this to leave out what binds every receiver."""
        return rule

    def without_notes(self, node: Node) -> Node:
        """`node`, without what `note` has added to it."""
        return node

    def is_total(self, node: Node) -> bool:
        """Whether `node` holds for every row."""
        return self.without_notes(node) is TRUE

    def detached(self, total: Node) -> Node:
        """Make a node that holds for every row of its model usable in the plan of any other model."""
        return total

    def type_of(self, model: type[Model]) -> int:
        """The id of the model's content type."""
        if model not in self._types:
            self._types[model] = content_type_id(model)
        return self._types[model]

    def follow(self, hops: tuple[Hop, ...], node: Node) -> Node:
        """A node for the rows from which the relations in `hops` lead to a row that satisfies `node`."""
        for hop in reversed(hops):
            node = self._cross(hop, node)
        return node

    def _cross(self, hop: Hop, node: Node) -> Node:
        if node is FALSE:
            return FALSE
        local = base_field(hop.local)
        plain = hop.forward and hop.relation is None
        if node is TRUE and hop.forward:
            blank = plain and isinstance(local, CharField | TextField) and hop.local.name != "key_text"
            return all_of(nodes.related(hop, TRUE), negate(nodes.keys(hop.local, [""])) if blank else TRUE)
        comparable = not plain or _same_type(hop.local, hop.remote)
        across = nodes.related(hop, node)
        together = isinstance(across, Keys) or router.db_for_write(hop.local.model) == router.db_for_write(hop.model)
        if comparable and together:
            return across
        # SQL cannot compare these two columns, so the matching keys are fetched and listed.
        values = [base_field(hop.remote).get_prep_value(value) for value in self.fetch(hop.model, hop.remote, node)]
        return nodes.keys(
            hop.local, values if comparable else [local.get_prep_value(canonical_text(v)) for v in values]
        )

    def condition(self, policy: BoundPolicy, text: str | None) -> Node:
        """The node for a stored condition, given as JSON. One that no longer compiles holds for no row."""
        if text is None:
            return TRUE
        try:
            decoded = _decode(policy, text)
        except InvalidInput as error:
            logger.error("A stored condition on %s no longer compiles: %r", policy.label, str(error))
            return self.note(FALSE, "broken")
        return self.note(self.matching(policy.model, decoded), "condition", decoded, policy)

    def matching(self, model: type[Model], condition: Q) -> Node:
        """A node for the rows that match Django's lookups, with this principal's values filled in."""
        return LookupPlanner(self.principal, self.follow, self.holdings.moment).plan(model, condition)

    def realms(self) -> set[RealmKey]:
        """The keys of the tenants that the principal may act in."""
        confined = self.principal.realm_id
        if confined is None:
            return set(self.holdings.realms)
        return {confined} if self.principal.bypasses(None) or confined in self.holdings.realms else set()

    def wall(self, policy: BoundPolicy, adding: bool = False) -> Node:
        """A node for the rows inside the realm wall: those in one of the principal's tenants, or that need none."""
        if policy.is_walled:
            return self.note(walls.inside(self, policy, adding), "wall")
        if not (policy.has_target or policy.may_belong_to_tenant) or self._spans_realms(policy):
            return TRUE
        shared = tenant_records.of_no_tenant(self, policy)
        if (policy.has_target or policy.is_global) and self.principal.realm_id is not None:
            # A record about no particular row or tenant reaches every realm.
            shared = FALSE
        if shared is TRUE and not policy.has_target:
            return TRUE
        own = tenant_records.of_tenant(self, policy, self.wall)
        if not policy.has_target:
            return self.note(any_of(shared, own), "wall")
        unbound = all_of(self.keyless(policy), shared)
        if trail_events.has_place(policy):
            return self.note(trail_events.wall(self, policy, unbound), "wall")
        return self.note(any_of(unbound, own, self.through_target(policy, self.wall)), "wall")

    def _spans_realms(self, policy: BoundPolicy) -> bool:
        """Whether the principal may reach these records or roles in every realm."""
        if self.principal.realm_id is not None:
            return False
        # Whoever escalates everywhere can give and restrict on whole models, which reaches every realm already.
        is_managed = policy.may_belong_to_tenant or issubclass(policy.model, Record)
        return not self.holdings.realms_exist or (is_managed and self.is_total(self.escalation(None)))

    def in_tenant(self, policy: BoundPolicy, tenant: TenantId | None) -> Node:
        """A node for the rows that are in this tenant, or in one inside it. With None, for all rows."""
        return TRUE if tenant is None else walls.in_tenants(self, policy, [stored_realm_key(tenant)])

    def keyless(self, policy: BoundPolicy) -> Node:
        """A node for the records that are about no particular row."""
        return all_of(*(negate(IsSet(get_field(policy.model, name))) for name in KEY_COLUMNS))

    def of_type(self, policy: BoundPolicy, targets: Iterable[BoundPolicy]) -> Node:
        """A node for the records that are about one of these models."""
        return nodes.keys(get_field(policy.model, "content_type"), [self.type_of(each.model) for each in targets])

    def through_target(self, policy: BoundPolicy, of_target: Callable[[BoundPolicy], Node]) -> Node:
        """A node for the records that are about a row which satisfies `of_target(that row's policy)`."""
        targets = [target for target in registry if not target.has_target]
        ContentType.objects.db_manager(primary_database()).get_for_models(*(target.model for target in targets))
        branches, always = [], []
        for target in targets:
            node = of_target(target)
            if node is TRUE:
                always.append(target)
            elif node is not FALSE:
                hop = Hop(get_field(policy.model, key_column(target.key)), target.model, target.key)
                branches.append(all_of(self.of_type(policy, [target]), self.follow((hop,), node)))
        return any_of(all_of(self.of_type(policy, always), negate(self.keyless(policy))), *branches)

    def role(self, role: int, policy: BoundPolicy | None, public: bool = False) -> Node:
        """A node for the rows on which the role is held. Without a policy, whether it is held everywhere."""
        scopes = [held for held in self.holdings.scopes.get(role, ()) if not public or held.holder == EVERYONE]
        return any_of(*(self.note(self.scope(held, policy), "assignment", held, policy) for held in scopes))

    def scope(self, held: HeldRole, policy: BoundPolicy | None) -> Node:
        """A node for the rows that these assignments cover."""
        if held.content_type is None:
            return FALSE if held.role in self.holdings.role_tenants else TRUE
        if policy is None:
            return FALSE
        found = [self._through_parents(held, policy, is_own_row=True), self._through_realm(held, policy)]
        found.append(tenant_records.of_tenant(self, policy, lambda tenant: self.scope(held, tenant)))
        if policy.has_target:
            current_scope = self.through_target(policy, lambda target: self.scope(held, target))
            found.append(
                trail_events.scope(self, held, current_scope) if trail_events.has_place(policy) else current_scope
            )
        return any_of(*found)

    def _through_parents(self, held: HeldRole, policy: BoundPolicy, is_own_row: bool = False) -> Node:
        """A node for the rows that the assignments are on, or that have such a row somewhere above them."""
        own, found = (
            FALSE,
            [self.follow(hops, self._through_parents(held, above)) for hops, above in policy.parent_steps],
        )
        for kind in (policy, *policy.descendants):
            if self.type_of(kind.model) == held.content_type:
                own = subclasses.among(policy, kind, self.assigned(held, kind.key))
                # On the row itself, a role that is assigned on a child is read by the child's policy.
                found.append(FALSE if is_own_row and kind is not policy else own)
        return any_of(*found, FALSE if policy.tree is None else nodes.below(any_of(own, *found), policy.tree))

    def _through_realm(self, held: HeldRole, policy: BoundPolicy) -> Node:
        """A node for the rows whose tenant the assignments cover, where `Policy.realm` leads there and no parent."""
        if all(above.declared.realm is None for _, above in policy.lineage):
            return FALSE

        def covered(tenant: BoundPolicy) -> Node:
            return any_of(self._through_parents(held, tenant), walls.below_tenant(self, tenant, covered))

        return walls.below_tenant(self, policy, covered)

    def assigned(self, held: HeldRole, key: Field) -> Node:
        """A node for the rows that these assignments are directly on. A tenant's role counts only in that tenant."""
        node = self._assigned_anywhere(held, key)
        if (tenant := self.holdings.role_tenants.get(held.role)) is None:
            return node
        inside = self.in_tenant(registry.get(model_of(held.content_type or 0) or Model), tenant)
        is_on_tenant = isinstance(node, Keys) and replace(node, own=False) == inside
        return node if is_on_tenant else all_of(node, inside)

    def _assigned_anywhere(self, held: HeldRole, key: Field) -> Node:
        if (by_rule := self.holdings.many_by_rule.get(held)) is not None:
            return nodes.as_stored(by_rule[0], key, by_rule[1])
        loaded = self.holdings.assigned_keys.get(held, ())
        if len(loaded) == self.holdings.assigned[held]:
            return nodes.keys(key, all_from_stored(key, loaded), own=True)
        source = Source(key, held.content_type or 0, frozenset([held.holder]), self.holdings.moment, role=held.role)
        return Stored(key, source, own=True)

    def holder(self, holder: str, policy: BoundPolicy | None, public: bool = False) -> Node:
        """A node for the rows on which grants to this holder count: for a role, only where it is held."""
        if holder.startswith(ROLE):
            return self.role(int(holder.removeprefix(ROLE)), policy, public)
        return TRUE if not public or holder == EVERYONE else FALSE

    def granted(self, policy: BoundPolicy, action: str, public: bool = False, field: str = "") -> Node:
        """A node for the rows on which a stored grant gives the action, on the row or on that field of it."""
        mask = policy.bit(action)
        if field and action in ("view", "add"):
            mask |= policy.bit("change")
        fields = (field, ALL_FIELDS) if field else ("",)
        holdings, kind, key = self.holdings, self.type_of(policy.model), policy.key

        def stored(holder: str, condition: str | None, many: bool = False) -> Node:
            source = Source(key, kind, frozenset([holder]), holdings.moment, None, mask, fields, condition)
            return Stored(key, source, own=True, many=source.holders if many else frozenset())

        def fits(held: HeldGrant) -> bool:
            return bool(held.mask & mask) and held.field in fields

        # Each is a holder, the rows, and what the grant is on: "model", "tenant" or "row".
        found: list[tuple[str, Node, str]] = []
        for held in filter(fits, holdings.grants.get(kind, ())):
            rows = self.in_tenant(policy, held.tenant) if held.wide else stored(held.holder, held.condition)
            reach = "tenant" if held.tenant else "model" if held.wide else "row"
            found.append((held.holder, all_of(rows, self.condition(policy, held.condition)), reach))
        loaded = {held: values for held, values in holdings.rows.get(kind, {}).items() if fits(held)}
        if holdings.rows_complete:
            for held, values in loaded.items():
                found.append((held.holder, nodes.keys(key, all_from_stored(key, values), own=True), "row"))
        else:
            many = {held.holder for held, values in loaded.items() if len(values) == holdings.sampled}
            for holder in (*holdings.personal, *(f"{ROLE}{role}" for role in holdings.scopes)):
                found.append((holder, stored(holder, None, holder in many), "row"))
        parts = [
            self.note(all_of(rows, self.holder(who, policy, public)), "grant", who, policy, reach)
            for who, rows, reach in found
        ]
        if holdings.permissions and not field and not public and policy.django_permissions == "grant":
            parts.append(self._django_permission(policy, action))
        return any_of(*parts)

    def required_permission(self, policy: BoundPolicy, action: str) -> Node:
        """Under `django_permissions = "require"`: whether Django's permission for the action, if any, is held."""
        is_required = policy.django_permissions == "require" and self.principal.is_person
        if not is_required or not _is_django_permission(policy, action):
            return TRUE
        return self.note(self._django_permission(policy, action), "django required", action)

    def _django_permission(self, policy: BoundPolicy, action: str) -> Node:
        types = ContentType.objects.db_manager(primary_database())
        for codename, model in codenames(policy, action):
            held = self.holdings.permissions.get(codename)
            if held and types.get_for_model(model, for_concrete_model=False).pk in held:
                return self.note(TRUE, "django", f"{model._meta.app_label}.{codename}")
        return FALSE

    def named(self, name: str, policy: BoundPolicy | None) -> Node:
        """A node for the rows on which the named permission is held. Without a policy, whether it is everywhere."""
        app_label, _, codename = name.partition(".")
        types = ContentType.objects.db_manager(primary_database())
        if any(types.get_for_id(kind).app_label == app_label for kind in self.holdings.permissions.get(codename, ())):
            return TRUE
        return any_of(*(self.holder(holder, policy) for holder in self.holdings.named.get(name, ())))

    def escalation(self, policy: BoundPolicy | None) -> Node:
        """A node for the rows on which `escalate` is held, unless a constraint takes it away."""
        node = self.named(ESCALATE, policy)
        return node if node is FALSE or constrain(NamedContext(ESCALATE), self.principal).permitted else FALSE

    def restrictions(self, policy: BoundPolicy, action: str) -> Node:
        """A node for the rows that meet the restrictions of every role that is held on them."""
        if not self.holdings.restrictions:
            return TRUE
        parts = []
        for held in self.holdings.restrictions.get(self.type_of(policy.model), ()):
            if held.mask & policy.bit(action):
                node = any_of(negate(self.role(held.role, policy)), self.condition(policy, held.condition))
                parts.append(self.note(node, "restriction", held.role, policy))
        return all_of(*parts)


def _same_type(one: Field, other: Field) -> bool:
    if is_native(one) and is_native(other):
        return key_column(one) == key_column(other)
    return base_field(one).get_internal_type() == base_field(other).get_internal_type()
