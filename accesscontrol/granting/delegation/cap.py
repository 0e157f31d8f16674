"""The delegation cap: nobody gives more access than they hold, over a wider scope, or for longer.

This module says which changes count as giving, and where the `escalate` permission lifts the cap. `scope_and_expiry`
checks what the user who grants holds.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cache
from typing import Any

from django.contrib.auth.models import Permission
from django.db.models import Model
from django.utils import timezone
from django.utils.translation import gettext as _

from accesscontrol.batching import chunks
from accesscontrol.engine.denial_messages import denial
from accesscontrol.engine.engine import Engine
from accesscontrol.engine.plan.nodes import TRUE, Node, all_of, any_of, negate
from accesscontrol.engine.principal import Principal, RealmKey
from accesscontrol.exceptions import AccessDenied
from accesscontrol.granting import record_targets
from accesscontrol.granting.delegation import newcomers, realm_isolation, rule_effects
from accesscontrol.granting.delegation.access_gained import Exemption, Question
from accesscontrol.granting.delegation.held_rows import in_own_realms
from accesscontrol.granting.delegation.scope_and_expiry import HeldAccess, Scope, cap_exceeded
from accesscontrol.granting.delegation.superusers import Bypass
from accesscontrol.granting.role_inclusion import with_included
from accesscontrol.models import Actor, Assignment, Grant, Restriction, Role
from accesscontrol.models.holders import EVERYONE, GROUP, ROLE
from accesscontrol.models.records import (
    HOLDER_COLUMNS,
    Held,
    Record,
    content_type_id,
    holder_key_of,
    model_of,
    primary_database,
)
from accesscontrol.models.tenants import load_tenant
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.named_permissions import ESCALATE
from accesscontrol.policy.registry import registry


class Cap:
    """The delegation cap for one principal.

    The `check_` and `require_` methods change nothing. They raise `AccessDenied` unless the principal may make the
    change.
    """

    def __init__(self, engine: Engine) -> None:
        self.engine = Engine(engine.principal, engine.holdings)
        self.principal = engine.principal
        self.bypass = Bypass(self.principal)
        #: Whether the principal is a superuser who is not confined to a realm.
        self.is_unconfined_superuser = self.principal.superuser and self.principal.realm_id is None
        #: Whether they are, and the project lets them pass wherever no policy says otherwise.
        self.runs_the_site = self.is_unconfined_superuser and self.principal.bypasses(None)
        #: Whether they are, and no policy judges them either. The cap does not apply to them.
        self.is_superuser = self.is_unconfined_superuser and self.bypass.is_total
        self._tenant = cache(load_tenant)
        self._held_by_scope: dict[tuple[frozenset[RealmKey] | None, bool], HeldAccess] = {}

    def is_own(self, user: Model) -> bool:
        """Whether this is the principal's own account."""
        return self.principal.signed_in and user.pk is not None and user.pk == self.principal.user.pk

    def _held_access(self, rows: Sequence[Model] | None = None, to_self: bool = False) -> HeldAccess:
        """Return what the principal holds for giving in the realms of these rows."""
        key = realm_isolation.realms_reached(self.engine, rows) if self.engine.holdings.realms_exist else None, to_self
        if key not in self._held_by_scope:
            self._held_by_scope[key] = HeldAccess(self.engine, *key)
        return self._held_by_scope[key]

    def require_allowed(self, action: str, records: Sequence[Model]) -> None:
        """Require that the records' own policy allows the action on them.

        `share` on their target is enough for that.
        """
        if records and not all(self.engine.holds(self.engine.plan(type(records[0]), action).node, records)):
            raise denial(self.principal, "share", model=type(records[0]))

    def require_own_teams(self, records: Sequence[Record]) -> None:
        """Require that no holder is a team of another tenant, whose managers would be capped by what it is given."""
        held = {(each.team_type_id, each.team_key): each for each in records if isinstance(each, Held)}
        for team in () if self.escalates_everywhere() else filter(None, (each.team for each in held.values())):
            if not self.is_inside_wall([team]):
                raise other_tenant(self.principal)

    def is_inside_wall(self, rows: Sequence[Model]) -> bool:
        """Whether no tenant's wall keeps the principal from any of these rows of one model."""
        return all(self.engine.holds(in_own_realms(self.engine, registry.get(type(rows[0])), "view"), rows))

    def check_give(self, records: Sequence[Record], to_self: bool = False) -> None:
        """Check that these records, all of one model, may be created. With `to_self`, the principal receives them."""
        to_self = to_self or self._receives(records)
        public = cache(lambda realms: self._reach_everyone(records, realms))
        for first, rows, tenant in self._capped_groups(records, existing=True):
            held_access, negation = self._held_access(rows or tenant, to_self), self._negation(first, rows)
            gives_through_negation = negation.closes if isinstance(first, Restriction) else negation.reopens
            if gives_through_negation:
                raise cap_exceeded(ESCALATE)
            if isinstance(first, Grant):
                held_access.require_grant(first, rows, tenant, first.expires, public(held_access.realms))
            elif isinstance(first, Assignment):
                held_access.require_role(first.role_id, rows or (), first.expires, public(held_access.realms))
            elif (policy := record_targets.policy_of(first)) is not None:
                # Seeing which rows a restriction hides reveals the fields that it reads.
                for field in held_access.require_related_fields(policy, first.condition).own:
                    held_access.require_scope(policy, "view", field, TRUE, tenant, timezone.now())
                # Whoever may share a tenant can write these, and must not be able to lock its managers out.
                if tenant and policy.is_ours:
                    raise cap_exceeded(ESCALATE)
                if tenant:
                    self._check_own_limit(first, policy, tenant)

    def _receives(self, records: Sequence[Record]) -> bool:
        """Whether one of the records is for the principal, a team that they are in, or a role that they hold."""
        own, held = self.principal.user.pk, self.engine.holdings
        theirs = {*held.from_rules.holder_keys(), *(f"{ROLE}{role}" for role in held.scopes)}
        for record in (each for each in records if isinstance(each, Held) and own is not None):
            columns = {name: getattr(record, name) for name in HOLDER_COLUMNS}
            # An assignment's role is what it gives, and not its holder.
            key = holder_key_of(columns if isinstance(record, Grant) else columns | {"role_id": None})
            if record.user_id == own or key in theirs:
                return True
        return False

    def check_take(self, records: Sequence[Record]) -> None:
        """Check that these records may be removed.

        Removing one gives access if it is a restriction, an assignment that brings one, or something that a rule
        negates.
        """
        groups = [
            group
            for group in record_targets.group_similar(records)
            if not isinstance(group[0], Grant) or self._negation(group[0], None).closes
        ]
        for first, rows, tenant in self._capped_groups([each for group in groups for each in group], existing=False):
            negation = self._negation(first, rows)
            gives_through_negation = negation.reopens if isinstance(first, Restriction) else negation.closes
            if gives_through_negation:
                raise cap_exceeded(ESCALATE)
            for restriction in [first] if isinstance(first, Restriction) else _restrictions_of(first):
                self._check_lift_restriction(restriction, rows or tenant)

    def can_reduce_access(self, record: Grant | Assignment) -> bool:
        """Whether having the record can take access away, through a negated rule or a restriction."""
        if self._negation(record, None).closes:
            return True
        return isinstance(record, Assignment) and bool(_restrictions_of(record))

    def check_includes(self, including: int, added: Iterable[int], removed: Iterable[int]) -> None:
        """Check that a role may gain and lose these included roles, as its holders then do wherever it is held."""
        audience = EVERYONE if including in self._roles_of_everyone(None) else ""
        tenant = record_targets.tenants_of_roles([including]).get(including)
        self.check_give([record_targets.on_tenant(role, tenant, audience=audience) for role in added])
        self.check_take([record_targets.on_tenant(role, tenant) for role in removed])

    def check_give_groups(
        self, groups: Iterable[int | str], realms: Collection[RealmKey] | None, to_self: bool = False
    ) -> None:
        """Check that all that these groups hold may be given to someone who is a member of these realms.

        Each is the key of a `Group`, or the holder key of a group or a team.
        """
        for holders in chunks([each if isinstance(each, str) else f"{GROUP}{each}" for each in groups]):
            for model in (Grant, Assignment):
                records = realm_isolation.live(model).filter(holder_key__in=holders)
                self.check_give(list(realm_isolation.within(self.engine, records, realms)), to_self)
            keys = [each.removeprefix(GROUP) for each in holders if each.startswith(GROUP)]
            self.check_give_permissions(Permission.objects.using(primary_database()).filter(group__in=keys))

    def rows_held(self, receiver: Model) -> Exemption:
        """Return, for `first_gain`, the rows on which the principal may give each action to this user for good."""
        held = self._held_access(to_self=self.is_own(receiver))

        def exempt(asked: Question) -> list[tuple[Engine, Node]]:
            engines = held.engines_for(asked.policy, asked.action, None)
            return [(each, any_of(asked.node(each), self._escalation(asked.policy))) for each in engines]

        return exempt

    def check_give_permissions(self, permissions: Iterable[Permission]) -> None:
        """Check that these Django permissions may be given.

        Other backends read them too, so the user who grants needs the very same permissions. One that a policy
        requires opens whatever else the receiver holds, so it counts like a grant on the model too.
        """
        held = self.engine.holdings.permissions
        for permission in () if self.escalates_everywhere() else permissions:
            model = model_of(permission.content_type_id)
            policy = None if model is None else registry.find(model)
            name = f"{model._meta.app_label if model else ''}.{permission.codename}"
            passes = name != ESCALATE and (self.principal.bypasses(policy) if policy else self.runs_the_site)
            is_held = passes or permission.content_type_id in held.get(permission.codename, ())
            if self.principal.realm_id is not None or not is_held:
                raise cap_exceeded(permission.codename)
            if model is not None and policy is not None and policy.django_permissions != "ignore":
                actions = [name for name in policy.bits if permission.codename == f"{name}_{model._meta.model_name}"]
                self.check_give([Grant(content_type_id=content_type_id(policy.model), mask=policy.mask(actions))])

    def require_escalate(self) -> None:
        """Require that the principal holds the `escalate` permission everywhere."""
        if not self.escalates_everywhere():
            raise cap_exceeded(ESCALATE)

    def check_add_member(self, user: Model, realm: Model, actor: Actor | None = None) -> None:
        """Check that the user may be made a member of a `Realm` or a tenant row.

        That makes all that the user already holds apply to its rows, and gives them the membership's `actor`.
        """
        if self.is_superuser or self.escalates_in(realm):
            return
        held_access = self._held_access([realm])
        if actor is not None and not self.runs_the_site and self.engine.holdings.realms.get(realm.pk) != actor.slug:
            raise cap_exceeded(actor.slug)
        newcomers.require_what_they_gain(held_access, user, realm)

    def escalates_everywhere(self) -> bool:
        """Whether the principal is confined to no realm, and bypasses every policy or holds `escalate` everywhere."""
        return self.principal.realm_id is None and (
            self.bypass.is_total or self.engine.coverage.escalation(None) is TRUE
        )

    def escalates_in(self, realm: Model) -> bool:
        """Whether the `escalate` permission, or being a superuser, lifts the cap in this realm."""
        return self.engine.holds(self._escalation(registry.get(type(realm))), [realm])[0]

    def _escalation(self, policy: BoundPolicy, bypassed: bool = False) -> Node:
        """Return the plan node for the policy's rows on which the cap is lifted."""
        coverage = self.engine.coverage
        return all_of(TRUE if bypassed or self.bypass.is_total else coverage.escalation(policy), coverage.wall(policy))

    def _groups(self, records: Sequence[Any]) -> Iterator[tuple[list[Any], Scope]]:
        """Yield each group of similar records. If they are on a whole model in one tenant, that comes with it."""
        wide = [each for each in records if not isinstance(each, Assignment) and getattr(each, "key", None) is None]
        of_roles = record_targets.tenants_of_roles(each.role_id for each in wide)
        tenants = {id(each): getattr(each, "tenant_id", None) or of_roles.get(each.role_id) for each in wide}
        for tenant in dict.fromkeys([None, *tenants.values()]):
            # What is left of a deleted tenant is capped as if it applied everywhere.
            scope = [] if tenant is None or (row := self._tenant(tenant)) is None else [row]
            own = (each for each in records if tenants.get(id(each)) == tenant)
            yield from ((group, scope) for group in record_targets.group_similar(own))

    def _capped_groups(
        self, records: Sequence[Record], existing: bool
    ) -> Iterator[tuple[Any, list[Model] | None, Scope]]:
        """For each group of similar records, yield one, the rows on which the cap is not lifted, and the tenant.

        The rows are None for records on no row in particular. With `existing`, a missing row raises `AccessDenied`.
        """
        if self.is_superuser:
            return
        for group, tenant in self._groups(records):
            policy, rows = record_targets.policy_of(group[0]), record_targets.rows_of(group)
            bypassed = self.bypass.lifts(group[0])
            if bypassed and self.is_unconfined_superuser:
                continue
            if tenant:
                lifting = self._escalation(registry.get(type(tenant[0])), bypassed)
                if not self.escalates_everywhere() and not self.engine.holds(lifting, tenant)[0]:
                    yield group[0], None, tenant
            elif rows is None:
                # It affects every realm, so a principal who is confined to one may never change it.
                if self.principal.realm_id is not None:
                    raise cap_exceeded(ESCALATE)
                if not self.escalates_everywhere():
                    yield group[0], None, ()
            elif existing and len(rows) < len({record.key for record in group}):
                # Nobody holds anything on a row that is yet to be made.
                raise denial(self.principal, "share")
            elif policy is not None and not self.escalates_everywhere():
                verdicts = zip(rows, self.engine.holds(self._escalation(policy, bypassed), rows), strict=True)
                if left := [row for row, lifted in verdicts if not lifted]:
                    yield group[0], left, ()

    def _check_lift_restriction(self, restriction: Restriction, scope: Scope) -> None:
        """Require that the principal holds the restricted actions on every row in the scope."""
        if (policy := record_targets.policy_of(restriction)) is not None:
            for action in policy.names(restriction.mask):
                self._held_access(scope).require_scope(policy, action, None, TRUE, scope, None)

    def _check_own_limit(self, restriction: Restriction, policy: BoundPolicy, tenant: Scope) -> None:
        """Require that the principal could lift again the restriction that they put on a tenant's role."""
        try:
            self._check_lift_restriction(restriction, tenant)
        except AccessDenied as denied:
            message = _("You cannot limit “%(action)s” on %(things)s: you do not have it yourself in the whole tenant.")
            values = {"action": denied.missing[0], "things": policy.model._meta.verbose_name_plural}
            raise AccessDenied(message % values, missing=denied.missing) from denied

    def _negation(self, record: Any, scope: Scope | None) -> rule_effects.Negation:
        """Return how negated rules react to a grant, to all that an assignment brings, or to a restricted action."""
        if not isinstance(record, Assignment):
            policy, as_decision = record_targets.policy_of(record), isinstance(record, Restriction)
            return (
                rule_effects.NO_NEGATION
                if policy is None
                else rule_effects.negation_of_actions(policy, record.mask, as_decision)
            )
        if not rule_effects.has_negations():
            return rule_effects.NO_NEGATION
        roles = with_included([record.role_id])
        slugs = Role.objects.using(primary_database()).filter(pk__in=roles).values_list("slug", flat=True)
        distinct_grants = self._held_access(scope).grants_of(roles).values("content_type_id", "mask").distinct()
        found = [
            rule_effects.negation_of_roles(set(slugs)),
            *(self._negation(Grant(**columns), None) for columns in distinct_grants),
        ]
        # A restriction works the other way round: where being allowed denies something, being restricted allows it.
        limits = [self._negation(each, None) for each in _restrictions_of(record)]
        found += [rule_effects.Negation(closes=each.reopens, reopens=each.closes) for each in limits]
        return rule_effects.Negation(any(each.closes for each in found), any(each.reopens for each in found))

    def _reach_everyone(self, records: Sequence[Any], realms: realm_isolation.Realms) -> bool:
        """Whether one of the records is for `EVERYONE`, directly or through a role that `EVERYONE` holds."""
        roles = {record.role_id for record in records if isinstance(record, Grant)} - {None}
        direct = any(record.audience == EVERYONE for record in records)
        return direct or bool(roles and roles & self._roles_of_everyone(realms))

    def _roles_of_everyone(self, realms: realm_isolation.Realms) -> set[int]:
        inside = self.engine.plan_from_node(negate(realm_isolation.elsewhere(self.engine, Assignment, realms)))
        assigned = self.engine.prefilter(inside, realm_isolation.live(Assignment).filter(holder_key=EVERYONE.value))
        roles = list(assigned.values_list("role_id", flat=True).distinct())
        return with_included(roles) if roles else set()


def other_tenant(principal: Principal) -> AccessDenied:
    """Return the error for deciding about the members or teams of a tenant without being entitled to there."""
    message = _("You cannot give or take access in another tenant.")
    return AccessDenied(message) if principal.signed_in else denial(principal, "change")


def _restrictions_of(assignment: Assignment) -> list[Restriction]:
    return list(Restriction.objects.using(primary_database()).filter(role__in=with_included([assignment.role_id])))
