"""Works out what a user comes to have by being let into a tenant, which the one who lets them in must hold."""

from __future__ import annotations

import copy

from django.db.models import Model

from accesscontrol.engine.engine import Engine, load_holdings
from accesscontrol.engine.plan.nodes import TRUE
from accesscontrol.engine.principal import Principal, realm_key
from accesscontrol.granting.delegation import passing_access, realm_isolation
from accesscontrol.granting.delegation.plan_comparison import own_plan
from accesscontrol.granting.delegation.scope_and_expiry import HeldAccess, cap_exceeded
from accesscontrol.models import Realm
from accesscontrol.models.holders import ROLE
from accesscontrol.policy.named_permissions import ESCALATE
from accesscontrol.policy.registry import registry


def require_what_they_gain(held_access: HeldAccess, user: Model, realm: Model) -> None:
    """Raise `AccessDenied` unless all that the user would have as a member of `realm` is held there."""
    scope = [realm]
    theirs = _as_member(user, realm, held_access.realms)
    # In a project's own tenant, what rules give this very person, as an owner, counts only on the rows that exist.
    anyones = theirs if isinstance(realm, Realm) else _as_anyone(theirs)
    for name in theirs.holdings.named:
        node = theirs.coverage.named(name, registry.get(type(realm)))
        if name == ESCALATE:
            if any(_is_held(theirs, holder) for holder in theirs.holdings.named[name]):
                raise cap_exceeded(ESCALATE)
        elif node is not TRUE and theirs.holds(node, scope)[0]:
            held_access.require_named(name, scope, None)
    for policy in registry:
        for action in policy.bits:
            if policy.has_target or policy.may_belong_to_tenant:
                # What they may do to records by sharing is judged with `share` on each model.
                held_access.require_scope(policy, action, None, theirs.coverage.granted(policy, action), scope, None)
            elif policy.is_walled:
                for field in (None, *policy.own_protected):
                    general, given = (own_plan(each, policy, action, field) for each in (anyones, theirs))
                    held_access.require_scope(policy, action, field, general, scope, None)
                    if given != general:
                        held_access.require_existing(policy, action, field, given, scope)


def _as_member(user: Model, realm: Model, reached: realm_isolation.Realms) -> Engine:
    """Return an engine with what the user would hold in the realm, once they are a member.

    `reached` has the tenants around it and inside it too.
    """
    member = Principal(user, realm_key(realm))
    # An inactive user may be made active again.
    member.inactive, member.superuser = False, bool(getattr(user, "is_superuser", False))
    held = load_holdings(member)
    realms = (realm_isolation.realms_of([realm]) or frozenset()) | (held.realms.keys() & set(reached or ()))
    held.realms = dict.fromkeys(realms)
    local = realm_isolation.without_other_roles(Engine(member, held), realms)
    return passing_access.receiver_engine(member, realm_isolation.without_other_grants(local, realms).holdings)


def _as_anyone(engine: Engine) -> Engine:
    """Return an engine with the same holdings, for which `me` is missing."""
    principal = copy.copy(engine.principal)
    principal.is_person = False
    return passing_access.receiver_engine(principal, engine.holdings)


def _is_held(engine: Engine, holder: str) -> bool:
    """Whether the principal is this holder, or holds this role in any scope."""
    return holder in engine.holdings.personal or holder in {f"{ROLE}{role}" for role in engine.holdings.scopes}
