"""Says who may decide about a tenant's members, and runs such a change on their behalf."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from django.contrib.auth import get_user_model
from django.db import router, transaction
from django.db.models import Model
from django.utils.translation import gettext as _

from accesscontrol import bypass, current, internals
from accesscontrol.engine import member_writes
from accesscontrol.engine.plan.unsaved_rows import before_saving
from accesscontrol.engine.principal import realm_key
from accesscontrol.exceptions import AccessDenied, InvalidInput
from accesscontrol.granting.delegation import user_accounts
from accesscontrol.granting.delegation.cap import Cap
from accesscontrol.granting.membership.tables import MemberTable, table_for
from accesscontrol.models.change_tracking import made_by
from accesscontrol.models.records import primary_database
from accesscontrol.policy.registry import registry
from accesscontrol.trail import recording, stored_rows


def saved_user(user: Any) -> Model:
    """Return the user behind a lazy object. Raises `InvalidInput` for anything but a saved user."""
    found = internals.unwrap(user)
    if not isinstance(found, get_user_model()._meta.concrete_model or Model) or found.pk is None:
        raise InvalidInput(_("Expected a saved user, not %(given).100r.") % {"given": found}, "user")
    return found


def is_member(user: Model, tenant: Model) -> bool:
    return realm_key(tenant) in user_accounts.realms_of_users([user])


def has_own_policy(table: MemberTable) -> bool:
    """Whether the table's policy says who adds and deletes its rows. If not, whoever runs the tenant does."""
    return not table.is_account and registry.find(table.model) is not None


def runs(cap: Cap, tenant: Model) -> bool:
    """Whether the principal may share the tenant, or holds `escalate` there."""
    return cap.engine.holds(cap.engine.plan(type(tenant), "share").node, [tenant])[0] or cap.escalates_in(tenant)


@bypass.unenforced
def may_change_members(cap: Cap, tenant: Model, action: str, user: Model | None = None) -> bool:
    """Whether the principal may "add" or "delete" a membership of this tenant: the user's, or else anybody's."""
    table = table_for(registry.get(type(tenant)).tenant or registry.get(type(tenant)))
    if table is None or not has_own_policy(table):
        return (table is not None or action == "delete") and runs(cap, tenant)
    row = table.model(**{table.link.name: tenant, **({} if user is None else {table.user.name: user})})
    return cap.engine.holds(before_saving(cap.engine.plan(table.model, action).node), [row])[0]


def refusal(cap: Cap, action: str) -> AccessDenied:
    """The error for someone of whom `may_change_members` is false."""
    message = _("You may not add members here.") if action == "add" else _("You may not remove members here.")
    return AccessDenied(f"{message} {_('Ask someone who manages this tenant.')}", missing=[action])


@contextmanager
def changing(cap: Cap | None) -> Iterator[None]:
    """One transaction, recorded in the name of the cap's principal, that sees everything and is not guarded."""
    author = recording.author() if cap is None else cap.principal.user
    with (
        bypass.suspended(),
        current.unrestricted(),
        made_by(author),
        transaction.atomic(using=primary_database()),
        # The project's own tables are on the database of its users.
        transaction.atomic(using=router.db_for_write(get_user_model()), savepoint=False),
    ):
        stored_rows.begin_writing(primary_database())
        yield


def capped(cap: Cap | None) -> AbstractContextManager[None]:
    """A `with` block in which a change of the project's own members passes the cap, if there is a principal."""
    return nullcontext() if cap is None else member_writes.explicit_write(cap.engine, None)
