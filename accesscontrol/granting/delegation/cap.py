"""The cap: nobody gives more than they hold, over a wider scope, or for longer.

This module says which changes count as giving, and where `escalate` lifts the cap. `giver` says what is held.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cache
from typing import Any

from django.contrib.auth.models import Permission
from django.db.models import Model
from django.utils import timezone

from accesscontrol.engine.denial_messages import denial
from accesscontrol.engine.engine import Engine
from accesscontrol.engine.holdings import loading
from accesscontrol.engine.plan.nodes import TRUE, Node, all_of, any_of, negate
from accesscontrol.engine.principal import Principal
from accesscontrol.granting import targets
from accesscontrol.granting.delegation import realm_isolation, rule_effects
from accesscontrol.granting.delegation.before_and_after import Excuse
from accesscontrol.granting.delegation.held_access import HeldAccess, Scope, exceeded
from accesscontrol.granting.role_inclusion import with_included
from accesscontrol.models import Assignment, Grant, Membership, Realm, Restriction, Role
from accesscontrol.models.holders import EVERYONE, ROLE
from accesscontrol.models.records import content_type_id, model_of, primary
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.named_permissions import ESCALATE
from accesscontrol.policy.registry import registry


class Cap:
    """Every method raises `AccessDenied` unless the engine's principal may make the change."""

    def __init__(self, engine: Engine) -> None:
        self.engine = Engine(engine.principal, engine.holdings)
        self.principal = engine.principal
        #: A superuser whom no realm confines. Nothing caps them.
        self.is_superuser = self.principal.superuser and self.principal.realm_id is None
        self._held_by_scope: dict[tuple[frozenset[int] | None, bool], HeldAccess] = {}

    def is_own(self, user: Any) -> bool:
        """Whether this is the principal's own account."""
        return self.principal.signed_in and user.pk is not None and user.pk == self.principal.user.pk

    def _held_access(self, rows: Sequence[Model] | None = None, to_self: bool = False) -> HeldAccess:
        """The principal as a giver in the realms of these rows."""
        key = realm_isolation.realms_of(rows) if self.engine.holdings.realms_exist else None, to_self
        if key not in self._held_by_scope:
            self._held_by_scope[key] = HeldAccess(self.engine, *key)
        return self._held_by_scope[key]

    def require(self, action: str, records: Sequence[Any]) -> None:
        """The policy of our own model allows the action, which `share` on the target is enough for."""
        if records and not all(self.engine.holds(self.engine.plan(type(records[0]), action).node, records)):
            raise denial(self.principal, "share")

    def give(self, records: Sequence[Any], to_self: bool = False) -> None:
        """These records, all of one model, may come to exist. With `to_self`, the principal is to have them."""
        own = self.principal.user.pk
        to_self = to_self or (own is not None and any(getattr(record, "user_id", None) == own for record in records))
        public = cache(lambda realms: self._reach_everyone(records, realms))
        for first, rows in self._beyond_escalation(records, existing=True):
            held_access, negation = self._held_access(rows, to_self), self._negation(first, rows)
            if negation.closes if isinstance(first, Restriction) else negation.reopens:
                raise exceeded(ESCALATE)
            if isinstance(first, Grant):
                held_access.hold_grant(first, rows, (), first.expires, public(held_access.realms))
            elif isinstance(first, Assignment):
                held_access.hold_role(first.role_id, rows or (), first.expires, public(held_access.realms))
            elif (policy := targets.policy_of(first)) is not None:
                # Watching which rows a restriction hides reveals the fields that it reads.
                for field in held_access.hold_related_fields(policy, first.condition).own:
                    held_access.hold_scope(policy, "view", field, TRUE, (), timezone.now())

    def take(self, records: Sequence[Any]) -> None:
        """These records may go. Ending a restriction, or an assignment that brings one, gives access."""
        groups = [g for g in targets.alike(records) if not isinstance(g[0], Grant) or self._negation(g[0], None).closes]
        for first, rows in self._beyond_escalation([record for group in groups for record in group], existing=False):
            negation = self._negation(first, rows)
            if negation.reopens if isinstance(first, Restriction) else negation.closes:
                raise exceeded(ESCALATE)
            for restriction in [first] if isinstance(first, Restriction) else _restrictions_of(first):
                self._lift(restriction, rows or ())

    def narrows(self, record: Grant | Assignment) -> bool:
        """Whether having it can take access away."""
        return self._negation(record, None).closes or (
            isinstance(record, Assignment) and bool(_restrictions_of(record))
        )

    def change_includes(self, including: int, added: Iterable[int], removed: Iterable[int]) -> None:
        """A role may gain and lose these included roles, which its holders then gain and lose, wherever they are."""
        audience = EVERYONE if including in self._roles_of_everyone(None) else ""
        self.give([Assignment(role_id=role, audience=audience) for role in added])
        self.take([Assignment(role_id=role) for role in removed])

    def give_groups(self, groups: Sequence[int], realms: Collection[int], to_self: bool = False) -> None:
        """All that these groups hold may be given to someone who is a member of these realms."""
        for model in (Grant, Assignment):
            self.give(
                list(realm_isolation.within(self.engine, realm_isolation.live(model).filter(group__in=groups), realms)),
                to_self,
            )
        self.give_permissions(Permission.objects.using(primary()).filter(group__in=groups))

    def rows_held(self, receiver: Any) -> Excuse:
        """For a comparison: the rows on which the principal may give an action, for good, to this user."""
        engines = self._held_access(to_self=self.is_own(receiver)).engines(None)
        return lambda asked: [(each, any_of(asked.node(each), self._escalation(asked.policy))) for each in engines]

    def give_permissions(self, permissions: Iterable[Permission]) -> None:
        """Django's own permissions may be given. Other backends read them too, so the giver needs the very same."""
        held = self.engine.holdings.permissions
        for permission in () if self.escalates_everywhere() else permissions:
            if self.principal.realm_id is not None or permission.content_type_id not in held.get(
                permission.codename, ()
            ):
                raise exceeded(permission.codename)
            model = model_of(permission.content_type_id)
            if model is not None and (policy := registry.find(model)) is not None:
                actions = [name for name in policy.bits if permission.codename == f"{name}_{model._meta.model_name}"]
                self.give([Grant(content_type_id=content_type_id(policy.model), mask=policy.mask(actions))])

    def escalate(self) -> None:
        """The principal holds `escalate` everywhere."""
        if not self.escalates_everywhere():
            raise exceeded(ESCALATE)

    def add_member(self, membership: Membership) -> None:
        """Membership opens the wall for all that the user holds, and brings an actor."""
        realm, scope = membership.realm, [membership.realm]
        if self.is_superuser or self.escalates_in(realm):
            return
        held_access = self._held_access(scope)
        if membership.actor is not None and self.engine.holdings.realms.get(realm.pk) != membership.actor.slug:
            raise exceeded(membership.actor.slug)
        theirs = _as_member(membership.user, realm)
        for name in theirs.holdings.named:
            node = theirs.coverage.named(name, registry.get(Realm))
            if name == ESCALATE:
                if any(_is_held(theirs, holder) for holder in theirs.holdings.named[name]):
                    raise exceeded(ESCALATE)
            elif node is not TRUE and theirs.holds(node, scope)[0]:
                held_access.hold_named(name, scope, None)
        for policy in registry:
            for action in policy.bits:
                if policy.targeted:
                    # What they may do to records by sharing is judged with `share` on each model.
                    held_access.hold_scope(policy, action, None, theirs.coverage.granted(policy, action), scope, None)
                elif policy.realm is not None:
                    for field in (None, *policy.protected):
                        given = theirs.plan(policy.model, action, field).node
                        held_access.hold_scope(policy, action, field, given, scope, None)

    def escalates_everywhere(self) -> bool:
        principal = self.principal
        return principal.realm_id is None and (principal.superuser or self.engine.coverage.escalation(None) is TRUE)

    def escalates_in(self, realm: Realm) -> bool:
        return self.engine.holds(self._escalation(registry.get(Realm)), [realm])[0]

    def _escalation(self, policy: BoundPolicy) -> Node:
        coverage = self.engine.coverage
        return all_of(TRUE if self.principal.superuser else coverage.escalation(policy), coverage.wall(policy))

    def _beyond_escalation(self, records: Sequence[Any], existing: bool) -> Iterator[tuple[Any, list[Model] | None]]:
        """Records that differ only in their row, as one of them and the rows on which the cap applies."""
        if self.is_superuser:
            return
        for group in targets.alike(records):
            policy, rows = targets.policy_of(group[0]), targets.rows_of(group)
            if rows is None:
                # It bears on every realm, so it is never a confined principal's to change.
                if self.principal.realm_id is not None:
                    raise exceeded(ESCALATE)
                if not self.escalates_everywhere():
                    yield group[0], None
            elif existing and len(rows) < len({record.key for record in group}):
                # Nobody holds anything on a row that is yet to be made.
                raise denial(self.principal, "share")
            elif policy is not None and not self.escalates_everywhere():
                verdicts = zip(rows, self.engine.holds(self._escalation(policy), rows), strict=True)
                if left := [row for row, free in verdicts if not free]:
                    yield group[0], left

    def _lift(self, restriction: Restriction, scope: Scope) -> None:
        if (policy := targets.policy_of(restriction)) is not None:
            for action in policy.names(restriction.mask):
                self._held_access(scope).hold_scope(policy, action, None, TRUE, scope, None)

    def _negation(self, record: Any, scope: Scope | None) -> rule_effects.Negation:
        """What negated rules make of a grant, of all that an assignment brings, or of what a restriction prevents."""
        if not isinstance(record, Assignment):
            policy, decided = targets.policy_of(record), isinstance(record, Restriction)
            return (
                rule_effects.NO_NEGATION
                if policy is None
                else rule_effects.negation_of_actions(policy, record.mask, decided)
            )
        if not rule_effects.has_negations():
            return rule_effects.NO_NEGATION
        roles = with_included([record.role_id])
        slugs = Role.objects.using(primary()).filter(pk__in=roles).values_list("slug", flat=True)
        kinds = self._held_access(scope).grants_of(roles).values("content_type_id", "mask").distinct()
        found = [rule_effects.negation_of_roles(set(slugs)), *(self._negation(Grant(**kind), None) for kind in kinds)]
        # A restriction works the other way round: where being allowed closes something, having it opens that.
        limits = [self._negation(each, None) for each in _restrictions_of(record)]
        found += [rule_effects.Negation(closes=each.reopens, reopens=each.closes) for each in limits]
        return rule_effects.Negation(any(each.closes for each in found), any(each.reopens for each in found))

    def _reach_everyone(self, records: Sequence[Any], realms: realm_isolation.Realms) -> bool:
        roles = {record.role_id for record in records if isinstance(record, Grant)} - {None}
        direct = any(record.audience == EVERYONE for record in records)
        return direct or bool(roles and roles & self._roles_of_everyone(realms))

    def _roles_of_everyone(self, realms: realm_isolation.Realms) -> set[int]:
        inside = self.engine.of(negate(realm_isolation.elsewhere(self.engine, Assignment, realms)))
        assigned = self.engine.prefilter(inside, realm_isolation.live(Assignment).filter(holder_key=EVERYONE.value))
        roles = list(assigned.values_list("role_id", flat=True).distinct())
        return with_included(roles) if roles else set()


def _restrictions_of(assignment: Assignment) -> list[Restriction]:
    return list(Restriction.objects.using(primary()).filter(role__in=with_included([assignment.role_id])))


def _as_member(user: Any, realm: Realm) -> Engine:
    """What the user would hold in the realm, once they are in it."""
    member = Principal(user, realm.pk)
    # An inactive user may be made active again.
    member.inactive, member.superuser = False, bool(getattr(user, "is_superuser", False))
    held = loading.load(member)
    held.realms = {realm.pk: None}
    return realm_isolation.without_other_grants(
        realm_isolation.without_other_roles(Engine(member, held), [realm.pk]), [realm.pk]
    )


def _is_held(engine: Engine, holder: str) -> bool:
    """Whether the principal is this holder, or holds this role in any scope."""
    return holder in engine.holdings.personal or holder in {f"{ROLE}{role}" for role in engine.holdings.scopes}
