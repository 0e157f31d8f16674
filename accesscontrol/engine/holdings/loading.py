"""Loads a principal's holdings, which is all that is stored about their access, in one query of bounded size."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

from django.apps import apps
from django.conf import settings as django_settings
from django.contrib.auth import get_user_model
from django.db import connections
from django.db.models import Model
from django.dispatch import receiver
from django.utils import timezone

from accesscontrol import bypass, internals
from accesscontrol.conf import settings
from accesscontrol.engine.freshness.tenant_schemas import Location
from accesscontrol.engine.holdings import prepared_statement
from accesscontrol.engine.holdings.statement import RowKind, Shape, statement, team_list
from accesscontrol.engine.principal import Bearer, Principal, RealmKey, tenant_key
from accesscontrol.models import Realm
from accesscontrol.models.grants import WIDE
from accesscontrol.models.holders import user_key
from accesscontrol.models.records import content_type_id, primary_database, team_keys
from accesscontrol.models.roles import tenant_columns_exist
from accesscontrol.models.row_keys import canonical_text, is_native
from accesscontrol.models.tenants import TenantId
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.registry import policies_changed, registry

if TYPE_CHECKING:
    from accesscontrol.engine.plan.nodes import Node

#: Used as the holder of the roles that a token's claims give.
CLAIMS = "claims"
#: Used as the holder of the roles that `role_rules` give.
RULE = "rule"


class HeldGrant(NamedTuple):
    """Stands for all the grants that differ only in their row. `wide` means that they are on the whole model."""

    holder: str
    mask: int
    field: str
    condition: str | None
    wide: bool
    #: The tenant whose rows a grant on the whole model is limited to.
    tenant: TenantId | None = None


class HeldRole(NamedTuple):
    """Stands for all the assignments that differ only in their row. No content type means held everywhere."""

    holder: str
    role: int
    content_type: int | None


class HeldRestriction(NamedTuple):
    """A restriction on a role that the principal holds. `mask` has a bit for each action that it limits."""

    role: int
    mask: int
    condition: str


class FromRules:
    """What the policies' `members` and `role_rules` say of one user. Keys are as `get_prep_value` gives them."""

    def __init__(self) -> None:
        #: The teams that they are in, tenants included, by the policy that declares `members`.
        self.teams: dict[BoundPolicy, set[Any]] = defaultdict(set)
        #: By policy and slug, for each role rule that holds somewhere: its node for this user, and the rows. With
        #: more than `INLINE_LIMIT`, these are only a sample, unless the node is None.
        self.roles: dict[tuple[BoundPolicy, str], tuple[Node | None, set[Any]]] = {}
        #: Each says whether a value of the user that a rule has read is unchanged.
        self.tests: list[Callable[[], bool]] = []
        #: When the passing of time may next change any of this.
        self.expires: datetime | None = None

    def note_change(self, moment: datetime) -> None:
        self.expires = min(moment, self.expires or moment)

    def holder_keys(self) -> list[str]:
        return [holder for policy, keys in self.teams.items() for holder in team_keys(policy, keys).values()]


class Holdings:
    """The grants, roles, restrictions, realms and Django permissions that apply to one principal.

    Row keys are as the database returned them; `row_keys.from_stored` gives them their type.
    """

    def __init__(self, moment: datetime | None = None) -> None:
        #: Set when these are the holdings of a time other than now.
        self.moment = moment
        #: The schema and database that they were read from, if they are cached for later checks.
        self.location: Location | None = None
        #: The holder keys of the user, their groups and audiences, and of those of their teams that hold something.
        self.personal: list[str] = []
        #: By content type: type-wide grants, and row grants with a condition, whose keys stay in the database.
        self.grants: dict[int, list[HeldGrant]] = defaultdict(list)
        #: By content type: the keys of plain row grants. Only a sample unless `rows_complete`.
        self.rows: dict[int, dict[HeldGrant, list[Any]]] = defaultdict(lambda: defaultdict(list))
        self.rows_complete = True
        #: How many keys `rows` has in all.
        self.sampled = 0
        #: By named permission: the holders that are granted it.
        self.named: dict[str, list[str]] = defaultdict(list)
        #: How many assignments each `HeldRole` stands for, and as many of their keys as were loaded.
        self.assigned: dict[HeldRole, int] = {}
        self.assigned_keys: dict[HeldRole, list[Any]] = defaultdict(list)
        #: For a role that a rule gives on more rows than were loaded: the model, and the node for those rows.
        self.many_by_rule: dict[HeldRole, tuple[type[Model], Node]] = {}
        self.from_rules = FromRules()
        #: Set where many users are asked about: the keys of those who match each node of a `user_is` rule.
        self.users_matching: dict[Node, set[Any]] | None = None
        self.slugs: dict[int, str] = {}
        #: The tenant of each role that belongs to one.
        self.role_tenants: dict[int, TenantId] = {}
        #: Whether any tenant has a role of its own.
        self.tenant_roles_exist = True
        #: Slugs of roles that are known to exist, whether or not they are held.
        self.known_slugs: set[str] = set()
        self.includes: dict[int, list[int]] = defaultdict(list)
        self.restrictions: dict[int, list[HeldRestriction]] = defaultdict(list)
        #: The tenants that the user is a member of, each with the slug of their actor there.
        self.realms: dict[RealmKey, str | None] = {}
        #: Whether the project has any realm at all, or a tenant model of its own.
        self.realms_exist = True
        #: Django's own permissions: codename to content types.
        self.permissions: dict[str, set[int]] = defaultdict(set)
        #: When the first of these grants and assignments expires.
        self.expires: datetime | None = None

    @cached_property
    def scopes(self) -> dict[int, list[HeldRole]]:
        """Each role that is held, with the assignments that bring it, directly or by inclusion."""
        scopes = defaultdict(list)
        for held in self.assigned:
            reached, queue, fitting = {held.role}, [held.role], (None, self.role_tenants.get(held.role))
            while queue:
                role = queue.pop()
                scopes[role].append(held)
                included = (each for each in self.includes.get(role, ()) if self.role_tenants.get(each) in fitting)
                queue += [each for each in included if each not in reached]
                reached.update(queue)
        return dict(scopes)

    def read(self, rows: Iterable[Sequence[Any]]) -> None:
        """Add result rows of the holdings statement."""
        self.realms_exist = any(policy.declared.tenant for policy in registry.teams)
        self.tenant_roles_exist = False
        for row_kind, holder, kind, key_int, key_uuid, key_text, ident, number, name, condition, expires in rows:
            key = key_int if key_int is not None else key_uuid
            if key is None:
                key = key_text
            match row_kind:
                case RowKind.ROW_GRANT:
                    self.rows[kind][HeldGrant(holder, number, name, None, False)].append(key)
                case RowKind.GRANT if kind is None:
                    self.named[key_text].append(holder)
                case RowKind.GRANT:
                    tenant = (key_int, key_text) if key_int else None
                    self.grants[kind].append(HeldGrant(holder, number, name, condition, ident == WIDE, tenant))
                case RowKind.ASSIGNMENT:
                    self.assigned[HeldRole(holder, ident, kind)] = number
                    self._note_expiry(expires)
                case RowKind.ASSIGNED_ROW:
                    self.assigned_keys[HeldRole(holder, ident, kind)].append(key)
                case RowKind.HOLDER:
                    self.personal.append(holder)
                case RowKind.ROLE:
                    self.slugs[ident] = name
                    self.role_tenants |= {ident: (key_int, key_text)} if key_int else {}
                case RowKind.INCLUSION:
                    self.includes[ident].append(number)
                case RowKind.RESTRICTION:
                    self.restrictions[kind].append(HeldRestriction(ident, number, condition))
                case RowKind.MEMBERSHIP:
                    self.realms[ident] = name
                case RowKind.PERMISSION:
                    self.permissions[name].add(kind)
                case RowKind.KNOWN_ROLE:
                    self.known_slugs.add(name)
                case RowKind.CONTENT_TYPE:
                    internals.cache_content_type(primary_database(), kind, key_text, name)
                case RowKind.ANY_REALM:
                    self.realms_exist = True
                case RowKind.ANY_TENANT_ROLE:
                    self.tenant_roles_exist = True
                case _:
                    self._note_expiry(expires)

    def add(self, found: FromRules) -> None:
        """Add the tenants and the roles that rules give. `slugs` must have those roles already."""
        self.from_rules = found
        self._note_expiry(found.expires)
        for policy, keys in found.teams.items():
            self.realms |= {tenant_key(policy, key): None for key in keys if policy.declared.tenant}
        roles = {slug: role for role, slug in self.slugs.items()} if found.roles else {}
        for (policy, slug), (node, keys) in found.roles.items():
            if slug in roles:
                held = HeldRole(RULE, roles[slug], content_type_id(policy.model))
                self.assigned[held] = len(keys)
                self.assigned_keys[held] = [key if is_native(policy.key) else canonical_text(key) for key in keys]
                if node is not None and len(keys) > settings.INLINE_LIMIT:
                    self.many_by_rule[held] = policy.model, node

    def _note_expiry(self, value: datetime | str | None) -> None:
        if value is None:
            return
        moment = datetime.fromisoformat(value) if isinstance(value, str) else value
        if django_settings.USE_TZ and timezone.is_naive(moment):
            moment = moment.replace(tzinfo=connections[primary_database()].timezone)
        self.expires = min(moment, self.expires or moment)


@cache
def _protected_types() -> frozenset[tuple[str, str | None]]:
    return frozenset((each._meta.app_label, each._meta.model_name) for each in apps.get_models() if registry.find(each))


@receiver(policies_changed)
def _forget(**kwargs: object) -> None:
    _protected_types.cache_clear()


def _is_valid_at(bearer: Bearer, moment: datetime | None) -> bool:
    """Whether the token's roles count at `moment`. None means now."""
    return moment is None or (bearer.expires is not None and moment < bearer.expires)


@bypass.unenforced
def load(principal: Principal, from_rules: FromRules, moment: datetime | None = None) -> Holdings:
    """Read a principal's holdings from the primary database: as they are now, or will be at `moment`."""
    connection = connections[primary_database()]
    bearer = principal.bearer
    claimed: tuple[tuple[int, bool], ...] = ()
    if bearer and _is_valid_at(bearer, moment):
        claimed = bearer.roles
    params: dict[str, Any] = {"now": connection.ops.adapt_datetimefield_value(moment or timezone.now())}
    params |= {f"role{number}": role for number, (role, _) in enumerate(claimed)}
    params |= {f"slug{number}": slug for number, slug in enumerate(registry.rule_roles)}
    by_rule, teams = sorted({slug for _, slug in from_rules.roles}), from_rules.holder_keys()
    params |= {f"ruled{number}": slug for number, slug in enumerate(by_rule)}
    if teams:
        params["teams"] = team_list(connection, teams)
    if principal.signed_in:
        params["user"] = get_user_model()._meta.pk.get_db_prep_value(principal.user.pk, connection)
        params["holder"] = user_key(principal.user.pk)
    limit = settings.INLINE_LIMIT
    # Django would fetch the content types that a plan needs one query at a time.
    needs_content_types = not internals.cached_content_types(connection.alias).keys() >= _protected_types()
    tenants = tenant_columns_exist()
    shape = Shape(principal.signed_in, len(claimed), len(by_rule), len(registry.rule_roles), bool(teams), tenants)
    sql = statement(connection.alias, shape, limit, needs_content_types)
    holdings = Holdings(moment)
    internals.allow_deep_recursion(connection)
    holdings.read(prepared_statement.fetch(connection, sql, params))
    holdings.sampled = sum(len(keys) for held in holdings.rows.values() for keys in held.values())
    holdings.rows_complete = holdings.sampled <= limit
    holdings.add(from_rules)
    for role, everywhere in claimed:
        if bearer and role in holdings.slugs:
            held = HeldRole(CLAIMS, role, None if everywhere else content_type_id(Realm))
            holdings.assigned[held] = 1
            holdings.assigned_keys[held] = [bearer.realm_id]
    return holdings
