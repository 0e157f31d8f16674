"""Builds unsaved grants, assignments and restrictions from the arguments of `grant()` and the like."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from datetime import date
from typing import Any

from django.db.models import Model
from django.utils.translation import gettext as _

from accesscontrol.exceptions import AccessDenied, InvalidInput, unknown
from accesscontrol.granting import arguments
from accesscontrol.granting.arguments import NOT_GIVEN
from accesscontrol.granting.delegation import realm_isolation
from accesscontrol.granting.historical_models import current_condition, current_row
from accesscontrol.models import Assignment, Grant, Restriction, Role
from accesscontrol.models.holders import EVERYONE, Audience
from accesscontrol.models.records import content_type_id, primary_database
from accesscontrol.models.roles import slug_in
from accesscontrol.models.tenants import TENANT_COLUMNS, TenantId, tenant_id
from accesscontrol.policy import named_permissions
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.lookups import choice_labels
from accesscontrol.policy.registry import registry
from accesscontrol.policy.rules import Granted
from accesscontrol.policy.validation import ensure_valid

Names = str | Iterable[str]


def grants(
    holder: Any,
    actions: Names,
    on: Any,
    where: Any,
    fields: Names | None,
    expires: date | None,
    giving: bool,
    note: str | None = None,
    tenant: Model | None = None,
) -> list[Grant]:
    """Return an unsaved grant for each row and field, or for each named permission.

    `giving` is False for a revocation. The rows then need not exist, and `EVERYONE` needs no `public` rule.
    """
    if arguments.is_dropped(holder):
        return []
    if tenant is not None and not isinstance(on, type):
        raise InvalidInput(_("Only a grant on a whole model can be limited to a tenant."), "tenant")
    limit = None if tenant is None else tenant_id(current_row(tenant))
    holder = _in_tenants(holder, lambda: [] if limit is None else [limit])
    common = {**arguments.holder_columns(holder, roles=True, giving=giving), "expires": arguments.expiry_of(expires)}
    common |= dict(zip(TENANT_COLUMNS, limit or (), strict=False))
    common["note"] = arguments.note_of(note)
    names = arguments.names_of(actions, "actions")
    everyone = giving and common.get("audience") == EVERYONE
    if on is NOT_GIVEN:
        if where is not None or fields is not None:
            raise InvalidInput(_("where and fields need on=, the model or rows that they are about."), "on")
        for name in names:
            if name not in named_permissions.labels:
                hint = _(" For an action, add on=.")
                raise InvalidInput(unknown("named permission", name, named_permissions.labels) + hint, "actions")
        return [Grant(permission=name, **common) for name in names]
    found = []
    for target in arguments.targets_of(on, existing=giving):
        policy = target.policy
        ensure_valid(policy)
        # What is taken away from a parent class's row need not all exist for the child.
        lenient = target.named_as_parent and not giving
        try:
            mask = arguments.mask_of(policy, [name for name in names if name in policy.bits or not lenient])
            condition = None if where is None else choice_labels.encode(policy, current_condition(where))
            columns = arguments.fields_of(policy, fields)
        except InvalidInput:
            if lenient:
                continue
            raise
        if everyone:
            require_public(policy, names)
        for field in columns:
            found += target.records(Grant(mask=mask, field=field, condition=condition, **common))
    return found


def _in_tenants(role: Any, tenants: Callable[[], Iterable[TenantId]]) -> Any:
    """For a slug: the global role that has it, or else the one role of these tenants. Anything else is unchanged."""
    if not isinstance(role, str) or isinstance(role, Audience) or not role.isprintable():
        return role
    roles = Role.objects.using(primary_database())
    found = list(roles.filter(slug=role)) or list(roles.filter(slug__in=[slug_in(each, role) for each in tenants()]))
    return found[0] if len(found) == 1 and role in (found[0].slug, found[0].short_slug) else role


def require_public(policy: BoundPolicy, actions: list[str]) -> None:
    """Raise `InvalidInput` unless `public` rules allow these actions to be granted to `EVERYONE`."""
    public = set(policy.declared.public) | ({"list"} if "view" in policy.declared.public else set())
    for other, attribute, action, rule in registry.leaves():
        if (
            attribute == "public"
            and isinstance(rule, Granted)
            and issubclass(policy.model, other.related(rule)[1].model)
        ):
            public.add(rule.action or action)
    if private := [action for action in actions if action not in public]:
        message = _("%(model)s has no public rule for %(action)r, so it cannot be granted to EVERYONE.")
        raise InvalidInput(message % {"model": policy.label, "action": private[0]}, "holder")


def require_not_from_code(records: Iterable[Model | None]) -> None:
    """Raise `AccessDenied` if one of the records is a grant that a policy's `default_roles` declares.

    `migrate` would bring such a grant back, to whoever had been given its role in the meantime.
    """
    if any(getattr(record, "from_code", False) for record in records):
        raise AccessDenied(_("This grant comes from default_roles; change it in the code."))


def assignments(
    holder: Any, role: Role | str, on: Any, expires: date | None, giving: bool, note: str | None = None
) -> list[Assignment]:
    """Return an unsaved assignment for each row, or one for everywhere. With `giving`, the rows must exist."""
    if arguments.is_dropped(holder):
        return []
    common = {**arguments.holder_columns(holder, roles=False, giving=giving), "expires": arguments.expiry_of(expires)}
    role = _in_tenants(role, lambda: realm_isolation.tenants_around(on))
    common |= {"role_id": arguments.role_of(role).pk, "note": arguments.note_of(note)}
    if on is NOT_GIVEN:
        return [Assignment(**common)]
    if isinstance(on, type):
        raise InvalidInput(_("A role is assigned on rows or a realm, not a model. For everywhere, leave out on."), "on")
    return [record for target in arguments.targets_of(on, giving) for record in target.records(Assignment(**common))]


def restrictions(role: Role | str, actions: Names, on: Any, where: Any) -> list[Restriction]:
    """Return a list of one unsaved restriction, or an empty list if a later migration deletes the model."""
    if not isinstance(on, type):
        raise InvalidInput(_("A restriction is on a model: give on=Model, not %(given).100r.") % {"given": on}, "on")
    if (policy := arguments.policy_of(on)) is None:
        return []
    ensure_valid(policy)
    record = Restriction(
        role_id=arguments.role_of(role).pk,
        content_type_id=content_type_id(policy.model),
        mask=arguments.mask_of(policy, actions),
        condition=None if where is NOT_GIVEN else choice_labels.encode(policy, current_condition(where)),
    )
    return [record]
