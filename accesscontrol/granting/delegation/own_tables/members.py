"""Applies the delegation cap to changes of who is in a team or a tenant, and of who holds a role by rule.

It runs before the change is made. Each `check_` function raises `AccessDenied` unless the principal may make it.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

from django.contrib.auth import get_user_model
from django.db import router
from django.db.models import Model

from accesscontrol.batching import chunks
from accesscontrol.engine.engine import Engine
from accesscontrol.engine.holdings.loading import Holdings
from accesscontrol.engine.member_writes import MemberChange, RoleByRule
from accesscontrol.engine.members.pairs import Team
from accesscontrol.engine.plan.nodes import Node, any_of, keys
from accesscontrol.engine.principal import RealmKey, tenant_key
from accesscontrol.engine.write_checks import prepared_key, stored_rows
from accesscontrol.exceptions import AccessDenied
from accesscontrol.granting.delegation import realm_isolation, rule_effects, rule_inputs, user_accounts
from accesscontrol.granting.delegation.access_gained import Exemption, Question, State, first_gain
from accesscontrol.granting.delegation.cap import Cap, other_tenant
from accesscontrol.granting.delegation.scope_and_expiry import cap_exceeded
from accesscontrol.models import Assignment, Grant, Role
from accesscontrol.models.records import content_type_id, primary_database, team_key
from accesscontrol.models.row_keys import key_column, to_stored
from accesscontrol.policy.members import membership_tables
from accesscontrol.policy.named_permissions import ESCALATE
from accesscontrol.policy.registry import registry

#: Gives a `with` block in which the change has been made.
Trial = Callable[[], AbstractContextManager[object]]


def check_change(sender: type[Model], engine: Engine, change: MemberChange, trial: Trial, **kwargs: Any) -> None:
    """Check all that one statement on the table of `sender` gives and takes. It receives `members_changing`."""
    cap = Cap(engine)
    if cap.escalates_everywhere():
        return
    _check_links_between_tenants(cap, change, trial)
    if registry.find(sender) is None and any(sender in membership_tables(each) for each in registry.member_rules):
        _check_inside_wall(cap, change)
    users = _load(get_user_model(), {user for team, user in change.joined | change.admitted if team not in change.new})
    own = prepared_key(cap.principal.user) if cap.principal.signed_in else None
    mine = engine.holdings.from_rules.teams
    for to_self in (True, False):
        gained = [each for each in change.gained if (each.user in (own, None)) is to_self]
        _check_gained(cap, gained, trial, to_self)
        joined = [(team, user) for team, user in change.joined if (user in (own, None)) is to_self]
        _check_joined(cap, joined, change, to_self)
        uppers = {upper for upper, (policy, key) in change.linked if (key in mine.get(policy, ())) is to_self}
        # Nothing says which tenants the lower team's members will be in.
        cap.check_give_groups(_holder_keys(uppers), None, to_self)
    _check_admitted(cap, change.admitted, users)
    _check_losses(cap, change, trial)
    if users and rule_inputs.may_read_groups([sender]):
        for user in users.values():
            _check_rules(cap, user, sender, trial)


def _check_inside_wall(cap: Cap, change: MemberChange) -> None:
    """A table without a policy is open, but not to those who are outside the tenant whose members it decides."""
    touched = {team for team, _ in change.joined | change.left | change.unlinked}
    touched |= {(role.policy, role.key) for role in change.gained | change.lost}
    rows = _rows_of(touched - change.new)
    for policy in {policy for policy, _ in rows}:
        if not cap.is_inside_wall([row for (kind, _), row in rows.items() if kind is policy]):
            raise other_tenant(cap.principal)


def _check_links_between_tenants(cap: Cap, change: MemberChange, trial: Trial) -> None:
    """A team below that of another tenant would get whatever that one is given later, so it takes `change` on it."""
    links = {(upper, lower) for upper, lower in change.linked if upper[0].is_walled}
    if not links:
        return
    with trial():
        rows = _rows_of(team for link in links for team in link)
        around = {team: realm_isolation.realms_of([row]) or frozenset() for team, row in rows.items()}
    foreign = {upper for upper, lower in links if not around.get(upper, set()) <= around.get(lower, set())}
    for row in _rows_of(foreign).values():
        if not cap.engine.check_rows([(cap.engine.plan(type(row), "change"), row)])[0]:
            raise other_tenant(cap.principal)


def _load(model: type[Model], wanted: Collection[Any]) -> dict[Any, Model]:
    """Return the stored rows among these keys, by key."""
    stored, present = stored_rows(model, router.db_for_write(model)), [key for key in wanted if key is not None]
    return {prepared_key(row): row for batch in chunks(present) for row in stored.filter(pk__in=batch)}


def _rows_of(teams: Iterable[Team]) -> dict[Team, Model]:
    by_policy = defaultdict(set)
    for policy, key in teams:
        by_policy[policy].add(key)
    return {(each, key): row for each, wanted in by_policy.items() for key, row in _load(each.model, wanted).items()}


def _holder_keys(teams: Iterable[Team]) -> list[str]:
    return sorted({team_key(*team) for team in teams})


def _assignments(roles: Collection[RoleByRule]) -> list[Assignment]:
    """Return the assignments that would give the same. A rule gives nothing by a slug that no role has."""
    stored = Role.objects.using(primary_database()).filter(slug__in={each.slug for each in roles})
    ids = dict(stored.values_list("slug", "pk"))
    return [
        Assignment(
            role_id=ids[slug],
            content_type_id=content_type_id(policy.model),
            **{key_column(policy.key): to_stored(policy.key, key)},
        )
        for policy, slug, key in {(each.policy, each.slug, each.key) for each in roles}
        if slug in ids
    ]


def _passes(check: Callable[[], None]) -> bool:
    try:
        check()
    except AccessDenied:
        return False
    return True


def _by_user(pairs: Iterable[tuple[Team, Any]]) -> dict[Any, set[Team]]:
    found = defaultdict(set)
    for team, user in pairs:
        found[user].add(team)
    return found


def _realms_by_user(wanted: Collection[Any]) -> dict[Any, set[RealmKey]]:
    return {key: user_accounts.realms_of_users([user]) for key, user in _load(get_user_model(), wanted).items()}


def _within(cap: Cap, assignments: list[Assignment], realms: realm_isolation.Realms) -> list[Assignment]:
    """Return those of the assignments that can affect someone who is a member of these tenants alone."""
    if realms is None or not assignments:
        return assignments
    moot = realm_isolation.elsewhere(cap.engine, Assignment, realms, rule_effects.read_across_realms())
    return [each for each, is_moot in zip(assignments, cap.engine.holds(moot, assignments), strict=True) if not is_moot]


def _check_gained(cap: Cap, roles: list[RoleByRule], trial: Trial, to_self: bool) -> None:
    """A role in a tenant that neither the user nor the principal is in is capped when the user is let into that."""
    if _passes(partial(cap.check_give, _assignments(roles), to_self)):
        return
    with trial():
        present = _realms_by_user({role.user for role in roles})
    for user in {role.user for role in roles}:
        realms = present[user] | cap.engine.holdings.realms.keys() if user in present else None
        cap.check_give(_within(cap, _assignments([role for role in roles if role.user == user]), realms), to_self)


def _check_joined(cap: Cap, pairs: list[tuple[Team, Any]], change: MemberChange, to_self: bool) -> None:
    """What a team holds in a tenant that is neither its own nor the user's is capped when they are let into that."""
    # If all of it may be given, nothing has to be asked about each user.
    if _passes(partial(cap.check_give_groups, _holder_keys(team for team, _ in pairs), None, to_self)):
        return
    around = {team: realm_isolation.realms_of([row]) for team, row in _rows_of(team for team, _ in pairs).items()}
    joined, entered = _by_user(pairs), _by_user(change.admitted)
    present = _realms_by_user(joined)
    for user, teams in joined.items():
        realms = {tenant_key(*each) for each in entered[user]}.union(*(around.get(team) or () for team in teams))
        realms -= {tenant_key(*each) for each in change.new}
        cap.check_give_groups(_holder_keys(teams), realms | present[user] if user in present else None, to_self)


def _check_admitted(cap: Cap, admitted: Collection[tuple[Team, Any]], users: dict[Any, Model]) -> None:
    tenants = _rows_of(team for team, _ in admitted)
    for team, user in admitted:
        if team not in tenants or (user is None and not cap.escalates_in(tenants[team])):
            raise cap_exceeded(ESCALATE)
        if user is not None:
            # A user whom the statement creates holds what anybody does.
            cap.check_add_member(users.get(user) or get_user_model()(pk=user), tenants[team])


def _check_losses(cap: Cap, change: MemberChange, trial: Trial) -> None:
    """Losing a role or a team gives access where it lifts a restriction, or where a rule negates it.

    That does not count in a tenant which the user is no longer in afterwards.
    """

    def check_take(teams: Iterable[Team], roles: Collection[RoleByRule], realms: realm_isolation.Realms) -> None:
        cap.check_take(_within(cap, _assignments(roles), realms))
        for batch in chunks(_holder_keys(teams)):
            for model in (Grant, Assignment):
                records = realm_isolation.live(model).filter(holder_key__in=batch)
                cap.check_take(list(realm_isolation.within(cap.engine, records, realms)))

    check_take((upper for upper, _ in change.unlinked), (), None)
    if _passes(partial(check_take, (team for team, _ in change.left), change.lost, None)):
        return
    left, lost = _by_user(change.left), defaultdict(list)
    for role in change.lost:
        lost[role.user].append(role)
    with trial():
        remaining = _realms_by_user({*left, *lost})
    for user in {*left, *lost}:
        check_take(left[user], lost[user], remaining.get(user))


def _check_rules(cap: Cap, user: Model, table: type[Model], trial: Trial) -> None:
    """Check what the policies' other rules, such as `where(team__users=me)`, would allow a user who joins."""
    with trial():
        # The same holdings on both sides, since grants and assignments are checked separately.
        found = user_accounts.with_and_without_grants(user)
    for held in found:
        engine = partial(_engine, user, held)
        exempt = partial(_held_or_own, cap.rows_held(user), user)
        if gain := first_gain(State(engine), State(engine, trial), exempt, [table]):
            raise cap_exceeded(gain.action, gain.field, gain.policy)


def _engine(user: Model, held: Holdings) -> Engine:
    return user_accounts.engine_for(_load(type(user), [user.pk])[prepared_key(user)], held)


def _held_or_own(held: Exemption, user: Model, question: Question) -> list[tuple[Engine, Node]]:
    """Where members see each other, the newcomer comes to see their own account, which nobody there saw before."""
    is_account = isinstance(user, question.policy.model) and question.action in ("view", "list")
    own = keys(question.policy.key, [prepared_key(user)] if is_account else [])
    return [(engine, any_of(node, own)) for engine, node in held(question)]
