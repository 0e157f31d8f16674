"""A role from `role_rules` is held as if it were assigned on each row for which its rule holds."""

import pytest
from django.contrib.auth.models import AnonymousUser

from accesscontrol import AccessDenied, access, declare, grant, has_role, me, restrict, user_is, where
from accesscontrol.models import Role
from tests.app.models import Binder, Company, Seat, Sheet
from tests.support import agreed


@pytest.fixture(autouse=True, params=[200, 0], ids=["loaded", "too many to load"])
def limit(request, configure):
    configure(INLINE_LIMIT=request.param)


def own(user, binder):
    Binder.objects.filter(pk=binder.pk).update(owner=user)
    binder.refresh_from_db()


def test_it_reaches_the_row_and_all_below(t):
    own(t.ann, t.top)
    own(t.ben, t.inner)
    assert agreed(t.ann, "change", Sheet) == {t.plan, t.memo}
    assert agreed(t.ben, "change", Sheet) == {t.memo}
    assert agreed(t.ben, "change", Binder) == {t.inner}
    assert agreed(t.ann, "share", Sheet) == set()
    assert not access(AnonymousUser()).can_any("view", Sheet)
    assert "where they are its owner" in str(access(t.ann).explain("change", t.memo))


def test_it_follows_the_data_at_once_and_stays_inside_the_wall(t):
    assert not access(t.ann).can_any("share", Sheet)
    Seat.objects.filter(user=t.ann).update(level="admin")
    own(t.ann, t.other)
    assert agreed(t.ann, "share", Sheet) == agreed(t.ann, "view", Sheet) == {t.plan, t.memo}
    Seat.objects.update(level="member")
    assert agreed(t.ann, "view", Sheet) == set()


def test_it_brings_included_roles_restrictions_and_has_role(t, policy):
    extra = Role.objects.create(slug="extra")
    Role.objects.get(slug="writer").includes.add(extra)
    policy(Sheet, rules={"share": has_role("extra")})
    restrict("extra", "change", on=Sheet, where={"name": "sheet-memo"})
    own(t.ann, t.top)
    assert agreed(t.ann, "share", Sheet) == {t.plan, t.memo}
    assert agreed(t.ann, "change", Sheet) == {t.memo}
    assert agreed(t.ben, "share", Sheet) == set()


def test_on_a_tenant_it_answers_for_a_confined_principal(t, declarations):
    declare("billing.open")
    grant("boss", "billing.open")
    Seat.objects.create(user=t.ann, company=t.zeta, level="admin")
    asked = [access(t.ann, realm=realm) for realm in (t.zeta, t.acme, None)]
    assert [each.has_role("boss") for each in asked] == [True, False, False]
    assert [each.has("billing.open") for each in asked] == [True, False, False]


def test_a_new_row_gives_no_role_on_itself(t):
    with pytest.raises(AccessDenied):
        own(t.ann, t.inner)
        access(t.ann).save(Binder(name="mine", company=t.acme, owner=t.ann))
    assert access(t.ann).save(Binder(name="mine", binder=t.inner, owner=t.ann)).pk


def test_it_does_not_let_its_row_be_moved_or_taken(t):
    own(t.ann, t.inner)
    t.inner.binder, t.inner.company, t.top.owner = None, t.acme, t.ann
    for row in (t.inner, t.top):
        with pytest.raises(AccessDenied):
            access(t.ann).save(row)


def test_its_holder_may_give_it_up(t):
    own(t.ann, t.inner)
    t.inner.owner = None
    access(t.ann).save(t.inner)
    assert agreed(t.ann, "view", Binder) == set()


def test_it_may_depend_on_the_user_alone_and_a_missing_role_gives_nothing(t, policy):
    policy(Company, role_rules={"reader": user_is(username="ann"), "unknown": where(seats__user=me)})
    assert agreed(t.ann, "view", Sheet) == {t.plan, t.memo}
    assert agreed(t.ben, "view", Sheet) == set()
