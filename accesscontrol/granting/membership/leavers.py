"""`remove_access()`, which ends all that one user was given in one tenant."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from django.contrib.auth import get_user_model
from django.contrib.auth.models import AnonymousUser, Group, Permission
from django.db import router
from django.db.models import Model, ProtectedError, QuerySet, RestrictedError
from django.utils.translation import gettext as _

from accesscontrol.batching import chunks
from accesscontrol.engine import delete_checks
from accesscontrol.engine.engine import Engine
from accesscontrol.engine.holdings.loading import Holdings
from accesscontrol.engine.holdings.statement import link_field
from accesscontrol.engine.plan import tenant_records
from accesscontrol.engine.plan.nodes import Node, any_of, negate
from accesscontrol.engine.principal import Principal, realm_key
from accesscontrol.exceptions import AccessDenied, InvalidInput
from accesscontrol.granting import api, storage
from accesscontrol.granting.delegation import groups, realm_isolation, user_accounts
from accesscontrol.granting.delegation.cap import Cap
from accesscontrol.granting.membership import authority
from accesscontrol.granting.membership.tables import MemberTable, all_tables
from accesscontrol.models import Assignment, Grant
from accesscontrol.models.records import primary_database
from accesscontrol.models.tenants import stored_tenant, tenant_id
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.registry import registry
from accesscontrol.trail.members import REMOVAL, record_member


@dataclass(frozen=True)
class Removal:
    """What `remove_access` has removed, or with `dry_run` would remove."""

    #: The rows that made the user a member of the tenant or of its teams, or gave them a role by rule.
    memberships: tuple[Model, ...]
    #: The other rows that are deleted with those, by `on_delete`.
    deleted_with: tuple[Model, ...]
    assignments: tuple[Assignment, ...]
    grants: tuple[Grant, ...]
    #: The groups that the user leaves, since they gave them something here and nothing anywhere else.
    groups: tuple[Group, ...]


def remove_access(user: Any, tenant: Model, by: Any = None, dry_run: bool = False) -> Removal:
    """End the user's membership of a `Realm` or a tenant of your own, and delete all that they were given in it.

    It is one transaction. Raises `InvalidInput`, or `AccessDenied` if `by` may not do all of it.
    """
    cap = None if by is None else api.cap_for(by)
    with authority.changing(cap):
        leaver = _Leaver(authority.saved_user(user), stored_tenant(tenant_id(tenant)), cap)
        removal = leaver.check()
        if not dry_run:
            leaver.remove(removal)
    return removal


class TenantContents:
    """Finds what lies in one tenant, whoever may see it."""

    def __init__(self, tenant: Model) -> None:
        self.tenant, self.nobody = tenant, Engine(Principal(AnonymousUser()), Holdings())

    def _inside(self, policy: BoundPolicy) -> Node:
        """The node for the rows that are in the tenant, belong to it, or are records on such rows."""
        coverage = self.nobody.coverage
        own = tenant_records.of_tenant(coverage, policy, self._inside)
        if policy.has_target:
            return any_of(own, coverage.through_target(policy, self._inside))
        return any_of(own, coverage.in_tenant(policy, tenant_id(self.tenant)))

    def _filter(self, rows: QuerySet[Any], node: Node) -> QuerySet[Any]:
        return self.nobody.prefilter(self.nobody.plan_from_node(node), rows).order_by("pk")

    def ties_among(self, table: MemberTable, rows: QuerySet[Any]) -> QuerySet[Any]:
        """Those of the table's rows that tie someone to the tenant, or to something in it."""
        return self._filter(rows, self.nobody.coverage.follow((table.hop,), self._inside(table.policy)))

    def records(self, model: Any, **holder: Any) -> QuerySet[Any]:
        """The tenant's grants or assignments that match these lookups."""
        return self._filter(model.objects.using(primary_database()).filter(**holder), self._inside(registry.get(model)))


class _Leaver(TenantContents):
    """One user who leaves one tenant. All is checked first, since the remover may be ending their own access."""

    def __init__(self, user: Model, tenant: Model, cap: Cap | None) -> None:
        super().__init__(tenant)
        self.user, self.cap = user, cap
        self.ties: list[tuple[MemberTable, Model]] = []

    def check(self) -> Removal:
        """Find all that is to go. Raises `AccessDenied` unless the cap's principal may remove it."""
        cap = self.cap
        if cap is not None and not authority.may_change_members(cap, self.tenant, "delete", self.user):
            raise authority.refusal(cap, "delete")
        for table in all_tables():
            self.ties += [(table, row) for row in self.ties_among(table, table.rows_of(self.user))]
        assignments, grants = (tuple(self.records(model, user=self.user.pk)) for model in (Assignment, Grant))
        going = [row for table, row in self.ties if not table.is_account]
        if cap is not None:
            self._check_allowed(cap, assignments, grants)
        cascaded = [
            each for row in going for each in delete_checks.cascaded_rows([row], router.db_for_write(type(row)))
        ]
        return Removal(
            tuple(dict.fromkeys(row for _table, row in self.ties)),
            tuple(each for each in dict.fromkeys(cascaded) if each not in going),
            assignments,
            grants,
            tuple(self._groups()),
        )

    def _check_allowed(self, cap: Cap, *records: tuple[Model, ...]) -> None:
        """Lifting a restriction is not capped here, since the tenant's wall closes behind the user."""
        for table, row in self.ties:
            if authority.has_own_policy(table):
                with _explained(type(row)):
                    delete_checks.check_delete(cap.engine, [row], router.db_for_write(type(row)))
            elif not authority.runs(cap, self.tenant):
                raise _not_all(table.policy.model)
        for own in filter(None, records):
            with _explained(type(own[0])):
                cap.require_allowed("delete", own)

    def _groups(self) -> list[Group]:
        """The user's groups that give them something in the tenant, and nothing outside it."""
        if (link := link_field(get_user_model(), Group)) is None:
            return []
        keys = list(getattr(self.user, link.name).using(primary_database()).values_list("pk", flat=True))
        others = user_accounts.realms_of_users([self.user]) - {realm_key(self.tenant)}
        permissions = Permission.objects.using(primary_database()).filter(group__in=keys)
        here, elsewhere = set[int](), set(permissions.values_list("group", flat=True))
        for model in (Assignment, Grant) if keys else ():
            here.update(self.records(model, group__in=keys).values_list("group", flat=True))
            effective = realm_isolation.within(self.nobody, realm_isolation.live(model).filter(group__in=keys), others)
            outside = self._filter(effective, negate(self._inside(registry.get(model))))
            elsewhere.update(outside.values_list("group", flat=True))
        return list(Group.objects.using(primary_database()).filter(pk__in=here - elsewhere).order_by("pk"))

    def remove(self, removal: Removal) -> None:
        was_member = authority.is_member(self.user, self.tenant)
        with authority.capped(self.cap):
            for table, row in self.ties:
                if table.is_account:
                    setattr(row, table.link.name, None)
                    row.save(update_fields=[table.link.name])
                else:
                    # A copy, so that the result keeps its keys. It may have gone with an earlier one.
                    for stored in table.rows_of(self.user).filter(pk=row.pk):
                        _delete(stored)
        if was_member and authority.is_member(self.user, self.tenant):
            message = _(
                "They would still be a member of this %(model)s for another reason, such as owning it. Change that "
                "first. Nothing was removed."
            )
            raise InvalidInput(message % {"model": self.tenant._meta.verbose_name}, "user")
        if removal.groups:
            keys = [group.pk for group in removal.groups]
            if self.cap is not None:
                groups.check_leave(self.cap, [self.user], keys)
            getattr(self.user, link_field(get_user_model(), Group).name).remove(*keys)
        stored = [
            (type(own[0]).objects.using(primary_database()).filter(pk__in=batch), 0)
            for own in (removal.assignments, removal.grants)
            for batch in chunks([record.pk for record in own])
        ]
        storage.remove(stored)
        # This event lets the tenant read the user's name, which giving something to any user's key must not earn.
        if was_member:
            record_member(REMOVAL, self.tenant, self.user, joined=False)


def _delete(row: Model) -> None:
    try:
        row.delete()
    except (ProtectedError, RestrictedError) as error:
        # Django's own message lists the rows, which may be hidden.
        message = _("Other data depends on their %(model)s, so it cannot be deleted. Nothing was removed.")
        raise InvalidInput(message % {"model": row._meta.verbose_name}, "user") from error


@contextmanager
def _explained(model: type[Model]) -> Iterator[None]:
    try:
        yield
    except AccessDenied as denied:
        raise (denied if denied.blocked_by else _not_all(model)) from None


def _not_all(model: type[Model]) -> AccessDenied:
    message = _("You may not remove all of their %(things)s here, so nothing was removed. Ask someone who may.")
    return AccessDenied(message % {"things": model._meta.verbose_name_plural}, missing=["delete"])
