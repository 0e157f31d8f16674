"""The cap on user accounts. Every guarded write of a user passes `check_user`, whichever adapter it came from."""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group, Permission
from django.utils.functional import cached_property
from django.utils.translation import gettext as _

from accesscontrol import internals
from accesscontrol.batching import chunks
from accesscontrol.engine import write_checks
from accesscontrol.engine.engine import Engine
from accesscontrol.engine.holdings import loading
from accesscontrol.engine.holdings.statement import link_field
from accesscontrol.engine.plan.me_values import resolve
from accesscontrol.engine.plan.nodes import FALSE, Node, any_of, keys
from accesscontrol.engine.principal import Principal
from accesscontrol.exceptions import AccessDenied
from accesscontrol.granting.delegation import realm_isolation, rule_effects
from accesscontrol.granting.delegation.before_and_after import Excuse, Question, State, first_gain
from accesscontrol.granting.delegation.cap import Cap
from accesscontrol.granting.delegation.held_access import exceeded
from accesscontrol.models import Assignment, Grant, Membership, Realm
from accesscontrol.models.records import primary
from accesscontrol.policy.lookups.paths import base_field
from accesscontrol.policy.registry import registry

SUPERUSER, STAFF, ACTIVE = "is_superuser", "is_staff", "is_active"


def check_user(cap: Cap, old: Any, new: Any, incidental: bool = False) -> None:
    """A user may be created, changed or deleted like this. `old` or `new` is None for the first and the last.

    Of an `incidental` change, which the application makes on its own authority, only flags and credentials count.
    """
    if cap.is_superuser:
        return
    changed = set() if new is None else {field.name for field in write_checks.changed_fields(old, new)} - {"last_login"}
    credentials = changed & _credentials(old or new)
    edits = new is None or (credentials or flags_of(old) != flags_of(new) if incidental else changed)
    if edits and _flag(old, SUPERUSER) and not cap.is_own(old):
        raise _superusers_only()
    if new is None:
        _require_say_over(cap, old)
        return
    check_flags(cap, old, flags_of(old), flags_of(new))
    if old is not None and credentials:
        with _about(*sorted(credentials)):
            require_whole_access(cap, old)
    if old is not None and not incidental:
        _check_what_rules_read(cap, old, new, changed)


def check_flags(cap: Cap, user: Any, before: set[str], after: set[str]) -> None:
    """A stored user, or with None a new one, may go from having these flags to having those."""
    gained, lost = after - before, before - after
    with _about(SUPERUSER):
        if SUPERUSER in gained | lost and not cap.is_superuser:
            raise _superusers_only()
    with _about(STAFF):
        if STAFF in gained:
            _require_staff(cap)
    with _about(*sorted(gained or lost)):
        if user is not None and (gained or lost):
            (require_whole_access if gained else _require_say_over)(cap, user)


def flags_of(user: Any) -> set[str]:
    return {name for name in (SUPERUSER, STAFF, ACTIVE) if _flag(user, name)}


def has_derived_flags() -> bool:
    """Whether the user model computes a flag, perhaps from its groups."""
    return any(
        isinstance(getattr(get_user_model(), name, None), property | cached_property) for name in (SUPERUSER, STAFF)
    )


def _flag(user: Any, name: str) -> bool:
    """By attribute, since a custom user model may derive it from another column."""
    try:
        return bool(getattr(user, name, False))
    except ValueError:
        # Such as a property that reads the groups of a user who is not saved yet.
        if user.pk is not None:
            raise
        return False


def _credentials(user: Any) -> set[str]:
    """The fields with which one signs in, or has a password reset."""
    return {"password", "email", user.USERNAME_FIELD, user.get_email_field_name()}


@contextmanager
def _about(*fields: str) -> Iterator[None]:
    try:
        yield
    except AccessDenied as denied:
        denied.fields = list(fields)
        raise


def _superusers_only() -> AccessDenied:
    """`escalate` does not reach that far."""
    return AccessDenied(_("Only a superuser can make, edit or delete a superuser."), missing=[SUPERUSER])


def _require_staff(cap: Cap) -> None:
    """Like Django's own permissions, the flag knows no realms."""
    if not cap.escalates_everywhere() and (cap.principal.realm_id is not None or not _flag(cap.principal.user, STAFF)):
        raise exceeded(STAFF)


def shared_with_other_realms() -> AccessDenied:
    message = _("This would also affect a realm that you do not manage. To end someone's access, end their membership.")
    return AccessDenied(message, missing=["membership"])


def memberships_of(users: Sequence[Any]) -> list[Membership]:
    stored = Membership.objects.using(primary())
    return [each for batch in chunks([user.pk for user in users if user.pk]) for each in stored.filter(user__in=batch)]


def unmanaged_realms(cap: Cap, users: Sequence[Any]) -> set[int]:
    """The realms of these users in which the principal has no say over them.

    Where a user has one realm and the principal is in it, the policy for users speaks for that realm. Where they
    have several, it cannot speak for all, so it takes the right to end each membership. A principal who is in no
    realm at all acts for the site, not for a tenant.
    """
    if cap.escalates_everywhere() or (cap.principal.realm_id is None and not cap.engine.holdings.realms):
        return set()
    others = [user for user in users if not _is_in_person(cap, user)]
    by_user, mine = defaultdict(list), cap.engine.coverage.realms()
    for each in memberships_of(others):
        by_user[each.user_id].append(each)
    doubted = [each for found in by_user.values() for each in found if len(found) > 1 or each.realm_id not in mine]
    verdicts = cap.engine.holds(cap.engine.plan(Membership, "delete").node, doubted)
    return {each.realm_id for each, managed in zip(doubted, verdicts, strict=True) if not managed}


def _is_in_person(cap: Cap, user: Any) -> bool:
    """Whether the principal is this user. A token is only one realm's word for that."""
    return cap.is_own(user) and cap.principal.bearer is None


def _require_say_over(cap: Cap, user: Any) -> None:
    """The account may be ended. One that is in no realm may be the site's operator, and so is no tenant's to end."""
    if cap.engine.coverage.realms() and not memberships_of([user]):
        require_whole_access(cap, user)
    require_every_realm(cap, user)


def require_every_realm(cap: Cap, user: Any) -> None:
    """What happens to an account happens in each of its realms."""
    if unmanaged_realms(cap, [user]):
        raise shared_with_other_realms()


def require_whole_access(cap: Cap, user: Any) -> None:
    """Whoever can sign in as a user, or let them back in, is given all that the user has."""
    if cap.is_superuser or _is_in_person(cap, user):
        return
    if _flag(user, SUPERUSER):
        raise _superusers_only()
    require_every_realm(cap, user)
    if cap.is_own(user) or cap.escalates_everywhere():
        return
    if _flag(user, STAFF):
        _require_staff(cap)
    theirs = engine_for(user)
    realms = theirs.holdings.realms
    for realm, actor in realms.items():
        if realm not in cap.engine.coverage.realms():
            raise AccessDenied(_("This user is in a realm that you are not in."), missing=["membership"])
        if actor not in (None, cap.engine.holdings.realms.get(realm)) and not cap.escalates_in(Realm(pk=realm)):
            raise exceeded(str(actor))
    for model in (Grant, Assignment):
        cap.give(list(realm_isolation.within(cap.engine, realm_isolation.live(model).filter(user=user), realms)))
    cap.give_groups([group.pk for group in _linked(user, Group)], realms)
    cap.give_permissions(_linked(user, Permission))
    if gain := first_gain(None, State(lambda: theirs), partial(_held_or_own_row, cap.rows_held(user), user)):
        raise exceeded(gain.action, gain.field, gain.policy)


def _held_or_own_row(held: Excuse, user: Any, asked: Question) -> list[tuple[Engine, Node]]:
    """That users may edit or close their own account does not put it beyond whoever may edit it."""
    own = isinstance(user, asked.policy.model) and asked.field is None and asked.action in ("change", "delete")
    row = keys(asked.policy.key, [base_field(asked.policy.key).get_prep_value(user.pk)]) if own else FALSE
    return [(engine, any_of(node, row)) for engine, node in held(asked)]


def _linked(user: Any, target: type) -> Collection[Any]:
    link = link_field(type(user), target)
    return () if link is None else list(getattr(user, link.name).using(primary()))


def engine_for(user: Any, held: loading.Holdings | None = None) -> Engine:
    """An inactive user counts as active, since they may be made so again."""
    principal = Principal(user)
    principal.inactive = False
    return Engine(principal, held or loading.load(principal))


def with_and_without_grants(user: Any) -> list[loading.Holdings]:
    """The user's holdings, and their realms alone. What a rule opens is given even where a grant opens it today."""
    held, bare = engine_for(user).holdings, loading.Holdings()
    bare.realms, bare.realms_exist, bare.known_slugs = held.realms, held.realms_exist, held.known_slugs
    return [held, bare]


def _check_what_rules_read(cap: Cap, old: Any, new: Any, changed: Collection[str]) -> None:
    """Setting a column that a rule reads as `me.department` gives what the rule then opens.

    A protected field is left out: whoever was given the right to change it may decide that.
    """
    policy = registry.find(type(old))
    fields = [old._meta.get_field(name) for name in changed]
    fields = [field for field in fields if policy is None or not policy.protects(field)]
    if not fields or cap.escalates_everywhere():
        return
    edited = copy.copy(old)
    internals.forget_relations(edited)
    vars(edited).update({field.attname: getattr(new, field.attname) for field in fields})
    held, was, now = with_and_without_grants(old), Principal(old), Principal(edited)
    if all(resolve(was, each, "pk") == resolve(now, each, "pk") for each in rule_effects.references(held[0])):
        return
    with _about(*sorted(field.name for field in fields)):
        require_every_realm(cap, old)
        for each in held:
            before, after = (State(partial(engine_for, user, each)) for user in (old, edited))
            if gain := first_gain(before, after, cap.rows_held(old)):
                raise exceeded(gain.action, gain.field, gain.policy)
