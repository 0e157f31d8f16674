"""`add_member()`, which lets one user into a tenant."""

from __future__ import annotations

from typing import Any

from django.contrib.auth import get_user_model
from django.core.exceptions import ValidationError
from django.db import router
from django.db.models import Model, Q
from django.utils.translation import gettext as _

from accesscontrol.engine.access import Access, access
from accesscontrol.exceptions import AccessDenied, InvalidInput, unknown
from accesscontrol.granting import api
from accesscontrol.granting.delegation import user_accounts
from accesscontrol.granting.delegation.cap import Cap
from accesscontrol.granting.membership import authority, tables
from accesscontrol.models import Membership, Role
from accesscontrol.models.tenants import stored_tenant, tenant_id
from accesscontrol.policy.registry import registry
from accesscontrol.trail.members import MEMBERSHIP, record_member

MAX_NAME = 254


def add_member(
    tenant: Model, user: Any, role: Role | str | None = None, by: Any = None, values: dict[str, Any] | None = None
) -> Any:
    """Make a user a member of a `Realm` or a tenant of your own, assign `role` on it, and return the user.

    `user` is a user, or their exact user name or e-mail address. `values` are for the membership's other columns.
    Adding a member again only assigns the role. Raises `InvalidInput`, or `AccessDenied` if `by` may not do all of it.
    """
    cap = None if by is None else api.cap_for(by)
    with authority.changing(cap):
        tenant = stored_tenant(tenant_id(tenant))
        policy = registry.get(type(tenant))
        table = tables.table_for(policy)
        # Before the user is looked up, so that only those who may add can tell which accounts exist.
        if cap is not None and not (
            authority.may_change_members(cap, tenant, "add") if table else authority.runs(cap, tenant)
        ):
            raise authority.refusal(cap, "add")
        if table is None:
            message = _("The members of a %(model)s are not kept in a table of their own, so none can be added here.")
            raise InvalidInput(message % {"model": policy.model._meta.verbose_name}, "tenant")
        found = find_user(user) if isinstance(user, str) else authority.saved_user(user)
        if not authority.is_member(found, tenant):
            _admit(table, tenant, found, values or {}, cap, by if isinstance(by, Access | None) else access(by))
        else:
            _require_same(table, tenant, found, values or {})
        if role is not None:
            api.assign(found, role, on=tenant, by=by)
    return found


def find_user(name: str) -> Model:
    """Return the one active user with this user name or e-mail address, in any case. Raises `InvalidInput`."""
    users: Any = get_user_model()
    name = users.normalize_username(name.strip())
    columns = {users.USERNAME_FIELD, users.get_email_field_name()} & {each.name for each in users._meta.fields}
    matching = Q(*((f"{column}__iexact", name) for column in sorted(columns)), _connector=Q.OR)
    stored = users._default_manager.using(router.db_for_write(users)).filter(matching)
    found = list(stored[:20]) if name and name.isprintable() and len(name) <= MAX_NAME else []
    # Compared again, since some collations also ignore accents.
    found = [
        it for it in found if it.is_active and any(str(getattr(it, each)).lower() == name.lower() for each in columns)
    ]
    if len(found) > 1 and "@" not in name:
        found = [each for each in found if each.get_username() == name] or found
    if len(found) > 1:
        # Never a guess: somebody may have taken another person's address as their user name.
        raise InvalidInput(_("Several accounts match this. Enter the person's exact user name instead."), "user")
    if not found:
        raise InvalidInput(_("No active account has exactly this user name or e-mail address."), "user")
    user: Model = found[0]
    return user


def _admit(
    table: tables.MemberTable, tenant: Model, user: Model, values: dict[str, Any], cap: Cap | None, by: Access | None
) -> None:
    if cap is not None and getattr(user, "is_superuser", False) and not cap.principal.superuser:
        raise AccessDenied(_("Only a superuser can add this account."), missing=["add"])
    if cap is not None and getattr(user, "is_staff", False) and not user_accounts.realms_of_users([user]):
        _require_no_operator(cap, user)
    row = _moved_account(table, tenant, user) if table.is_account else _new_row(table, tenant, user, values)
    if by is not None and authority.has_own_policy(table):
        by.save(row)
    else:
        with authority.capped(cap):
            row.save(update_fields=[table.link.name] if table.is_account else None)
    if not authority.is_member(user, tenant):
        message = _("A new %(model)s does not make them a member by itself, so nothing was saved.")
        raise InvalidInput(message % {"model": table.model._meta.verbose_name}, "user")
    if cap is None and table.model is not Membership:
        record_member(MEMBERSHIP, tenant, user, joined=True)


def _require_no_operator(cap: Cap, user: Model) -> None:
    """Staff who are in no tenant may run the site, and a tenant can deactivate a member who is in no other."""
    try:
        user_accounts.require_their_records(cap, user, user_accounts.engine_for(user))
    except AccessDenied as denied:
        message = _("This staff account has site-wide access that you lack. Ask whoever runs the site to add it.")
        raise AccessDenied(message, missing=denied.missing) from denied


def _require_same(table: tables.MemberTable, tenant: Model, user: Model, values: dict[str, Any]) -> None:
    """Adding a member again changes no column, so it must not look as if it had."""
    for row in table.rows_of(user).filter(**{table.link.name: tenant}) if values else ():
        if any(str(getattr(row, name, None)) != str(value) for name, value in values.items()):
            message = _("They are a member already. To change how, edit their %(model)s.")
            raise InvalidInput(message % {"model": table.model._meta.verbose_name}, "values")


def _moved_account(table: tables.MemberTable, tenant: Model, user: Model) -> Model:
    row: Model | None = table.rows_of(user).select_for_update().first()
    if row is None or getattr(row, table.link.attname) is not None:
        message = _("This account cannot be added: it can be in only one %(model)s, and is not free to join.")
        raise InvalidInput(message % {"model": tenant._meta.verbose_name}, "user")
    setattr(row, table.link.name, tenant)
    return row


def _new_row(table: tables.MemberTable, tenant: Model, user: Model, values: dict[str, Any]) -> Model:
    columns = {each.name: each for each in table.other_columns}
    for name in values.keys() - columns.keys():
        raise InvalidInput(unknown("field", name, columns, table.model._meta.label), "values")
    if table.rows_of(user).filter(**{table.link.name: tenant}).exists():
        message = _("They have an earlier %(model)s here that is not in force. Change or delete that one.")
        raise InvalidInput(message % {"model": table.model._meta.verbose_name}, "user")
    try:
        row = table.model(**{table.link.name: tenant, table.user.name: user, **values})
        checked = {name for name, each in columns.items() if name in values or tables.needs_value(each)}
        row.clean_fields(exclude={each.name for each in table.model._meta.fields} - checked)
    except ValidationError as error:
        name, [message, *_others] = next(iter(error.message_dict.items()))
        raise InvalidInput(f"{columns[name].verbose_name}: {message}", "values") from error
    return row
