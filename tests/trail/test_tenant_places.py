"""Events about a tenant's roles, and about grants that are limited to it, are for its auditors alone."""

import pytest

from accesscontrol import access
from accesscontrol.granting import storage
from accesscontrol.models import Assignment, AuditEvent, Grant, Restriction, Role
from accesscontrol.models.trail import AuditScope
from tests import factories
from tests.app.models import Company, Doc, Sheet
from tests.granting.support import kind
from tests.trail.test_recording import taken
from tests.trail.test_tenants import auditor


def seen(user):
    return list(access(user).filter("view", AuditEvent).order_by("pk"))


def own_things(tenant):
    role = Role.objects.create(slug="billing", tenant=tenant)
    role.includes.add(Role.objects.get(slug="viewer"))
    Grant.objects.create(role=role, content_type=kind(Sheet), mask=4)
    Restriction.objects.create(role=role, content_type=kind(Sheet), mask=4, condition={"size": 1})
    Grant.objects.create(audience="signed_in", tenant=tenant, content_type=kind(Sheet), mask=4)
    return role


@pytest.mark.parametrize("is_realm", [False, True])
def test_only_that_tenants_auditors_see_them(t, is_realm):
    tenant = factories.RealmFactory(name="acme") if is_realm else t.acme
    ours, theirs, of_none = auditor(t.acme, on=tenant), auditor(t.zeta), auditor()
    if is_realm:
        tenant.members.add(ours)
    taken()
    own_things(tenant).delete()
    events = list(AuditEvent.objects.order_by("pk"))
    assert len(events) == 9 and seen(ours) == events
    assert seen(theirs) == seen(of_none) == []
    assert {(e.after or e.before)["tenant"]["name"] for e in events} == {"acme"}
    Role.objects.create(slug="global")
    assert "tenant" not in seen(theirs)[0].after


@pytest.mark.parametrize("fate", ["deleted", "no tenant", "no policy"])
def test_a_tenant_that_is_gone_leaves_them_to_nobody(t, policy, fate):
    role, theirs = own_things(t.acme), auditor(t.zeta)
    if fate == "deleted":
        Role.objects.update(tenant_type=None, tenant_key=None)
        Role.objects.filter(pk=role.pk).update(tenant_type=kind(Company), tenant_key="999999")
        Grant.objects.exclude(tenant_key=None).update(tenant_key="999999")
    else:
        other = kind(Sheet) if fate == "no tenant" else kind(AuditScope)
        Role.objects.filter(pk=role.pk).update(tenant_type=other, tenant_key=str(t.theirs.pk))
        Grant.objects.exclude(tenant_key=None).update(tenant_type=other, tenant_key=str(t.theirs.pk))
    taken()
    storage.delete(Grant.objects.exclude(tenant_key=None))
    role.delete()
    assert AuditEvent.objects.count() == 5 and seen(theirs) == []
    scopes = AuditScope.objects.filter(place__in=AuditEvent.objects.values("place"))
    assert set(scopes.values_list("kind", "key_int")) == {(AuditScope.Kind.REALM, None)}


def test_a_role_that_changes_tenant_ends_in_one_and_begins_in_the_other(t):
    role, ours, theirs = Role.objects.create(slug="billing", tenant=t.acme), auditor(t.acme), auditor(t.zeta)
    taken()
    Role.objects.filter(pk=role.pk).update(tenant_key=str(t.zeta.pk))
    assert [[e.verb for e in seen(user)] for user in (ours, theirs)] == [["deleted"], ["created"]]


def test_a_tenants_role_on_a_row_is_never_shown_to_another(t, w):
    role, theirs = Role.objects.create(slug="billing", tenant=t.acme), auditor(t.zeta)
    ours, of_binder = auditor(t.acme), auditor(t.acme, on=t.top)
    taken()
    for row in (t.plan, t.theirs, w.a1):
        Grant.objects.create(role=role, content_type=kind(type(row)), key_int=row.pk, mask=4)
    Assignment.objects.create(role=role, audience="signed_in")
    assert [(e.target_model, e.target_name) for e in seen(ours)] == [
        (Sheet, "sheet-plan"),
        (Sheet, None),
        (Doc, None),
        (None, None),
    ]
    assert (len(seen(of_binder)), seen(theirs)) == (1, [])
