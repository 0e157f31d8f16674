"""Applies the delegation cap to user accounts: their flags, their credentials and the fields that rules read.

Every guarded write of a user passes `check_user`, whether it comes from the admin, DRF or elsewhere.
"""

from __future__ import annotations

import copy
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group, Permission
from django.db.models import Model
from django.utils.functional import cached_property
from django.utils.translation import gettext as _

from accesscontrol import internals
from accesscontrol.batching import chunks
from accesscontrol.engine import write_checks
from accesscontrol.engine.engine import Engine, load_holdings
from accesscontrol.engine.holdings import loading
from accesscontrol.engine.holdings.statement import link_field
from accesscontrol.engine.members import one_user
from accesscontrol.engine.plan.me_values import resolve
from accesscontrol.engine.plan.nodes import FALSE, Node, any_of, keys
from accesscontrol.engine.principal import Principal, RealmKey, TenantKey, realm_key
from accesscontrol.exceptions import AccessDenied
from accesscontrol.granting.delegation import passing_access, realm_isolation, rule_inputs
from accesscontrol.granting.delegation.access_gained import Exemption, Question, State, first_gain
from accesscontrol.granting.delegation.cap import Cap
from accesscontrol.granting.delegation.scope_and_expiry import cap_exceeded
from accesscontrol.models import Assignment, Grant, Membership, Realm
from accesscontrol.models.records import model_of, primary_database
from accesscontrol.policy.lookups.paths import base_field
from accesscontrol.policy.registry import registry

SUPERUSER, STAFF, ACTIVE = "is_superuser", "is_staff", "is_active"


def check_user(cap: Cap, old: Any, new: Any, incidental: bool = False) -> None:
    """Raise `AccessDenied` unless the principal may create (`old` is None), change or delete (`new` is None) a user.

    For an `incidental` change, which the application makes on its own authority, only flags and credentials count.
    """
    if cap.is_superuser:
        return
    changed = set() if new is None else {field.name for field in write_checks.changed_fields(old, new)} - {"last_login"}
    credentials = changed & _credentials(old or new)
    if new is None:
        edits = True
    elif incidental:
        edits = bool(credentials) or flags_of(old) != flags_of(new)
    else:
        edits = bool(changed)
    if edits and _flag(old, SUPERUSER) and not (cap.is_own(old) or cap.is_unconfined_superuser):
        raise _superusers_only()
    if new is None:
        _require_authority_over(cap, old)
        return
    check_flags(cap, old, flags_of(old), flags_of(new))
    if old is not None and credentials:
        with _blaming_fields(*sorted(credentials)):
            require_whole_access(cap, old)
    if old is not None and not incidental:
        _check_what_rules_read(cap, old, new, changed)


def check_flags(cap: Cap, user: Model | None, before: set[str], after: set[str]) -> None:
    """Raise `AccessDenied` unless the user's flags may go from `before` to `after`. `user` is None for a new one."""
    gained, lost = after - before, before - after
    with _blaming_fields(SUPERUSER):
        if SUPERUSER in gained | lost and not cap.is_unconfined_superuser:
            raise _superusers_only()
    with _blaming_fields(STAFF):
        if STAFF in gained:
            _require_staff(cap)
    with _blaming_fields(*sorted(gained or lost)):
        if user is not None and (gained or lost):
            (require_whole_access if gained else _require_authority_over)(cap, user)


def flags_of(user: Model | None) -> set[str]:
    """Return those of `is_superuser`, `is_staff` and `is_active` that are true of the user."""
    return {name for name in (SUPERUSER, STAFF, ACTIVE) if _flag(user, name)}


def has_derived_flags() -> bool:
    """Whether the user model computes `is_superuser` or `is_staff`, perhaps from its groups."""
    return any(
        isinstance(getattr(get_user_model(), name, None), property | cached_property) for name in (SUPERUSER, STAFF)
    )


def _flag(user: Any, name: str) -> bool:
    """Read a flag as an attribute, since a custom user model may derive it from another column."""
    try:
        return bool(getattr(user, name, False))
    except ValueError:
        # Such as a property that reads the groups of a user who is not saved yet.
        if user.pk is not None:
            raise
        return False


def _credentials(user: Any) -> set[str]:
    """Return the names of the fields with which one signs in, or has a password reset."""
    return {"password", "email", user.USERNAME_FIELD, user.get_email_field_name()}


@contextmanager
def _blaming_fields(*fields: str) -> Iterator[None]:
    """Attribute any `AccessDenied` that the block raises to these fields."""
    try:
        yield
    except AccessDenied as denied:
        denied.fields = list(fields)
        raise


def _superusers_only() -> AccessDenied:
    """Return the error for touching a superuser, which even the `escalate` permission does not allow."""
    return AccessDenied(_("Only a superuser can make, edit or delete a superuser."), missing=[SUPERUSER])


def _require_staff(cap: Cap) -> None:
    """Require the right to give `is_staff`, which, like Django's own permissions, applies in every realm."""
    if cap.escalates_everywhere() or cap.runs_the_site:
        return
    if cap.principal.realm_id is not None or not _flag(cap.principal.user, STAFF):
        raise cap_exceeded(STAFF)


def shared_with_other_realms() -> AccessDenied:
    """Return the error for a change that would affect a realm which the principal does not manage."""
    message = _("This would also affect a realm that you do not manage. To end someone's access, end their membership.")
    return AccessDenied(message, missing=["membership"])


def memberships_of(users: Sequence[Model]) -> list[Membership]:
    """Load the realm memberships of these users."""
    stored = Membership.objects.using(primary_database())
    return [each for batch in chunks([user.pk for user in users if user.pk]) for each in stored.filter(user__in=batch)]


def _own_tenants_of(user: Model) -> set[RealmKey]:
    """Return the tenants of the project's own whose `members` include the user."""
    if user.pk is None or not any(policy.declared.tenant for policy in registry.teams):
        return set()
    teams = one_user.load(engine_for(user, loading.Holdings()).planner).teams
    return {TenantKey(policy.label, key) for policy, keys in teams.items() if policy.declared.tenant for key in keys}


def realms_of_users(users: Sequence[Model]) -> set[RealmKey]:
    """Return the realms and other tenants that any of these users is a member of."""
    found: set[RealmKey] = {each.realm_id for each in memberships_of(users)}
    return found.union(*map(_own_tenants_of, users))


def unmanaged_realms(cap: Cap, users: Sequence[Model]) -> set[RealmKey]:
    """Return those of these users' realms in which the principal has no authority over them.

    If a user has one realm and the principal is in it, the policy for users decides for that realm. If they have
    several, it cannot decide for all, so the principal needs the right to delete each membership, or to share a tenant
    of the project's own. A principal who is in no realm at all acts for the site, not for a tenant.
    """
    in_no_realm = cap.principal.realm_id is None and not cap.engine.holdings.realms
    if cap.escalates_everywhere() or cap.runs_the_site or in_no_realm:
        return set()
    others = [user for user in users if not _is_in_person(cap, user)]
    memberships, mine = memberships_of(others), cap.engine.coverage.realms()
    by_user = {user.pk: _own_tenants_of(user) for user in others}
    for each in memberships:
        by_user.setdefault(each.user_id, set()).add(each.realm_id)
    in_doubt = {user: realms for user, realms in by_user.items() if len(realms) > 1 or not realms <= mine}
    to_check = [each for each in memberships if each.user_id in in_doubt]
    verdicts = cap.engine.holds(cap.engine.plan(Membership, "delete").node, to_check)
    found: set[RealmKey] = {each.realm_id for each, managed in zip(to_check, verdicts, strict=True) if not managed}
    tenants = {each for realms in in_doubt.values() for each in realms if isinstance(each, TenantKey)}
    for policy in realm_isolation.tenant_policies() if tenants else ():
        rows = realm_isolation.tenant_rows(tenants, policy)
        shared = zip(rows, cap.engine.holds(cap.engine.plan(policy.model, "share").node, rows), strict=True)
        found |= {realm_key(row) for row, managed in shared if not managed and not cap.escalates_in(row)}
    return found


def _is_in_person(cap: Cap, user: Model) -> bool:
    """Whether the principal is this user, and not by a token, which is only one realm's word for that."""
    return cap.is_own(user) and cap.principal.bearer is None


def _require_authority_over(cap: Cap, user: Model) -> None:
    """Require the right to delete the account or take a flag from it.

    An account that is in no realm may be the site's operator, so a tenant needs all of its access to do that.
    """
    if cap.engine.coverage.realms() and not cap.runs_the_site and not realms_of_users([user]):
        require_whole_access(cap, user)
    require_every_realm(cap, user)


def require_every_realm(cap: Cap, user: Model) -> None:
    """Require authority over the user in each of their realms, since a change to the account affects them all."""
    if unmanaged_realms(cap, [user]):
        raise shared_with_other_realms()


def require_whole_access(cap: Cap, user: Any) -> None:
    """Require that the principal could give all the access that the user has.

    Whoever can sign in as a user, or let them back in, gets or gives all of it.
    """
    if cap.is_superuser or _is_in_person(cap, user):
        return
    if _flag(user, SUPERUSER) and not cap.is_unconfined_superuser:
        raise _superusers_only()
    require_every_realm(cap, user)
    if cap.is_own(user) or cap.escalates_everywhere():
        return
    if _flag(user, STAFF):
        _require_staff(cap)
    theirs = engine_for(user)
    realms = theirs.holdings.realms
    for realm, actor in () if cap.runs_the_site else realms.items():
        if realm not in cap.engine.coverage.realms():
            raise AccessDenied(_("This user is in a realm that you are not in."), missing=["membership"])
        is_other_actor = actor not in (None, cap.engine.holdings.realms.get(realm))
        if is_other_actor and isinstance(realm, int) and not cap.escalates_in(Realm(pk=realm)):
            raise cap_exceeded(str(actor))
    require_their_records(cap, user, theirs)
    if gain := first_gain(None, State(lambda: theirs), partial(_held_or_own_row, cap.rows_held(user), user)):
        raise cap_exceeded(gain.action, gain.field, gain.policy)


def require_their_records(cap: Cap, user: Any, theirs: Engine) -> None:
    """Require that the principal could give the user's grants, roles, groups, teams and Django permissions."""
    realms = theirs.holdings.realms
    for model in (Grant, Assignment):
        cap.check_give(list(realm_isolation.within(cap.engine, realm_isolation.live(model).filter(user=user), realms)))
    cap.check_give(realm_isolation.roles_by_rule(theirs, realms))
    groups = [group.pk for group in _related_rows(user, Group)]
    cap.check_give_groups([*groups, *theirs.holdings.from_rules.holder_keys()], realms)
    cap.check_give_permissions(_related_rows(user, Permission))


def _held_or_own_row(held: Exemption, user: Model, asked: Question) -> list[tuple[Engine, Node]]:
    """Add the user's own row to the rows that `held` exempts, for changing and deleting.

    That users may edit or close their own account must not put it beyond the reach of whoever else may edit it.
    """
    own = isinstance(user, asked.policy.model) and asked.field is None and asked.action in ("change", "delete")
    row = keys(asked.policy.key, [base_field(asked.policy.key).get_prep_value(user.pk)]) if own else FALSE
    return [(engine, any_of(node, row)) for engine, node in held(asked)]


def _related_rows(user: Model, target: type[Model]) -> Collection[Any]:
    link = link_field(type(user), target)
    return () if link is None else list(getattr(user, link.name).using(primary_database()))


def engine_for(user: Model, held: loading.Holdings | None = None) -> Engine:
    """Return an engine for the user. An inactive user counts as active, since they may be reactivated."""
    if not vars(user).get(ACTIVE, True):
        user = copy.copy(user)
        vars(user)[ACTIVE] = True
    principal = Principal(user)
    principal.inactive, principal.superuser = False, _flag(user, SUPERUSER)
    return passing_access.receiver_engine(principal, held or load_holdings(principal))


def with_and_without_grants(user: Model) -> list[loading.Holdings]:
    """Return the user's holdings, and a version with only their memberships and required permissions.

    The second is needed because what a rule allows counts as given even where a grant also allows it today.
    """
    held, bare = engine_for(user).holdings, loading.Holdings()
    bare.realms, bare.realms_exist, bare.known_slugs = held.realms, held.realms_exist, held.known_slugs
    for codename, kinds in held.permissions.items():
        policies = {kind: registry.find(model) for kind in kinds if (model := model_of(kind)) is not None}
        bare.permissions[codename] = {
            kind for kind, it in policies.items() if it and it.django_permissions == "require"
        }
    return [held, bare]


def _check_what_rules_read(cap: Cap, old: Any, new: Any, changed: Collection[str]) -> None:
    """Check changes to fields that rules read, as `me.department` and `user_is` do: setting one gives what they allow.

    A protected field is left out: whoever was given the right to change it may decide that.
    """
    policy = registry.find(type(old))
    fields = [old._meta.get_field(name) for name in changed]
    fields = [field for field in fields if policy is None or not policy.protects_itself(field)]
    if not fields or cap.escalates_everywhere():
        return
    edited = copy.copy(old)
    internals.forget_relations(edited)
    vars(edited).update({field.attname: getattr(new, field.attname) for field in fields})
    (held, bare), was, now = with_and_without_grants(old), Principal(old), Principal(edited)
    columns, is_all = rule_inputs.user_columns()
    is_read = not columns.isdisjoint(fields) or any(
        resolve(was, each, "pk") != resolve(now, each, "pk") for each in rule_inputs.references(held)
    )
    if is_all and not is_read:
        return
    with _blaming_fields(*sorted(field.name for field in fields)):
        if is_read:
            require_every_realm(cap, old)
        for each in (held, bare):
            before, after = (State(partial(engine_for, user, each)) for user in (old, edited))
            if gain := first_gain(before, after, cap.rows_held(old)):
                raise cap_exceeded(gain.action, gain.field, gain.policy)
