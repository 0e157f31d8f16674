"""Finds what is still stored in a tenant for people who are no longer its members."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, NamedTuple

from django.contrib.auth import get_user_model
from django.db import router
from django.db.models import Model, Q, QuerySet
from django.utils.translation import gettext as _
from django.utils.translation import ngettext

from accesscontrol import bypass
from accesscontrol.engine.access import Access
from accesscontrol.engine.principal import realm_key
from accesscontrol.exceptions import InvalidInput
from accesscontrol.granting import api, teams, user_input
from accesscontrol.granting.membership import authority, tables
from accesscontrol.granting.membership.adding import add_member, find_user
from accesscontrol.granting.membership.leavers import TenantContents
from accesscontrol.managing.people import person
from accesscontrol.managing.trail import people as trail_people
from accesscontrol.models import Assignment, Grant, Realm, Role
from accesscontrol.models.row_keys import canonical_text
from accesscontrol.policy.registry import registry

MAX_LISTED = 25


class Leaver(NamedTuple):
    """Someone whose access in a tenant can be removed."""

    user: Any
    #: For someone whom the viewer does not know: the name that they had as a member, or else their key.
    name: str
    #: None for such a person.
    known: person.Person | None


def _left_behind(viewer: Access, tenant: Model) -> list[tuple[QuerySet[Any], str, str]]:
    """What users hold in the tenant besides their membership: the rows, their column for the user, and the user's.

    These are the records that the viewer may view, and for someone who may remove members, the seats in its teams.
    """
    contents, own = TenantContents(tenant), tables.table_for(registry.get(type(tenant)))
    records = (viewer.filter("view", contents.records(model, user__isnull=False)) for model in (Assignment, Grant))
    found = [(each.order_by(), "user", "pk") for each in records]
    if authority.may_change_members(api.cap_for(viewer), tenant, "delete"):
        by_model = {each.model: each for each in tables.all_tables() if not own or each.model is not own.model}
        for table in by_model.values():
            rows = contents.ties_among(table, table.model._base_manager.using(router.db_for_write(table.model)))
            key = table.user.target_field.attname if table.user.is_relation else "pk"
            found.append((rows.order_by(), table.user.attname, key))
    return found


def _count_left_behind(viewer: Access, tenant: Model, user: Model) -> int:
    stored = _left_behind(viewer, tenant)
    return sum(rows.filter(**{column: getattr(user, key)}).count() for rows, column, key in stored)


@bypass.unenforced
def of_tenant(viewer: Access, tenant: Model) -> list[Leaver]:
    """The first of those who are no members, and for whom the viewer can see something stored there."""
    holding = [(f"{key}__in", rows.values(column)) for rows, column, key in _left_behind(viewer, tenant)]
    members = Q(access_realms=tenant) if isinstance(tenant, Realm) else teams.members_of_tenants([realm_key(tenant)])
    users = user_input.rows_in_write_db(get_user_model()).filter(Q(*holding, _connector=Q.OR)).exclude(members)
    return _named(viewer, list(users.order_by("pk")[:MAX_LISTED]))


def _named(viewer: Access, users: list[Any]) -> list[Leaver]:
    named = [trail_people.author_named(user.pk, user.get_username()) for user in users]
    shown = trail_people.shown_names(viewer, named)
    return [
        Leaver(user, shown[each] or _("Account %s") % canonical_text(user.pk), None)
        for user, each in zip(users, named, strict=True)
    ]


def find(viewer: Access, tenant: Model, text: str) -> Leaver | None:
    """The person with this key, if the viewer knows them or can see something that is stored for them in the tenant."""
    if (known := person.find(viewer, text)) is not None:
        return Leaver(known.user, str(known.user), known)
    with bypass.Block(bypass.LIBRARY):
        key = user_input.key_or_none(get_user_model(), text)
        user = None if key is None else user_input.rows_in_write_db(get_user_model()).filter(pk=key).first()
        if user is None or not _count_left_behind(viewer, tenant, user):
            return None
        return _named(viewer, [user])[0]


def add_and_warn(
    viewer: Access, tenant: Model, name: str, role: Role | None, values: dict[str, Any] | None
) -> tuple[Any, list[str]]:
    """Call `add_member`. Returns the user, and a warning if something from before applies to them again."""
    count = 0
    # If there is no such user, `add_member` says so, but only to someone who may add.
    with bypass.Block(bypass.LIBRARY), suppress(InvalidInput):
        if not authority.is_member(found := find_user(name), tenant):
            count = _count_left_behind(viewer, tenant, found)
    user = add_member(tenant, name, role, by=viewer, values=values)
    message = ngettext(
        "They have %d role, grant or team here from before, which applies now.",
        "They have %d roles, grants or teams here from before, which apply now.",
        count,
    )
    return user, [message % count] if count else []
