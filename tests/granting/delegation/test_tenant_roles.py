"""The cap on a tenant's own roles, and on grants that are limited to a tenant."""

from datetime import timedelta
from importlib import import_module
from types import SimpleNamespace

import pytest
from django.apps import apps
from django.core import serializers
from django.core.management import CommandError, call_command
from django.db import connection, transaction
from django.utils import timezone

from accesscontrol import (
    AccessDenied,
    InvalidInput,
    access,
    assign,
    enforced,
    grant,
    restrict,
    revoke,
    unassign,
    unrestrict,
)
from accesscontrol.models import ClaimMapping, Grant, Membership, Realm, Role
from tests.app.models import Company, Paper, Seat, Sheet, Tag
from tests.factories import RealmFactory
from tests.support import allowed


@pytest.fixture
def capped(m):
    """Mia may share the bakery and read its papers, and has no `escalate`."""
    for slug in ("permission-manager", "manager"):
        unassign(m.mia, slug, on=m.bakery)
    assign(m.mia, "reader", on=m.bakery)
    grant(m.mia, ["view", "share"], on=m.bakery)
    return m.mia


def test_a_role_is_made_only_in_a_tenant_that_one_manages(m, capped):
    assert access(capped).save(Role(slug="billing", tenant=m.bakery)).short_slug == "billing"
    for user, tenant in [(capped, m.yard), (capped, None), (m.will, m.bakery), (m.lea, m.bakery)]:
        with pytest.raises(AccessDenied, match="only the roles of a tenant that you manage"):
            access(user).save(Role(slug="other", tenant=tenant))


def test_the_first_role_of_a_site_cannot_be_put_in_another_tenant(m):
    m.their_billing.delete()
    grant(m.will, "add", on=Role)
    with pytest.raises(AccessDenied, match="another tenant"):
        access(m.will).save(Role(slug="spy", tenant=m.yard))
    with pytest.raises(AccessDenied, match="escalate"):
        access(m.will).save(Role(slug=m.their_billing.slug))


def test_a_role_stays_in_its_tenant_and_keeps_its_suffix(m, billing):
    billing.tenant = None
    with pytest.raises((InvalidInput, AccessDenied)):
        access(m.mia).save(billing)
    m.yard.members.add(m.mia)
    assign(m.mia, "permission-manager", on=m.yard)
    billing.slug, billing.tenant = "moved", m.yard
    with pytest.raises(InvalidInput, match="stays with the tenant"):
        access(m.mia).save(billing)
    with enforced(m.mia):
        Role.objects.filter(pk=billing.pk).update(slug="auditor")
    assert Role.objects.of(m.bakery).get().slug.startswith("auditor@")


@pytest.mark.parametrize("holder", ["role", "user"])
def test_one_gives_only_what_one_has_in_the_whole_tenant(m, capped, billing, holder):
    to, limit = (billing, {}) if holder == "role" else (m.rita, {"tenant": m.bakery})
    grant(capped, "change", on=m.recipe)
    grant(to, "view", on=Paper, where={"status": "pub"}, by=capped, **limit)
    for more in [
        {"actions": "change"},
        {"actions": "view", "fields": "budget"},
        {"actions": "view", "where": {"budget": 1}},
    ]:
        with pytest.raises(AccessDenied, match="You cannot give"):
            grant(to, on=Paper, by=capped, **more, **limit)
    for outsider in (m.yara, m.lea, m.will):
        with pytest.raises(AccessDenied, match="may not decide who has access"):
            grant(to, "view", on=Paper, by=outsider, **limit)
        with pytest.raises(AccessDenied):
            revoke(to, "view", on=Paper, where={"status": "pub"}, by=outsider, **limit)
    assert revoke(to, "view", on=Paper, where={"status": "pub"}, by=capped, **limit) == 1


def test_nor_for_longer(m, capped, billing):
    assign(capped, "lead", on=m.bakery, expires=timezone.now() + timedelta(2))
    with pytest.raises(AccessDenied):
        grant(billing, "change", on=Paper, by=capped)
    grant(billing, "change", on=Paper, expires=timezone.now() + timedelta(1), by=capped)


def test_a_grant_for_all_tenants_is_refused_with_the_way_out(m):
    with pytest.raises(AccessDenied, match="a tenant that you manage"):
        grant(m.will, "view", on=Paper, by=m.mia)


def test_grants_that_differ_in_their_tenant_are_different_grants(m):
    for tenant in (m.bakery, m.yard, None, m.bakery):
        grant(m.will, "view", on=Paper, tenant=tenant)
    assert revoke(m.will, "view", on=Paper) == 1
    assert {each.tenant for each in m.will.access_grants.all()} == {m.bakery, m.yard}


def test_including_a_role_and_lifting_a_restriction_are_capped_in_the_tenant(m, capped, billing):
    for slug in ("reader", "lead"):
        grant(capped, "view", on=Role.objects.get(slug=slug))
    reader, lead = (Role.objects.get(slug=slug) for slug in ("reader", "lead"))
    with enforced(capped):
        billing.includes.add(reader)
        with pytest.raises(AccessDenied):
            billing.includes.add(lead)
    with pytest.raises(AccessDenied, match="cannot limit “change” on papers"):
        restrict(billing, "change", on=Paper, where={"status": "pub"}, by=capped)
    grant(capped, "view", on=Role)
    with pytest.raises(AccessDenied, match="escalate"):
        restrict(billing, "view", on=Role, where={"name": "x"}, by=capped)
    restrict(billing, "view", on=Paper, where={"status": "pub"}, by=capped)
    restrict(billing, "change", on=Paper, where={"status": "pub"})
    assert unrestrict(billing, "view", on=Paper, by=capped) == 1
    with pytest.raises(AccessDenied, match="change"):
        unrestrict(billing, "change", on=Paper, by=capped)
    with pytest.raises(AccessDenied, match="change"):
        access(capped).delete(billing)
    with pytest.raises(AccessDenied):
        restrict(m.their_billing, "view", on=Paper, where={"status": "pub"}, by=capped)


def test_managing_a_tenants_roles_is_given_only_by_someone_who_does(m, capped):
    editors = Role.objects.create(slug="role-editors")
    grant(editors, "change", on=Role)
    with pytest.raises(AccessDenied, match="“change” on roles"):
        assign(m.will, editors, on=m.bakery, by=capped)
    assign(m.nora, editors)
    grant(capped, "add", on=Membership)
    with pytest.raises(AccessDenied, match="“change” on roles"):
        access(capped).save(Membership(realm=m.bakery, user=m.nora))
    assign(capped, editors, on=m.bakery)
    assign(m.will, editors, on=m.bakery, by=capped)


def test_what_a_newcomer_holds_in_another_tenant_is_no_obstacle(t):
    grant(t.ann, "add", on=Seat)
    grant(t.zoe, "change", on=Sheet, tenant=t.zeta)
    access(t.ann).save(Seat(company=t.acme, user=t.zoe)).delete()
    grant(t.zoe, "change", on=Sheet, tenant=t.acme)
    with pytest.raises(AccessDenied, match="change"):
        access(t.ann).save(Seat(company=t.acme, user=t.zoe))


def test_a_tenants_role_cannot_be_used_elsewhere_even_by_trusted_code(m, billing):
    reader = Role.objects.get(slug="reader")
    calls = [
        lambda: assign(m.yuri, billing, on=m.dock),
        lambda: assign(m.yuri, billing),
        lambda: grant(billing, "view", on=m.hull),
        lambda: grant(billing, "view", on=Paper, tenant=m.yard),
        lambda: grant(billing, "view", on=Tag),
        lambda: grant(m.will, "view", on=Tag, tenant=m.bakery),
        lambda: grant(m.will, "view", on=m.recipe, tenant=m.bakery),
        lambda: grant(m.will, "view", on=Paper, tenant=m.menu),
        lambda: grant(m.will, "view", on=Paper, tenant=Realm(pk=10**6)),
        lambda: access(m.yara).save(ClaimMapping(realm=m.yard, claim="a", value=1, role=billing)),
        lambda: access(m.yara).save(
            Grant(role=billing, content_type=m.their_billing.grants.get().content_type, key_int=m.hull.pk, mask=4)
        ),
    ]
    for call in calls:
        with pytest.raises(InvalidInput):
            call()
    for outer in (reader, m.their_billing):
        with pytest.raises(InvalidInput, match="only by other roles of that tenant"), transaction.atomic():
            outer.includes.add(billing)


def test_a_slug_means_the_global_role_or_else_that_of_the_rows_tenant(m, billing):
    assign(m.rita, "billing", on=m.shop)
    assign(m.yara, "billing", on=m.dock)
    assert (m.rita.access_assignments.get().role, m.yara.access_assignments.last().role) == (billing, m.their_billing)
    with pytest.raises(InvalidInput) as refusal:
        assign(m.rita, "billing")
    assert "@" not in str(refusal.value)


@pytest.mark.parametrize("by_sql", [False, True])
def test_they_go_with_their_tenant(t, by_sql):
    empty = Company.objects.create(name="empty")
    for company in (empty, t.acme):
        Role.objects.create(slug="billing", tenant=company)
        grant(t.ann, "view", on=Sheet, tenant=company)
    if by_sql:
        with connection.cursor() as cursor:
            cursor.execute("DELETE FROM app_company WHERE id = %s", [empty.pk])
        call_command("access_sweep")
    else:
        empty.delete()
    assert Role.objects.exclude(tenant_key=None).get().tenant == t.ann.access_grants.get().tenant == t.acme


def test_a_fixture_finds_the_tenant_by_its_natural_key(m, billing):
    grant(m.rita, "view", on=Paper, tenant=m.bakery)
    rows = [billing, billing.grants.get(), m.rita.access_grants.get()]
    dumped = serializers.serialize("json", rows, use_natural_foreign_keys=True, use_natural_primary_keys=True)
    Realm.objects.filter(pk=m.bakery.pk).update(slug="former")
    again = RealmFactory(slug="bakery")
    for _twice in range(2):
        for each in serializers.deserialize("json", dumped):
            each.save()
    assert Role.objects.of(again).get().grants.count() == Role.objects.of(m.bakery).get().grants.count() == 1
    assert {each.tenant for each in m.rita.access_grants.all()} == {m.bakery, again}
    assert allowed(m.yara, "change", Role) == {m.their_billing}


def test_migrating_back_is_refused_while_it_would_open_them_to_every_tenant(m):
    refuse = import_module("accesscontrol.migrations.0004_tenants").Migration.operations[-1].reverse_code
    editor = SimpleNamespace(connection=connection)
    with pytest.raises(CommandError, match="every tenant"):
        refuse(apps, editor)
    m.their_billing.delete()
    refuse(apps, editor)
    grant(m.will, "view", on=Paper, tenant=m.bakery)
    with pytest.raises(CommandError, match="every tenant"):
        refuse(apps, editor)
