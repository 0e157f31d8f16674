"""Loads the holdings of every user at once, for `who()`, in a fixed number of queries. Row keys are not loaded."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property
from typing import Any

from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group, Permission
from django.db import connections
from django.db.models import Model, Q, QuerySet, TextField
from django.db.models.expressions import RawSQL
from django.utils import timezone

from accesscontrol.engine.holdings.loading import FromRules, Holdings
from accesscontrol.engine.holdings.statement import COLUMNS, RowKind, condition_text, link_field
from accesscontrol.models import Assignment, Grant, Membership, Realm, Restriction, Role
from accesscontrol.models.grants import ROW
from accesscontrol.models.holders import EVERYONE, GROUP, ROLE, SIGNED_IN, user_key
from accesscontrol.models.records import primary_database
from accesscontrol.models.tenants import TENANT_COLUMNS

Rows = dict[str, list[tuple[Any, ...]]]


def live(model: Any) -> Any:
    """The unexpired grants or assignments, on the primary database."""
    return model.objects.using(primary_database()).filter(Q(expires=None) | Q(expires__gt=timezone.now())).order_by()


def with_text(records: QuerySet[Any]) -> Any:
    """Annotate each record with `text`: its condition, as the same text that the holdings statement returns."""
    connection = connections[primary_database()]
    return records.annotate(
        text=RawSQL(condition_text(connection, connection.ops.quote_name("condition")), [], TextField())
    )


def _row(kind: RowKind, **columns: Any) -> tuple[Any, ...]:
    return kind, *(columns.get(name) for name in COLUMNS)


def _links(model: Any, target: type[Model], *columns: str) -> Iterable[tuple[Any, ...]]:
    """(own key, *columns of the target) for each of the model's groups or permissions."""
    if (link := link_field(model, target)) is None:
        return ()
    far = [f"{link.m2m_reverse_field_name()}__{column}" for column in columns]
    rows: Iterable[tuple[Any, ...]] = link.remote_field.through._base_manager.using(primary_database()).values_list(
        link.m2m_field_name(), *far
    )
    return rows


class AllHoldings:
    """The rows that the holdings statement would return for all users, grouped by holder."""

    def __init__(self) -> None:
        using, users = primary_database(), get_user_model()
        self.rows: Rows = defaultdict(list)
        self.groups: dict[Any, list[str]] = defaultdict(list)
        roles = list(Role.objects.using(using).values_list("pk", "slug", *TENANT_COLUMNS))
        self.slugs = {role: slug for role, slug, *_ in roles}
        self.role_tenants = {role: (kind, key) for role, _, kind, key in roles if kind is not None}
        self.includes: dict[int, list[int]] = defaultdict(list)
        self.users_matching: dict[Any, set[Any]] = {}
        self.known_slugs = set(self.slugs.values())
        self.realms_exist = Realm.objects.using(using).exists()
        for role, included in Role.includes.through.objects.using(using).values_list("from_role", "to_role"):
            self.includes[role].append(included)
        for user, group in _links(users, Group, "pk"):
            self.groups[user].append(f"{GROUP}{group}")
        for model, name in [(users, user_key), (Group, lambda pk: f"{GROUP}{pk}")]:
            for pk, kind, codename in _links(model, Permission, "content_type", "codename"):
                self.rows[name(pk)].append(_row(RowKind.PERMISSION, type=kind, name=codename))
        for user, realm in Membership.objects.using(using).values_list("user", "realm"):
            self.rows[user_key(user)].append(_row(RowKind.MEMBERSHIP, id=realm))
        for holder, role, kind in live(Assignment).values_list("holder_key", "role", "content_type").distinct():
            self.rows[holder].append(_row(RowKind.ASSIGNMENT, holder=holder, type=kind, id=role, number=1))
        columns = ("holder_key", "content_type", "reach", "mask", "field", "text", *TENANT_COLUMNS, "permission")
        for *found, tenant, name in with_text(live(Grant).filter(reach__lt=ROW)).values_list(*columns).distinct():
            values = dict(zip(("holder", "type", "id", "number", "name", "condition", "key_int"), found, strict=True))
            self.rows[found[0]].append(_row(RowKind.GRANT, key_text=name if tenant is None else tenant, **values))
        stored = with_text(Restriction.objects.using(using))
        for role, kind, mask, text in stored.values_list("role", "content_type", "mask", "text"):
            self.rows[f"{ROLE}{role}"].append(
                _row(RowKind.RESTRICTION, type=kind, id=role, number=mask, condition=text)
            )

    def holdings_of(self, user: Any, from_rules: FromRules) -> Holdings:
        """One user's holdings, built without a query."""
        return self.of_holders([user_key(user.pk), *self.groups.get(user.pk, ())], from_rules)

    def of_holders(self, holders: Iterable[str], from_rules: FromRules) -> Holdings:
        """The holdings of someone who is signed in, is these holders, and is what `from_rules` says."""
        holdings = Holdings()
        holdings.personal = [EVERYONE.value, SIGNED_IN.value, *holders, *self.holding(from_rules.holder_keys())]
        holdings.slugs, holdings.known_slugs, holdings.includes = self.slugs, self.known_slugs, self.includes
        holdings.users_matching, holdings.role_tenants = self.users_matching, self.role_tenants
        holdings.read(row for holder in holdings.personal for row in self.rows.get(holder, ()))
        holdings.add(from_rules)
        holdings.read(row for role in holdings.scopes for row in self.rows.get(f"{ROLE}{role}", ()))
        holdings.rows_complete, holdings.realms_exist = False, self.realms_exist or holdings.realms_exist
        holdings.tenant_roles_exist = bool(self.role_tenants)
        return holdings

    def holding(self, teams: Iterable[str]) -> list[str]:
        """Those of the teams' holder keys that any record could have."""
        return [each for each in teams if each in self.rows or each in self._teams_with_row_grants]

    @cached_property
    def _teams_with_row_grants(self) -> set[str]:
        grants = live(Grant).filter(Q(team_type__isnull=False) | Q(group__isnull=False), reach=ROW)
        return set(grants.values_list("holder_key", flat=True).distinct())
