"""The principal: the user whose access is being decided, with their realm and their token's claims."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from accesscontrol.engine.freshness import tenant_schemas

#: The attribute under which an authenticator leaves a `Bearer` on the user it returns.
BEARER = "_accesscontrol_bearer"

#: The realm of a principal that is confined to two different ones. No row is in it.
NO_REALM = -1


@dataclass(frozen=True)
class Bearer:
    """What a verified token adds to a user, for one request."""

    realm_id: int
    claims: Mapping[str, Any] = field(repr=False)
    actor: str | None = None
    #: (role id, whether it is held everywhere rather than in the realm)
    roles: tuple[tuple[int, bool], ...] = ()
    expires: datetime | None = None
    #: The schema and database where the token was verified. Elsewhere, its realm and role keys would mean other rows.
    location: tenant_schemas.Location = field(default_factory=tenant_schemas.current, repr=False)


def confine(one: int | None, other: int | None) -> int | None:
    """Combine two realm confinements, where None means unconfined. Two different realms give `NO_REALM`."""
    if one is None or other is None:
        return other if one is None else one
    return one if one == other else NO_REALM


class Principal:
    """A user, perhaps anonymous, with the realm they are confined to and the claims of their token.

    Other attributes are the user's, and a principal equals its user, so `row.owner == principal` works.
    """

    def __init__(self, user: Any, realm_id: int | None = None) -> None:
        self.user = user
        self.bearer: Bearer | None = getattr(user, BEARER, None)
        # A token that was verified for another tenant gives nothing here.
        if (
            self.bearer
            and tenant_schemas.may_change()
            and not self.bearer.location.shares_tables(tenant_schemas.current())
        ):
            self.bearer = Bearer(NO_REALM, {})
        #: The key of the realm that the principal is confined to, or None.
        self.realm_id = confine(self.bearer.realm_id if self.bearer else None, realm_id)
        self.claims: Mapping[str, Any] = self.bearer.claims if self.bearer else {}
        self.signed_in: bool = bool(user.is_authenticated)
        self.inactive: bool = self.signed_in and not (user.is_active and user.pk is not None)
        self.superuser: bool = self.signed_in and not self.inactive and bool(getattr(user, "is_superuser", False))

    def __getattr__(self, name: str) -> Any:
        if name == "user" or name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.user, name)

    def __eq__(self, other: object) -> bool:
        return bool(self.user == (other.user if isinstance(other, Principal) else other))

    def __hash__(self) -> int:
        return hash(self.user)

    def __repr__(self) -> str:
        return f"<Principal {self.user.pk if self.signed_in else 'anonymous'}>"
