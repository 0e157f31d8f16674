"""The principal: the user whose access is being decided, with their realm and their token's claims."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, NamedTuple

from django.contrib.auth import get_user_model
from django.db.models import Model

from accesscontrol import internals
from accesscontrol.conf import settings
from accesscontrol.engine.freshness import tenant_schemas
from accesscontrol.exceptions import ConfigurationError
from accesscontrol.models.tenants import TenantId, policy_and_keys
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.hierarchy import REALM
from accesscontrol.policy.lookups.paths import base_field
from accesscontrol.policy.registry import registry

#: The attribute under which an authenticator leaves a `Bearer` on the user it returns.
BEARER = "_accesscontrol_bearer"

#: The realm of a principal that is confined to two different ones. No row is in it.
NO_REALM = -1

NOTHING_GIVEN: Mapping[str, Any] = {}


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


class TenantKey(NamedTuple):
    """Names a tenant of the project's own: the label of its model, and its key as `get_prep_value` gives it."""

    label: str
    key: Any


#: Names any tenant. A number is the key of a `Realm`.
RealmKey = int | TenantKey


def realm_key(row: Any) -> RealmKey:
    """The key of a saved `Realm` or tenant row. Raises `ConfigurationError` for anything else."""
    row = internals.unwrap(row)
    policy = registry.find(type(row)) if isinstance(row, Model) and row.pk is not None else None
    if policy is None or policy.tenant is None:
        raise ConfigurationError(f"realm= takes a saved Realm, or a row whose policy has tenant = True, not {row!r}.")
    return tenant_key(
        policy.tenant, base_field(policy.tenant.key).get_prep_value(getattr(row, policy.tenant.key.attname))
    )


def tenant_key(tenant: BoundPolicy, key: Any) -> RealmKey:
    """The same, from the policy of a tenant model and a prepared key."""
    return int(key) if tenant.label == REALM else TenantKey(tenant.label, key)


def stored_realm_key(tenant: TenantId) -> RealmKey:
    """The same, from the columns in which a role or a grant names its tenant. `NO_REALM` if they name none."""
    policy, keys = policy_and_keys(tenant)
    return tenant_key(policy, keys[0]) if policy is not None and keys else NO_REALM


def confine(one: RealmKey | None, other: RealmKey | None) -> RealmKey | None:
    """Combine two confinements, where None means unconfined. Two different tenants give `NO_REALM`."""
    if one is None or other is None:
        return other if one is None else one
    return one if one == other else NO_REALM


class Principal:
    """A user, perhaps anonymous, with the tenant they are confined to, the claims of their token, and what was given.

    Other attributes are the user's, and a principal equals its user, so `row.owner == principal` works.
    """

    #: False for `any_member`, for whom `me` is missing and what is asked of each person is left aside.
    is_person = True

    def __init__(self, user: Any, realm_id: RealmKey | None = None, given: Mapping[str, Any] = NOTHING_GIVEN) -> None:
        self.user = user
        self.bearer: Bearer | None = getattr(user, BEARER, None)
        # A token that was verified for another tenant gives nothing here.
        if (
            self.bearer
            and tenant_schemas.may_change()
            and not self.bearer.location.shares_tables(tenant_schemas.current())
        ):
            self.bearer = Bearer(NO_REALM, {})
        #: The tenant that the code has confined the principal to, or None.
        self.asked_realm = realm_id
        #: The narrowest tenant that the principal is confined to, by the code or by their token, or None.
        self.realm_id = realm_id
        if self.bearer and not isinstance(realm_id, TenantKey):
            self.realm_id = confine(self.bearer.realm_id, realm_id)
            self.asked_realm = None if realm_id is None else self.realm_id
        self.claims: Mapping[str, Any] = self.bearer.claims if self.bearer else {}
        #: The values that rules read as `given.…`.
        self.given = given
        self.signed_in: bool = bool(user.is_authenticated)
        self.inactive: bool = self.signed_in and not (user.is_active and user.pk is not None)
        self.superuser: bool = self.signed_in and not self.inactive and bool(getattr(user, "is_superuser", False))

    @classmethod
    def any_member(cls, given: Mapping[str, Any]) -> Principal:
        """Stands for whoever is signed in and in some team. Nothing else is known of them."""
        principal = cls(get_user_model()(), given=given)
        principal.inactive = principal.superuser = principal.is_person = False
        return principal

    @property
    def confinements(self) -> list[RealmKey]:
        """Each tenant that the principal is confined to. A token's realm stays beside a tenant of the project's own."""
        if self.bearer and isinstance(self.realm_id, TenantKey):
            return [self.realm_id, self.bearer.realm_id]
        return [] if self.realm_id is None else [self.realm_id]

    def bypasses(self, policy: BoundPolicy | None) -> bool:
        """Whether this is a superuser whom the policy does not judge; without one, whom the project does not."""
        return self.superuser and (settings.SUPERUSER_BYPASS is True if policy is None else policy.superuser_bypass)

    def bypasses_all(self) -> bool:
        """Whether this is a superuser whom neither the project nor any policy judges."""
        return self.bypasses(None) and all(policy.superuser_bypass for policy in registry)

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
