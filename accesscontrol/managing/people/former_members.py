"""Finds what is still stored in a tenant for people who are no longer its members."""

from __future__ import annotations

from typing import Any, NamedTuple

from django.contrib.auth import get_user_model
from django.db.models import Model, Q, QuerySet
from django.utils.translation import gettext as _
from django.utils.translation import ngettext

from accesscontrol import bypass
from accesscontrol.engine.access import Access
from accesscontrol.engine.principal import realm_key
from accesscontrol.granting import teams, user_input
from accesscontrol.granting.membership.leavers import TenantContents
from accesscontrol.managing.people import person
from accesscontrol.managing.trail import people as trail_people
from accesscontrol.models import Assignment, Grant, Realm, Role
from accesscontrol.models.records import content_type_id
from accesscontrol.models.row_keys import canonical_text

MAX_LISTED = 25


class Leaver(NamedTuple):
    """Someone whose access in a tenant can be removed."""

    user: Any
    #: For someone whom the viewer does not know: the name that they had as a member, or else their key.
    name: str
    #: None for such a person.
    known: person.Person | None


def _viewable(viewer: Access, tenant: Model, **holder: Any) -> list[QuerySet[Any]]:
    contents = TenantContents(tenant)
    return [viewer.filter("view", contents.records(model, **holder)).order_by() for model in (Assignment, Grant)]


@bypass.unenforced
def of_tenant(viewer: Access, tenant: Model) -> list[Leaver]:
    """The first of those who are no members, and hold a record there that the viewer may view."""
    holding = Q(
        *(("pk__in", each.values("user")) for each in _viewable(viewer, tenant, user__isnull=False)), _connector=Q.OR
    )
    members = Q(access_realms=tenant) if isinstance(tenant, Realm) else teams.members_of_tenants([realm_key(tenant)])
    users = user_input.rows_in_write_db(get_user_model()).filter(holding).exclude(members)
    return _named(viewer, list(users.order_by("pk")[:MAX_LISTED]))


def _named(viewer: Access, users: list[Any]) -> list[Leaver]:
    named = [trail_people.author_named(user.pk, user.get_username()) for user in users]
    shown = trail_people.shown_names(viewer, named)
    return [
        Leaver(user, shown[each] or _("Account %s") % canonical_text(user.pk), None)
        for user, each in zip(users, named, strict=True)
    ]


def find(viewer: Access, tenant: Model, text: str) -> Leaver | None:
    """The person with this key, if the viewer knows them or may view one of their records in the tenant."""
    if (known := person.find(viewer, text)) is not None:
        return Leaver(known.user, str(known.user), known)
    with bypass.Block(bypass.LIBRARY):
        key = user_input.key_or_none(get_user_model(), text)
        if key is None or not any(each.exists() for each in _viewable(viewer, tenant, user=key)):
            return None
        return next(iter(_named(viewer, list(user_input.rows_in_write_db(get_user_model()).filter(pk=key)))), None)


@bypass.unenforced
def warnings_on_adding(viewer: Access, tenant: Model, user: Model, role: Role | None) -> list[str]:
    """A warning if a new member has records in the tenant besides the role that was just assigned on it."""
    assignments, grants = _viewable(viewer, tenant, user=user.pk)
    just_assigned = Q(role=role, content_type=content_type_id(type(tenant))) if role else Q()
    count = assignments.exclude(just_assigned).count() + grants.count()
    message = ngettext(
        "They have %d role or grant here from before, which applies now.",
        "They have %d roles and grants here from before, which apply now.",
        count,
    )
    return [message % count] if count else []
