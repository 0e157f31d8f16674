"""Checks that the user who grants holds what they give: over as wide a scope, and for as long.

A scope is some rows of one model, each standing for itself and all rows below it. An empty scope is everywhere.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from datetime import timedelta
from functools import cached_property, partial

from django.db import router
from django.db.models import Model, QuerySet
from django.utils.translation import gettext as _

from accesscontrol.engine.engine import Engine, load_holdings
from accesscontrol.engine.plan import tenant_records
from accesscontrol.engine.plan.nodes import FALSE, TRUE, Node, all_of, keys, negate
from accesscontrol.engine.plan.subclasses import among
from accesscontrol.engine.principal import RealmKey
from accesscontrol.exceptions import AccessDenied
from accesscontrol.granting import record_targets
from accesscontrol.granting.delegation import held_rows, passing_access, realm_isolation, rule_effects
from accesscontrol.granting.delegation.passing_access import Until
from accesscontrol.granting.delegation.plan_comparison import Scopes, lasting
from accesscontrol.granting.delegation.superusers import Bypass
from accesscontrol.granting.role_inclusion import with_included
from accesscontrol.models import Grant, Role
from accesscontrol.models.records import primary_database
from accesscontrol.policy import named_permissions, rules, words
from accesscontrol.policy.bound import ALL_FIELDS, BoundPolicy
from accesscontrol.policy.lookups.paths import get_field
from accesscontrol.policy.named_permissions import ESCALATE
from accesscontrol.policy.registry import registry

Scope = Sequence[Model]


def cap_exceeded(missing: str, field: str | None = None, policy: BoundPolicy | None = None) -> AccessDenied:
    """Return the error for giving `missing`, such as an action or a role, beyond the delegation cap."""
    if missing == ESCALATE:
        message = _(
            "You cannot give this: it could reach beyond what you have yourself, so it takes the permission to give "
            "any access (accesscontrol.escalate)."
        )
        return AccessDenied(message, missing=[missing])
    what = _("“%s”") % named_permissions.labels.get(missing, missing)
    if policy is not None:
        values = {"what": what, "things": policy.model._meta.verbose_name_plural}
        values["field"] = field and words.field_name(get_field(policy.model, field))
        what = (_("%(what)s on the %(field)s of %(things)s") if field else _("%(what)s on %(things)s")) % values
    message = _("You cannot give %s: you do not have it yourself on all that this covers, or not for that long.") % what
    return AccessDenied(message, missing=[missing])


class HeldAccess:
    """What a principal holds, and so may give.

    Each `require_` method raises `AccessDenied` unless the principal holds that much, now and until `until`.
    """

    def __init__(self, engine: Engine, realms: frozenset[RealmKey] | None = None, to_self: bool = False) -> None:
        """`realms` are those in which something is given. With `to_self`, the principal is the one who receives it."""
        self.principal, self.realms, self.to_self = engine.principal, realms, to_self
        self.engine = self._without_other_realms(engine)
        self.bypass = Bypass(self.principal)
        self._future_engines: dict[Until, Engine] = {}

    def _without_other_realms(self, engine: Engine) -> Engine:
        """Drop the roles held in other realms: one that restricts the principal there must not hold them back here."""
        return realm_isolation.without_other_roles(engine, self.realms) if engine.holdings.restrictions else engine

    def require_role(self, role: int, scope: Scope, until: Until, public: bool) -> None:
        """Require all that the role, with those that it includes, gives when it is assigned on `scope`."""
        roles = with_included([role])
        for slug in Role.objects.using(primary_database()).filter(pk__in=roles).values_list("slug", flat=True):
            # Code asks for this role by name, so it gives more than its grants say.
            if (slug in registry.rule_roles or slug in registry.required_roles) and not self.bypass.has_role(slug):
                self._require_role_itself(slug, scope, until)
        for group in record_targets.group_similar(self.grants_of(roles)):
            ends = min(filter(None, (until, group[0].expires)), default=None)
            self.require_grant(group[0], record_targets.rows_of(group), scope, ends, public)

    def grants_of(self, roles: Collection[int]) -> QuerySet[Grant]:
        """Return the roles' unexpired grants, except on rows of other realms, which a role held here does not reach."""
        inside = negate(realm_isolation.elsewhere(self.engine, Grant, self.realms))
        return self.engine.prefilter(
            self.engine.plan_from_node(inside), realm_isolation.live(Grant).filter(role__in=roles)
        )

    def require_grant(
        self, grant: Grant, rows: Sequence[Model] | None, scope: Scope, until: Until, public: bool
    ) -> None:
        """Require what `grant` gives on `rows`, or on its whole model, as far as that lies in `scope`.

        `public` says that the grant reaches `EVERYONE`.
        """
        if self.principal.realm_id is None and self.bypass.lifts(grant):
            return
        policy = record_targets.policy_of(grant)
        if policy is None:
            # Only `escalate` means anything on a row that is no tenant, and has none below it.
            if grant.permission and (grant.permission == ESCALATE or _reaches_a_tenant(scope)):
                self.require_named(grant.permission, scope, until)
            return
        fields = sorted(policy.own_protected) if grant.field == ALL_FIELDS else [grant.field or None]
        needs = [(action, field) for action in policy.names(grant.mask) for field in fields]
        needs += [("view", field) for action, field in needs if field and action == "change"]
        effects = self.require_related_fields(policy, grant.condition)
        needs += [("view", field) for field in effects.own]
        inside, outside = (rows or [], []) if rows is None or not scope else self._split_by_scope(policy, rows, scope)
        for action, field in needs:
            if not self._holds_rows(policy, action, field, effects.rows, inside, until):
                raise cap_exceeded(action, field, policy)
            # A row outside the scope may be moved into it.
            if rows is None or not self._holds_rows(policy, action, field, effects.rows, outside, until):
                self.require_scope(policy, action, field, effects.rows, scope, until)
        for action in () if grant.field else policy.names(grant.mask):
            self._require_no_reach_into_other_realms(
                policy, rule_effects.rules_reading(policy, action), partial(self._covered, policy, rows, scope)
            )
        for action in policy.names(grant.mask) if public and not grant.field else ():
            for use in rule_effects.opened_to_everyone(policy, action):
                self._require_published(use, policy, rows, scope, until)

    def _require_no_reach_into_other_realms(
        self, policy: BoundPolicy, uses: Sequence[rule_effects.Use], given: Callable[[], Node]
    ) -> None:
        """Require that no rule, by reading the `given` rows, allows a row in a realm that the principal is not in.

        Only existing rows count. Otherwise nobody could share a row that rows of any realm may come to point to.
        """
        for use in uses:
            reached = partial(self._reached, use, policy, given)
            if rule_effects.crosses_realms(use) and use.attribute != "public":
                beyond = self.engine.plan_from_node(
                    all_of(reached(), negate(held_rows.in_own_realms(self.engine, use.policy, use.action)))
                )
                rows = use.policy.model._base_manager.using(router.db_for_write(use.policy.model))
                if self.engine.prefilter(beyond, rows).exists():
                    raise cap_exceeded(use.action, policy=use.policy)
            further = [
                each
                for action in rule_effects.with_list(use.action)
                for each in rule_effects.rules_reading(use.policy, action)
            ]
            self._require_no_reach_into_other_realms(
                use.policy, [each for each in further if use.decides and isinstance(each.rule, rules.May)], reached
            )

    def _reached(self, use: rule_effects.Use, policy: BoundPolicy, given: Callable[[], Node]) -> Node:
        """Return the plan node for the rows whose rule reads one of the given rows."""
        node = given()
        needs_no_related_row = node is TRUE and not getattr(use.rule, "transitive", True)
        if needs_no_related_row:
            return node
        hops, asked = rule_effects.asked_about(use)
        return self.engine.coverage.follow(hops, among(asked, policy, node))

    def _covered(self, policy: BoundPolicy, rows: Sequence[Model] | None, scope: Scope) -> Node:
        """Return the plan node for those of the rows, or of the whole model, that a role on `scope` covers."""
        named = TRUE if rows is None else keys(policy.key, (row.pk for row in rows))
        return all_of(named, realm_isolation.covered(self.engine, policy, scope)) if scope else named

    def _require_published(
        self, use: rule_effects.Use, policy: BoundPolicy, rows: Sequence[Model] | None, scope: Scope, until: Until
    ) -> None:
        """Require what a `public` rule allows once `EVERYONE` has a grant on `rows`, or on their model in `scope`."""
        if rows is not None and not rows:
            return
        hops, asked = use.policy.related(use.rule)
        if (hops, asked) in use.policy.lineage and (rows or scope):
            self.require_scope(use.policy, use.action, None, TRUE, rows or scope, until)
            return
        linked = TRUE if rows is None else keys(policy.key, (row.pk for row in rows), own=True)
        given = self.engine.coverage.follow(hops, among(asked, policy, linked)) if rows or use.rule.transitive else TRUE
        self.require_scope(use.policy, use.action, None, given, (), until)

    def require_related_fields(self, policy: BoundPolicy, condition: object) -> rule_effects.ConditionEffects:
        """Require `view` on the protected fields that a condition reads on related rows, and return its effects.

        Whoever can test a condition on a field can read the field. The row's own fields are left to the caller.
        """
        effects = rule_effects.condition_effects(self.engine.coverage, policy, condition)
        if any(self.engine.plan(owner.model, "view", field).node is not TRUE for owner, field in effects.related):
            raise cap_exceeded("view")
        return effects

    def require_named(self, name: str, scope: Scope, until: Until) -> None:
        """Require the named permission throughout the scope."""
        for engine in () if self.bypass.holds(name) else self.engines(until):
            if not _throughout(engine, engine.coverage.named(name, _policy_of(scope)), scope):
                raise cap_exceeded(name)

    def require_scope(
        self, policy: BoundPolicy, action: str, field: str | None, given: Node, scope: Scope, until: Until
    ) -> None:
        """Require the action on every row of `policy` in the scope, present and future, for which `given` holds."""
        if policy.model is Role and action == "view" and scope:
            # A role that may view roles does so for the global ones, wherever it is assigned.
            shared = tenant_records.of_no_tenant(self.engine.coverage, policy)
            self.require_scope(policy, action, field, all_of(given, shared), (), until)
        binding = list(rule_effects.common_rules(policy, action))
        if _policy_of(scope) is not policy:
            # Nobody holds an action with such a rule on every future row, so nobody could otherwise pass it on.
            binding += rule_effects.self_exclusions(policy, action)
        for engine in self.engines_for(policy, action, until):
            if scope and (policy.has_target or policy.may_belong_to_tenant):
                holds = held_rows.holds_records if policy.has_target else held_rows.holds_for_tenants
                is_moot = given is FALSE or not (policy.has_target or _reaches_a_tenant(scope))
                enough = is_moot or self.bypass.is_total or holds(engine, policy, action, scope)
            else:
                common = (engine.planner.rule(rule, policy, action) for rule in binding)
                held = held_rows.fully_held(engine, policy, action, field)
                enough = Scopes(engine, scope).covers(policy, all_of(given, *common), held, until)
            if not enough:
                raise cap_exceeded(action, field, policy)

    def require_existing(self, policy: BoundPolicy, action: str, field: str | None, given: Node, scope: Scope) -> None:
        """Require the action, for good, on the stored rows in the scope for which `given` holds."""
        rows = policy.model._base_manager.using(router.db_for_write(policy.model))
        for engine in self.engines_for(policy, action, None):
            held = lasting(given, held_rows.fully_held(engine, policy, action, field), None)
            if not Scopes(engine, scope).covers(policy, given, held, None):
                beyond = all_of(given, self._covered(policy, None, scope), negate(held))
                if engine.prefilter(engine.plan_from_node(beyond), rows).exists():
                    raise cap_exceeded(action, field, policy)

    def _require_role_itself(self, slug: str, scope: Scope, until: Until) -> None:
        """Require the role itself throughout the scope, with nothing keeping the principal from what it allows."""
        for engine in self.engines(until):
            if not _throughout(engine, engine.planner.has_role(slug, _policy_of(scope)), scope):
                raise cap_exceeded(slug)
        for use in rule_effects.opened_by_role(slug):
            # Inside `every()`, the role opens rows that lie outside its scope.
            walled = () if use.attribute == "public" or use.rule.on else (held_rows.in_own_realms,)
            for engine in self.engines(until):
                scopes = Scopes(engine, () if use.rule.on else scope)
                for limit in (held_rows.unrestricted, held_rows.unrestricted_indirectly, *walled):
                    if not scopes.covers(use.policy, TRUE, limit(engine, use.policy, use.action), until):
                        raise cap_exceeded(slug)
            asked = rule_effects.asked_about(use)[1]
            self._require_no_reach_into_other_realms(asked, [use], partial(self._covered, asked, None, scope))

    def _holds_rows(
        self, policy: BoundPolicy, action: str, field: str | None, given: Node, rows: Sequence[Model], until: Until
    ) -> bool:
        for engine in self.engines_for(policy, action, until) if rows else ():
            held = held_rows.fully_held(engine, policy, action, field)
            common = rule_effects.common_rules(policy, action) if held.volatile else ()
            limited = all_of(given, *(engine.planner.rule(rule, policy, action) for rule in common))
            if not all(engine.holds(lasting(limited, held, until), rows)):
                return False
        return True

    def engines_for(self, policy: BoundPolicy, action: str, until: Until) -> list[Engine]:
        """Return `engines(until)`, each also as it would be without the values that came with this request."""
        return [each for found in self.engines(until) for each in passing_access.giver_engines(found, policy, action)]

    @cached_property
    def _reads_clock(self) -> bool:
        return passing_access.reads_clock(self.engine.holdings)

    def engines(self, until: Until) -> list[Engine]:
        """Return engines for the principal as they are now and, if it may differ, just before `until`.

        A token's expiry ends a sign-in, not the roles that its claims give. It only limits what its bearer gives to
        themselves, which would otherwise last after the provider took those roles away.
        """
        bearer, ends = self.principal.bearer, self.engine.holdings.expires
        token_sets_limit = bearer is not None and self.to_self
        if not token_sets_limit and _lasts_until(ends, until) and not self._reads_clock:
            return [self.engine]
        if until not in self._future_engines:
            last = passing_access.last_moment(until)
            later = copy.copy(self.principal)
            later.bearer = bearer if bearer is None or self.to_self else replace(bearer, expires=last)
            self._future_engines[until] = self._without_other_realms(
                Engine(later, load_holdings(later, last - timedelta(microseconds=1)))
            )
        return [self.engine, self._future_engines[until]]

    def _split_by_scope(
        self, policy: BoundPolicy, rows: Sequence[Model], scope: Scope
    ) -> tuple[list[Model], list[Model]]:
        """Return the rows that a role assigned on `scope` covers, and those that it could come to cover."""
        top = registry.get(type(scope[0]))
        node = self._covered(policy, None, scope)
        verdicts = list(zip(rows, self.engine.holds(node, rows), strict=True))
        movable = policy is not top or top.tree is not None
        return [row for row, inside in verdicts if inside], [row for row, inside in verdicts if movable and not inside]


def _reaches_a_tenant(scope: Scope) -> bool:
    if (top := _policy_of(scope)) is None or top.tenant is not None:
        return True
    return any(top in rule_effects.with_all_above(tenant) for tenant in realm_isolation.tenant_policies())


def _lasts_until(ends: Until, until: Until) -> bool:
    return ends is None or (until is not None and until <= ends)


def _throughout(engine: Engine, node: Node, scope: Scope) -> bool:
    return all(engine.holds(node, scope)) if scope else node is TRUE


def _policy_of(scope: Scope) -> BoundPolicy | None:
    return registry.get(type(scope[0])) if scope else None
