"""Where a row or a team is put gives access too, and must not reach into another tenant."""

import pytest
from django.contrib.auth.models import AnonymousUser
from django.utils import timezone

from accesscontrol import AccessDenied, access, assign, enforced, every, given, grant, granted, me, where
from accesscontrol.models import Assignment
from tests.app.models import Binder, Seat, Sheet, Squad
from tests.granting.delegation.support import without_policy
from tests.granting.delegation.teams.support import DAY, edited
from tests.support import agreed

denied = pytest.raises(AccessDenied)


@pytest.mark.parametrize("limit", [0, 200])
def test_a_row_is_not_taken_by_moving_it_below_ones_own(t, configure, limit):
    configure(INLINE_LIMIT=limit)
    mine = Binder.objects.create(company=t.acme, owner=t.ann)
    grant(t.ann, ["view", "change"], on=t.inner)
    with denied:
        access(t.ann).save(edited(t.inner, binder_id=mine.pk))
    with enforced(t.ann), denied:
        Binder.objects.filter(pk=t.inner.pk).update(binder=mine)
    assign(t.ann, "writer", on=t.top, expires=timezone.now() + DAY)
    with denied:
        access(t.ann).save(edited(t.inner, binder_id=mine.pk))
    assign(t.ann, "writer", on=t.top)
    access(t.ann).save(edited(t.inner, binder_id=mine.pk))


def test_nor_by_moving_it_to_another_tenant(t):
    Seat.objects.create(user=t.zoe, company=t.acme)
    beside = Binder.objects.create(company=t.acme)
    assign(t.zoe, "boss", on=[t.other, beside])
    assign(t.zoe, "writer", on=t.top)
    with denied:
        access(t.zoe).save(edited(t.inner, binder_id=t.other.pk))
    access(t.zoe).save(edited(t.inner, binder_id=beside.pk))
    access(t.zoe).save(edited(t.inner, binder_id=t.other.pk))


def test_parents_in_two_tenants_need_add_in_each(t):
    Seat.objects.create(user=t.zoe, company=t.acme)
    assign(t.zoe, "writer", on=t.other)
    access(t.zoe).save(Binder(binder=t.other, company=t.zeta))
    with denied:
        access(t.zoe).save(Binder(binder=t.other, company=t.acme))
    assign(t.zoe, "writer", on=t.acme)
    access(t.zoe).save(Binder(binder=t.other, company=t.acme))


def test_a_team_goes_below_that_of_another_tenant_only_with_change_on_that(t):
    assign(t.zoe, "boss", on=t.zeta)
    Seat.objects.create(user=t.zoe, company=t.acme)
    with denied:
        access(t.zoe).save(edited(t.ops, parent_id=t.eng.pk))
    access(t.zoe).save(Squad(company=t.zeta, parent=t.ops))
    grant(t.zoe, "change", on=t.eng)
    access(t.zoe).save(edited(t.ops, parent_id=t.eng.pk))


def test_a_team_of_another_tenant_is_given_nothing(t):
    assign(t.zoe, "boss", on=t.zeta)
    with denied:
        assign(t.eng, "reader", on=t.other, by=t.zoe)
    assign(t.ops, "reader", on=t.other, by=t.zoe)
    with denied:
        access(t.zoe).save(edited(Assignment.objects.get(team_key=t.ops.pk), team_key=str(t.eng.pk)))


def test_outsiders_cannot_write_a_membership_table_that_has_no_policy(t):
    with without_policy(Seat):
        for outsider in (t.zoe, AnonymousUser()):
            with enforced(outsider), denied:
                Seat.objects.filter(user=t.ann.pk).update(active=False)
        with enforced(t.zoe), denied:
            Seat.objects.create(user=t.zoe, company=t.acme)
        with enforced(t.ann):
            assert Seat.objects.filter(user=t.ann.pk).update(active=False) == 1


def test_what_a_rule_opens_to_a_newcomer_counts_on_the_rows_that_exist(t, policy):
    policy(Sheet, rules={"publish": where(name=me.username)}, actions={"publish": 32})
    assign(t.ben, "boss", on=t.acme)
    Sheet.objects.filter(pk=t.theirs.pk).update(name="zoe")
    access(t.ben).save(Seat(user=t.zoe, company=t.acme)).delete()
    Sheet.objects.filter(pk=t.memo.pk).update(name="zoe")
    with denied:
        access(t.ben).save(Seat(user=t.zoe, company=t.acme))


def test_a_rule_that_binds_everyone_is_no_obstacle_beside_a_share_link(t, policy):
    rule = granted() & every("binder__sheets", where(size__lt=5))
    policy(Sheet, rules={"view": rule}, public={"view": where(token=given.share)})
    assign(t.ben, "boss", on=t.acme)
    assign(t.ann, "reader", on=t.top, by=t.ben)
    assert agreed(t.ann, "view", Sheet) == {t.plan, t.memo}
