"""A SaaS whose roles live in its own membership table."""

from types import SimpleNamespace

import pytest
from django.core.management import call_command

from accesscontrol import access, enforced
from tests.scenarios.models import Invoice, Membership, Organization
from tests.support import agreed


@pytest.fixture
def s(u):
    """In acme, Ann is an admin, Ben does the billing and Cat is a member. Ben is only a member of zeta."""
    acme, zeta = (Organization.objects.create(name=name) for name in ("acme", "zeta"))
    for user, organization, role in [
        (u.ann, acme, "admin"),
        (u.ben, acme, "billing"),
        (u.cat, acme, "member"),
        (u.ben, zeta, "member"),
    ]:
        Membership.objects.create(user=user, organization=organization, role=role)
    ours, theirs = (Invoice.objects.create(name="invoice", organization=each) for each in (acme, zeta))
    return SimpleNamespace(acme=acme, zeta=zeta, ours=ours, theirs=theirs)


def test_the_project_passes_the_checks(db):
    call_command("check", databases=["default"], fail_level="WARNING", tags=["accesscontrol"])


def test_the_role_column_decides_in_each_organization(u, s):
    assert [agreed(user, "change", Invoice) for user in (u.ann, u.ben, u.cat)] == [{s.ours}, {s.ours}, set()]
    assert [agreed(user, "delete", Invoice) for user in (u.ann, u.ben)] == [{s.ours}, set()]
    assert agreed(u.ben, "view", Organization) == {s.acme, s.zeta}
    assert list(access(u.ben, realm=s.zeta).filter("view", Organization)) == [s.zeta]
    with enforced(u.cat):
        assert (Invoice.objects.count(), Membership.objects.count()) == (0, 3)


def test_an_admin_manages_members_and_nobody_promotes_themselves(u, s, client_of):
    cats = f"/memberships/{u.cat.memberships.get().pk}/"
    assert client_of(u.cat).patch(cats, {"role": "admin"}).status_code == 403
    assert client_of(u.ann).patch(cats, {"role": "billing"}).status_code == 200
    assert agreed(u.cat, "view", Invoice) == {s.ours}
    for organization, status in [(s.acme, 201), (s.zeta, 400)]:
        data = {"organization": organization.pk, "user": u.dan.pk, "role": "admin"}
        assert client_of(u.ann).post("/memberships/", data).status_code == status
    assert agreed(u.dan, "delete", Invoice) == {s.ours}


def test_leaving_ends_access_at_once(u, s, client_of):
    ben = access(u.ben)
    assert ben.can("view", s.ours)
    assert client_of(u.ben).delete(f"/memberships/{u.ben.memberships.get(role='billing').pk}/").status_code == 204
    assert not ben.can("view", s.ours) and not ben.can("view", s.acme)
