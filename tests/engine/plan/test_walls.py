"""A row whose policy says `tenant` is a wall and a scope, as a realm is. Also rows with several parents."""

import pytest

from accesscontrol import (
    ALWAYS,
    SIGNED_IN,
    AccessDenied,
    ConfigurationError,
    access,
    acting_as,
    assign,
    enforced,
    grant,
)
from accesscontrol.engine.principal import BEARER, Bearer
from tests.app.models import Binder, Company, Doc, Product, Seat, Sheet, Squad
from tests.factories import RealmFactory, UserFactory
from tests.support import agreed


def seen(asker, model=Sheet):
    found = set(asker.filter("view", model))
    assert found == {row for row in model.objects.all() if asker.can("view", row)}
    return found


@pytest.fixture
def readable(t):
    for model in (Company, Squad, Binder, Sheet):
        grant(SIGNED_IN, "view", model)


def test_only_members_get_in_and_leaving_ends_it(t, readable):
    lost = Sheet.objects.create(name="lost", binder=Binder.objects.create(name="nowhere"))
    grant(t.zoe, "view", [t.plan, lost])
    assert agreed(t.ann, "view", Sheet) == {t.plan, t.memo}
    assert agreed(t.zoe, "view", Sheet) == {t.theirs}
    assert agreed(t.zoe, "view", Company) == {t.zeta}
    t.zoe.seats.all().delete()
    assert agreed(t.zoe, "view", Sheet) == set()


def test_rows_in_no_tenant_can_be_exempt(t, readable, policy):
    policy(Binder, realm_optional=True)
    loose = Sheet.objects.create(name="loose", binder=Binder.objects.create(name="nowhere"))
    assert agreed(t.zoe, "view", Sheet) == {t.theirs, loose}


def test_in_a_tree_a_row_that_names_a_tenant_is_in_that_one(t, readable):
    Binder.objects.filter(pk=t.inner.pk).update(company=t.zeta)
    low = Sheet.objects.create(binder=Binder.objects.create(binder=Binder.objects.create(binder=t.inner)))
    assert agreed(t.ann, "view", Sheet) == {t.plan}
    assert agreed(t.zoe, "view", Sheet) == {t.theirs, t.memo, low}


def test_a_role_on_either_parent_reaches_a_row(t):
    assign(t.ann, "reader", on=t.acme)
    assign(t.ben, "reader", on=t.inner)
    assert agreed(t.ann, "view", Sheet) == {t.plan, t.memo}
    assert agreed(t.ben, "view", Binder) == {t.inner}
    assert "on the company that covers" in str(access(t.ann).explain("view", t.memo, to=UserFactory(is_superuser=True)))


def test_no_parent_of_a_new_row_may_be_in_a_tenant_of_others(t):
    assign(t.ann, "writer", on=t.acme)
    for parents in ({"company": t.acme, "binder": t.other}, {"company": t.zeta, "binder": t.top}):
        with pytest.raises(AccessDenied):
            access(t.ann).save(Binder(name="new", **parents))
    t.top.binder = t.other
    with pytest.raises(AccessDenied):
        access(t.ann).save(t.top)
    assert access(t.ann).save(Binder(name="new", company=t.acme, binder=t.inner)).pk


def test_a_realm_path_may_lead_to_a_tenant(t, readable, policy):
    policy(Squad, parent=None, realm="company")
    assign(t.ann, "writer", on=t.acme)
    assert agreed(t.ann, "change", Squad) == agreed(t.ben, "view", Squad) == {t.eng, t.web}


def test_a_principal_can_be_confined_to_one(t, readable, shops, rf):
    Seat.objects.create(user=t.ann, company=t.zeta)
    shops.north.members.add(t.ann)
    grant(t.ann, "view", Product)
    grant(t.ann, "view", Doc)
    confined, request = access(t.ann, realm=t.zeta), rf.get("/")
    assert seen(confined) == {t.theirs} and len(seen(access(t.ann))) == 3
    assert seen(confined, Product) == {shops.advert} and len(seen(confined, Doc)) == 3
    assert seen(access(t.ben, realm=t.zeta)) == seen(access(t.ann, realm=shops.north)) == set()
    assert seen(access(UserFactory(is_superuser=True), realm=t.zeta)) == {t.theirs}
    request.user = t.ann
    with acting_as(t.ann, realm=t.zeta):
        assert seen(access(request)) == {t.theirs} and seen(access(request, realm=t.acme)) == set()
    with enforced(t.ann, realm=t.acme):
        assert set(Sheet.objects.all()) == {t.plan, t.memo}
    for wrong in (t.eng, Company(), "acme"):
        with pytest.raises(ConfigurationError, match="tenant = True"):
            access(t.ann, realm=wrong)


def test_a_token_leaves_tenants_alone_that_lie_in_no_realm(t, readable):
    setattr(t.ann, BEARER, Bearer(RealmFactory().pk, {}))
    assert seen(access(t.ann)) == seen(access(t.ann, realm=t.acme)) == {t.plan, t.memo}
    assert seen(access(access(t.ann).principal, realm=t.acme)) == {t.plan, t.memo}


def test_a_tenant_inside_a_realm_needs_both(t, readable, policy):
    policy(Company, realm="realm")
    north, south = RealmFactory(), RealmFactory()
    Company.objects.update(realm=north)
    north.members.add(t.ann)
    south.members.add(t.ann)
    assign(t.ann, "writer", on=north)
    assert agreed(t.ann, "change", Sheet) == seen(access(t.ann, realm=north)) == {t.plan, t.memo}
    assert agreed(t.ben, "view", Sheet) == seen(access(t.ann, realm=south)) == set()
    assert access(t.ann, realm=t.acme).has_role("writer")
    assert "on the realm that covers" in str(access(t.ann).explain("change", t.memo))
    setattr(t.ann, BEARER, Bearer(south.pk, {}))
    assert seen(access(t.ann)) == seen(access(t.ann, realm=t.acme)) == set()


def test_a_tenant_inside_another_needs_both(t, readable, policy):
    policy(Squad, tenant=True, subteams=None, realm_optional=True)
    for squad in (t.eng, t.web, t.ops):
        squad.users.add(t.ann)
    assert agreed(t.ann, "view", Squad) == seen(access(t.ann, realm=t.acme), Squad) == {t.eng, t.web}
    assert seen(access(t.ann, realm=t.web), Squad) == {t.web}
    assert seen(access(t.ann, realm=t.web)) == agreed(t.ben, "view", Squad) == set()


def test_a_new_tenant_needs_no_membership_unless_one_is_confined(t, policy):
    assert not access(t.ann).can("add", Company(name="new"))
    policy(Company, rules={"add": ALWAYS})
    assert access(t.ann).save(Company(name="new")).pk
    assert not access(t.ann, realm=t.acme).can("add", Company(name="new"))
