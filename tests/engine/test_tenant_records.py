"""Roles that belong to a tenant, and grants that are limited to one."""

import pytest
from django.contrib.auth.models import Permission
from django.db import connection
from django.test.utils import CaptureQueriesContext

from accesscontrol import SIGNED_IN, access, assign, grant, has_role, restrict
from accesscontrol.engine.access import engine_of
from accesscontrol.models import Assignment, Grant, Realm, Restriction, Role
from accesscontrol.models.migrating import missing_columns
from accesscontrol.models.records import content_type_id
from tests.app.models import Company, Desk, Paper, Sheet
from tests.support import agreed, allowed


def test_a_tenants_role_gives_what_any_role_does(m, billing):
    assert agreed(m.will, "view", Paper) == {m.recipe, m.prices, m.lease}
    assert "the role “billing”," in str(access(m.will).explain("view", m.lease))


def test_it_gives_nothing_on_a_row_that_has_moved_to_another_tenant(m, billing):
    m.yard.members.add(m.rita)
    assign(m.rita, billing, on=m.shop)
    assert agreed(m.rita, "view", Paper) == {m.recipe, m.lease}
    Desk.objects.filter(pk=m.shop.pk).update(realm=m.yard)
    assert agreed(m.rita, "view", Paper) == {m.recipe}


def test_it_gives_nothing_where_sql_has_put_it_outside_its_tenant(m, billing):
    m.yard.members.add(m.nora)
    m.bakery.members.add(m.nora)
    Assignment.objects.create(user=m.nora, role=billing)
    Assignment.objects.create(user=m.nora, role=billing, content_type_id=content_type_id(Realm), key_int=m.yard.pk)
    everyones = Role.objects.create(slug="everyones")
    Role.includes.through.objects.create(from_role=everyones, to_role=billing)
    assign(m.nora, everyones)
    assert agreed(m.nora, "view", Paper) == set()


def test_its_slug_is_not_that_of_a_global_role(m, policy):
    policy(Paper, rules={"view": has_role("reader")})
    assign(m.will, Role.objects.create(slug="reader", tenant=m.bakery), on=m.bakery)
    assert agreed(m.will, "view", Paper) == set()
    assert Role.objects.get(slug="reader").tenant is None


@pytest.mark.parametrize("limit", [200, 0])
def test_each_manager_sees_and_changes_only_their_own_tenants(m, billing, configure, limit):
    configure(INLINE_LIMIT=limit)
    for role in (billing, m.their_billing):
        restrict(role, "view", on=Paper, where={"status": "pub"})
    for user, realm in [(m.will, m.bakery), (m.yuri, m.yard)]:
        grant(user, "change", on=Paper, tenant=realm)
    everyones = set(Role.objects.of(None))
    for manager, role, user in [(m.mia, billing, m.will), (m.yara, m.their_billing, m.yuri)]:
        assert allowed(manager, "view", Role) == {role, *everyones}
        assert allowed(manager, "change", Role) == {role}
        assert allowed(manager, "delete", Restriction) == set(role.restrictions.all())
        assert allowed(manager, "delete", Grant) == {*role.grants.all(), *user.access_grants.all()}
    assert not allowed(m.will, "view", Role) | allowed(m.lea, "change", Role) | allowed(m.will, "view", Grant)


def test_a_viewer_everywhere_sees_those_of_their_own_tenants(m, billing):
    restrict(m.their_billing, "view", on=Paper, where={"status": "pub"})
    grant(m.yuri, "change", on=Paper, tenant=m.yard)
    assign(m.rita, "permission-viewer")
    assert allowed(m.rita, "view", Role) == set(Role.objects.all()) - {m.their_billing}
    assert allowed(m.rita, "view", Restriction) == set()
    assert allowed(m.rita, "view", Grant) == set(Grant.objects.exclude(role=m.their_billing).exclude(user=m.yuri))
    assign(m.rita, "permission-manager")
    assert allowed(m.rita, "view", Role) == set(Role.objects.all())


def test_a_viewer_of_one_tenant_sees_no_roles_of_their_other_one(m, billing):
    m.yard.members.add(m.rita)
    assign(m.rita, "permission-viewer", on=m.bakery)
    assert agreed(m.rita, "view", Role) == {billing, *Role.objects.of(None)}


def test_djangos_permission_opens_no_other_tenants_roles(m):
    m.will.user_permissions.add(Permission.objects.get(codename="change_role"))
    assert set(access(m.will).filter("change", Role)) == set(Role.objects.of(None))


def test_confined_to_one_of_two_tenants(m, billing):
    m.yard.members.add(m.mia)
    assign(m.mia, "permission-manager", on=m.yard)
    restrict(billing, "view", on=Paper, where={"status": "pub"})
    assert set(access(m.mia).filter("change", Role)) == {billing, m.their_billing}
    assert set(access(m.mia, realm=m.bakery).filter("change", Role)) == {billing}
    assert access(m.mia, realm=m.bakery).filter("change", Restriction).count() == 1
    assert access(m.mia, realm=m.yard).filter("change", Restriction).count() == 0


def test_whoever_shares_a_tenant_of_the_projects_own_manages_its_roles(t, policy):
    policy(Company, realm="realm", realm_optional=True)
    t.ann.seats.update(level="admin")
    ours, theirs = (Role.objects.create(slug="billing", tenant=each) for each in (t.acme, t.zeta))
    assert ours.slug != theirs.slug
    assert allowed(t.ann, "change", Role) == allowed(t.ann, "view", Role) == {ours}
    assert allowed(t.ben, "view", Role) == set()
    grant(ours, "view", on=Sheet, by=t.ann)
    assign(t.ben, "billing", on=t.inner, by=t.ann)
    assert agreed(t.ben, "view", Sheet) == {t.memo}


def test_a_grant_on_all_of_one_tenant(m):
    m.yard.members.add(m.will)
    grant(SIGNED_IN, "view", on=Paper, where={"status": "pub"}, tenant=m.bakery)
    later = Paper.objects.create(name="Later", desk=m.shop, status="pub")
    assert agreed(m.will, "view", Paper) == {m.recipe, m.lease, later}
    assert agreed(m.nora, "view", Paper) == set()
    assert not access(m.will).can("view", Paper)
    assert "on every paper of the tenant" in str(access(m.will).explain("view", later, to=m.mia))


def test_it_gives_nothing_once_its_model_has_no_tenants(t, policy):
    grant(t.ann, "view", on=Sheet, tenant=t.acme)
    assert agreed(t.ann, "view", Sheet) == {t.plan, t.memo}
    policy(Company, tenant=False)
    assert agreed(t.ann, "view", Sheet) == set()


def test_adding_is_not_offered_where_only_an_existing_row_would_allow_it(m):
    assert engine_of(access(m.mia)).could_add(Desk) and not engine_of(access(m.mia)).could_add(Realm)
    assign(m.mia, "permission-manager")
    assert not engine_of(access(m.mia)).could_add(Realm)


def test_a_data_migration_that_runs_before_the_columns_exist_does_not_read_them(w, monkeypatch):
    grant(w.alice, "view", on=w.a1)
    monkeypatch.setattr(missing_columns, "has_column", lambda field, using: False)
    with CaptureQueriesContext(connection) as queries:
        assert access(w.alice).can("view", w.a1) and not access(w.alice).can("view", w.a2)
    assert queries and not any("tenant_type" in query["sql"] for query in queries)
