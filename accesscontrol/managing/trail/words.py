"""What the kinds of audit event, and the keys of their JSON, are called for people who do not know this library."""

from __future__ import annotations

from typing import Any, NamedTuple

from django.utils.text import capfirst
from django.utils.translation import gettext_lazy as _

from accesscontrol.models import AuditEvent


class KindWords(NamedTuple):
    """What one kind is called in a filter, and the title of its events for each verb."""

    label: Any
    created: Any = None
    changed: Any = None
    deleted: Any = None


KINDS = {
    "grant": KindWords(_("Access"), _("Access given"), _("Access changed"), _("Access taken away")),
    "assignment": KindWords(_("Roles given"), _("Role given"), _("Given role changed"), _("Role taken away")),
    "membership": KindWords(_("Members"), _("Member added"), _("Membership changed"), _("Member removed")),
    "role by rule": KindWords(
        _("Roles of members"), created=_("Role gained as a member"), deleted=_("Role lost as a member")
    ),
    "removal": KindWords(_("Removal of all access"), deleted=_("All access removed")),
    "role": KindWords(_("Roles"), _("Role created"), _("Role edited"), _("Role deleted")),
    "inclusion": KindWords(_("Included roles"), created=_("Role included"), deleted=_("Role no longer included")),
    "restriction": KindWords(
        _("Restrictions"), _("Restriction added"), _("Restriction changed"), _("Restriction lifted")
    ),
    "group membership": KindWords(_("Groups"), created=_("Added to a group"), deleted=_("Removed from a group")),
    "permission": KindWords(_("Permissions"), created=_("Permission given"), deleted=_("Permission taken away")),
    "realm": KindWords(_("Realms"), _("Realm created"), _("Realm changed"), _("Realm deleted")),
    "actor": KindWords(_("Actors"), _("Actor created"), _("Actor changed"), _("Actor deleted")),
    "claim mapping": KindWords(
        _("Claim mappings"), _("Claim mapping created"), _("Claim mapping changed"), _("Claim mapping deleted")
    ),
    "action": KindWords(_("Renamed actions"), changed=_("Action renamed")),
}

#: The keys of `before` and `after` that are shown, in order. The others only repeat the target.
DETAILS: dict[str, Any] = {
    "holder": _("Recipient"),
    "name": _("Name"),
    "slug": _("Short name"),
    "claim": _("Claim"),
    "value": _("Value"),
    "role": _("Role"),
    "includes": _("Includes"),
    "group": _("Group"),
    "actions": _("Actions"),
    "action": _("Action"),
    "permission": _("Permission"),
    "field": _("Field"),
    "condition": _("Only if"),
    "expires": _("Until"),
    "tenant": _("Only in"),
    "everywhere": _("Everywhere"),
    "description": _("Description"),
    "actor": _("Actor"),
    "subject_digest": _("Sign-in identity"),
    "public": _("Public"),
    "client_id": _("Client ID"),
    "issuer": _("Issuer"),
    "audience": _("Audience"),
    "jwks_url": _("JWKS URL"),
    "public_key_digest": _("Public key"),
    "create_users": _("Creates users"),
    "from_code": _("Built in"),
    "note": _("Note"),
}


def title(event: AuditEvent) -> str:
    """What happened, such as "Access given"."""
    return str(getattr(KINDS.get(event.kind), event.verb, None) or capfirst(str(event)))
