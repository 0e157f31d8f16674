"""Signal receivers that apply the delegation cap to every guarded write, and assign a policy's `creator_role`.

They cover this package's models, users, groups and permissions, whichever way those are saved.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group, Permission
from django.core.exceptions import ValidationError
from django.db.models import Model
from django.db.models.signals import m2m_changed
from django.utils.translation import gettext as _

from accesscontrol.engine import member_writes, write_checks
from accesscontrol.engine.denial_messages import denial
from accesscontrol.engine.engine import Engine
from accesscontrol.engine.holdings.statement import link_field
from accesscontrol.engine.principal import Principal
from accesscontrol.exceptions import InvalidInput
from accesscontrol.granting import new_records, record_targets, role_inclusion, tenant_limits
from accesscontrol.granting.api import assign
from accesscontrol.granting.delegation import groups, user_accounts
from accesscontrol.granting.delegation.cap import Cap, other_tenant
from accesscontrol.granting.delegation.own_tables import members, moves
from accesscontrol.granting.validation import validate
from accesscontrol.models import Actor, Assignment, ClaimMapping, Grant, Membership, Realm, Restriction, Role
from accesscontrol.models.records import Record, content_type_id
from accesscontrol.models.roles import SEPARATOR
from accesscontrol.models.tenants import load_tenant
from accesscontrol.models.validators.token_settings import refuse_unsafe_key, validate_jwks_url
from accesscontrol.policy.registry import registry

Masked = TypeVar("Masked", Grant, Restriction)

#: The fields of a realm that decide which tokens it accepts. Only a superuser may change them.
TRUST_SETTINGS = {"issuer", "audience", "jwks_url", "public_key", "create_users"}


def _changed(old: Model | None, new: Model | None) -> set[str]:
    """Return the names of the changed fields, except those that have no effect on access."""
    if not new:
        return set()
    return {field.name for field in write_checks.changed_fields(old, new)} - {"signature", "batch", "note"}


def _differ_only_in(old: Model | None, new: Model | None, names: set[str]) -> bool:
    return old is not None and new is not None and _changed(old, new) <= names


def _action_of(old: Model | None, new: Model | None) -> str:
    if old is None:
        return "add"
    return "delete" if new is None else "change"


def _lasts_longer(one: Any, other: Any) -> bool:
    return other.expires is not None and (one.expires is None or one.expires > other.expires)


def _with_mask(record: Masked, mask: int) -> Masked:
    part = copy.copy(record)
    part.mask = mask
    return part


def _validate_and_check(cap: Cap, record: Grant | Assignment | Restriction) -> None:
    validate(record)
    tenant_limits.require_inside([record])
    cap.require_own_teams([record])
    cap.check_give([record])


def _check_grant(cap: Cap, old: Grant | None, new: Grant | None) -> None:
    """Check the actions that the change adds or extends as given, and those that it drops or shortens as taken."""
    new_records.require_not_from_code([old, new])
    same = _differ_only_in(old, new, {"mask", "expires"})
    if new is not None:
        had = old.mask if old is not None and same and not _lasts_longer(new, old) else 0
        if not had or new.mask & ~had:
            _validate_and_check(cap, _with_mask(new, new.mask & ~had))
    if old is not None:
        kept = new.mask if new is not None and same and not _lasts_longer(old, new) else 0
        cap.check_take([_with_mask(old, old.mask & ~kept)])


def _check_assignment(cap: Cap, old: Assignment | None, new: Assignment | None) -> None:
    same = _differ_only_in(old, new, {"expires"})
    if new is not None and (not same or _lasts_longer(new, old)):
        _validate_and_check(cap, new)
    if old is not None and (not same or _lasts_longer(old, new)):
        cap.check_take([old])


def _check_restriction(cap: Cap, old: Restriction | None, new: Restriction | None) -> None:
    same = _differ_only_in(old, new, {"mask"})
    if new is not None:
        had = old.mask if old is not None and same else 0
        if not had or new.mask & ~had:
            _validate_and_check(cap, _with_mask(new, new.mask & ~had))
    if old is not None:
        kept = new.mask if new is not None and same else 0
        cap.check_take([_with_mask(old, old.mask & ~kept)])


def _is_named_in_code(slug: str) -> bool:
    declared = [policy.declared for policy in registry]
    named = slug in registry.rule_roles or slug in registry.required_roles
    return named or any(slug in (*each.default_roles, *each.role_rules, each.creator_role) for each in declared)


def _check_tenant_role(cap: Cap, old: Role | None, new: Role | None) -> None:
    """Its slug means nothing to the code, so only deleting it can give access."""
    if old is not None and new is None:
        cap.check_take([record_targets.on_tenant(old.pk, old.tenant_id)])
    elif old is not None and new is not None and old.tenant_id != new.tenant_id:
        raise tenant_limits.role_cannot_move()
    elif old is None and new is not None:
        tenant = None if new.tenant_id is None else load_tenant(new.tenant_id)
        if tenant is None or not (cap.escalates_everywhere() or cap.is_inside_wall([tenant])):
            raise other_tenant(cap.principal)


def _check_role(cap: Cap, old: Role | None, new: Role | None) -> None:
    if any(role is not None and role.tenant_id is not None for role in (old, new)):
        _check_tenant_role(cap, old, new)
        return
    if new is not None and SEPARATOR in new.slug and (old is None or old.slug != new.slug):
        # It could pass for a tenant's role, or keep a tenant from making one.
        cap.require_escalate()
    if cap.principal.realm_id is not None:
        # Every realm shares the roles.
        raise denial(cap.principal, _action_of(old, new))
    # Code refers to roles by slug, so whoever creates, deletes or renames one decides who gets what the code gives it.
    if old is not None and new is not None:
        is_harmless = cap.runs_the_site and not any(_is_named_in_code(role.slug) for role in (old, new))
        if old.slug != new.slug and not is_harmless:
            cap.require_escalate()
    elif any(role is not None and _is_named_in_code(role.slug) for role in (old, new)):
        cap.require_escalate()
    elif old is not None:
        cap.check_take([Assignment(role_id=old.pk)])


def _check_permission(cap: Cap, old: Permission | None, new: Permission | None) -> None:
    if old is not None and _changed(old, new) & {"codename", "content_type"}:
        # Its holders would have another permission.
        cap.require_escalate()


def _may_decide_identities(cap: Cap) -> bool:
    """Whether the principal is a superuser who would gain nothing by signing in as somebody else."""
    return cap.bypass.is_total or (cap.principal.superuser and cap.escalates_everywhere())


def _check_realm(cap: Cap, old: Realm | None, new: Realm | None) -> None:
    # Nobody signs in through a new realm yet.
    allowed = cap.principal.superuser if old is None else _may_decide_identities(cap)
    if (touched := _changed(old, new) & TRUST_SETTINGS) and not allowed:
        raise denial(cap.principal, "change", touched)
    # A serializer never calls `clean`. Unfinished settings may be stored, but not unsafe ones.
    for name, check in [("jwks_url", validate_jwks_url), ("public_key", refuse_unsafe_key)]:
        if name in touched and (value := getattr(new, name)):
            try:
                check(value)
            except ValidationError as error:
                raise InvalidInput(error.messages[0], name) from error


def _check_actor(cap: Cap, old: Actor | None, new: Actor | None) -> None:
    if cap.principal.realm_id is not None and any(actor is not None and actor.public for actor in (old, new)):
        # A public actor opens operations in every realm.
        raise denial(cap.principal, _action_of(old, new))
    if new is not None and new.public == (new.realm_id is not None):
        raise InvalidInput(_("An actor either has a realm or is public."), "realm")


def _check_subject(cap: Cap, membership: Membership) -> None:
    """Check the setting of a membership's `subject`.

    Whoever has the subject signs in as the user, and so also gets all that the user holds on models outside any realm.
    """
    if _may_decide_identities(cap) or cap.principal == membership.user:
        return
    if getattr(membership.user, "is_superuser", False):
        raise denial(cap.principal, "change", ["subject"])
    cap.require_escalate()


def _check_membership(cap: Cap, old: Membership | None, new: Membership | None) -> None:
    changed = _changed(old, new)
    moves_identity = old is not None and old.subject and changed & {"user", "realm"}
    if moves_identity and not _may_decide_identities(cap):
        # The same identity would sign in as somebody else.
        raise denial(cap.principal, "change", changed & {"user", "realm"})
    if new is not None and new.subject and "subject" in changed:
        _check_subject(cap, new)
    if new is not None and changed & {"user", "realm", "actor"}:
        if new.actor is not None and new.actor.realm_id != new.realm_id:
            raise InvalidInput(_("The actor must belong to the same realm."), "actor")
        cap.check_add_member(new.user, new.realm, new.actor)


def _check_claim_mapping(cap: Cap, old: ClaimMapping | None, new: ClaimMapping | None) -> None:
    def assignment(mapping: ClaimMapping) -> Assignment:
        scope = {} if mapping.everywhere else {"content_type_id": content_type_id(Realm), "key_int": mapping.realm_id}
        return Assignment(role_id=mapping.role_id, **scope)

    if new is not None:
        tenant_limits.require_inside([assignment(new)])
        cap.check_give([assignment(new)])
    if old is not None:
        cap.check_take([assignment(old)])


#: Each check takes the cap, the stored row (None for an insert) and the new row (None for a delete).
_CHECKS: dict[type[Model], Callable[..., None]] = {
    Grant: _check_grant,
    Assignment: _check_assignment,
    Restriction: _check_restriction,
    Role: _check_role,
    Group: groups.check_group,
    Permission: _check_permission,
    Realm: _check_realm,
    Actor: _check_actor,
    Membership: _check_membership,
    ClaimMapping: _check_claim_mapping,
}


def _apply_cap(sender: type[Model], engine: Engine, old: Model | None, new: Model | None, **kwargs: Any) -> None:
    if isinstance(new, Record):
        # Check it as it will be stored: saving can take the target from another column.
        new.derive()
    for model, check in _CHECKS.items():
        if issubclass(sender, model):
            check(Cap(engine), old, new)
    if issubclass(sender, get_user_model()._meta.concrete_model or Model):
        user_accounts.check_user(Cap(engine), old, new, kwargs.get("incidental", False))
    for link in (*(link_field(get_user_model(), each) for each in (Group, Permission)), link_field(Group, Permission)):
        if link is not None and issubclass(sender, link.remote_field.through):
            _check_link_row(engine, link, old, new)


def _check_link_row(engine: Engine, link: Any, old: Model | None, new: Model | None) -> None:
    """Check a direct write to a through model as the removal of the old link and the addition of the new one."""
    source, target = link.m2m_field_name(), link.m2m_reverse_field_name()
    is_update = old is not None and new is not None
    if is_update and not _changed(old, new) & {source, target}:
        return
    if old is not None:
        _check_links(engine, getattr(old, source), link, [getattr(old, target)], adding=False)
    if new is not None:
        values = {each.attname: getattr(new, each.attname) for each in write_checks.changed_fields(None, new)}
        _check_links(engine, getattr(new, source), link, [getattr(new, target)], adding=True, values=values)


def _check_links(engine: Engine, row: Model, field: Any, others: Sequence[Any], adding: bool, **kwargs: Any) -> None:
    """Check that many-to-many links may be added or removed. `row` declares `field`, whichever side is edited."""
    through, keys = field.remote_field.through, [other.pk for other in others]
    if through is Role.includes.through:
        Cap(engine).check_includes(row.pk, keys if adding else [], [] if adding else keys)
    elif through is Membership:
        cap, memberships = Cap(engine), [Membership(realm_id=row.pk, user_id=key) for key in keys]
        cap.require_allowed("add" if adding else "delete", memberships)
        for membership in memberships if adding else ():
            cap.check_add_member(membership.user, membership.realm)
    elif field is link_field(get_user_model(), Group) and adding:
        groups.check_join(Cap(engine), row, keys, kwargs.get("values"))
    elif field is link_field(get_user_model(), Group):
        groups.check_leave(Cap(engine), [row], keys)
    elif isinstance(row, Group | get_user_model()) and field.related_model is Permission:
        groups.check_permissions(Cap(engine), row, others, adding)


def _assign_creator(sender: type[Model], rows: Sequence[Model], principal: Principal, **kwargs: Any) -> None:
    role = registry.get(sender).declared.creator_role
    if role is not None and principal.signed_in:
        assign(principal.user, role, on=rows)


def connect() -> None:
    """Connect the receivers. Called once, when the app is ready."""
    write_checks.write_allowed.connect(_apply_cap)
    write_checks.write_allowed.connect(moves.check_place)
    write_checks.links_allowed.connect(_check_links)
    member_writes.members_changing.connect(members.check_change)
    write_checks.rows_created.connect(_assign_creator)
    m2m_changed.connect(role_inclusion.check_inclusion, sender=Role.includes.through)
