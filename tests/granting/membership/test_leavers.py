from datetime import timedelta

import pytest
from django.contrib.auth.models import Permission
from django.db.models.signals import post_delete
from django.utils import timezone

from accesscontrol import (
    AccessDenied,
    InvalidInput,
    access,
    add_member,
    assign,
    enforced,
    grant,
    me,
    remove_access,
    restrict,
    unassign,
    where,
)
from accesscontrol.models import Assignment, AuditEvent, Grant, Membership, Role
from tests.app.models import Binder, Company, Firm, Paper, Pass, Seat, Sheet, Tag
from tests.factories import GroupFactory, TagFactory
from tests.support import allowed


@pytest.fixture
def will(m, billing):
    """Will has one of everything in the bakery, and works in the yard too."""
    m.yard.members.add(m.will)
    assign(m.will, "lead", on=m.menu)
    assign(m.will, "reader", on=m.shop, expires=timezone.now() - timedelta(1))
    grant(m.will, "change", on=m.lease)
    grant(m.will, "delete", on=Paper, tenant=m.bakery)
    grant(m.will, "change", on=billing)
    grant(m.will, "view", on=[m.hull, TagFactory()])
    grant(m.will, "change", on=Paper, tenant=m.yard)
    m.will.groups.add(bakers := GroupFactory(name="bakers"))
    assign(bakers, "reader", on=m.bakery)
    return m.will


def stored():
    return [list(model.objects.order_by("pk").values()) for model in (Grant, Assignment, Membership, AuditEvent, Seat)]


def test_nothing_revives_and_other_tenants_are_left_alone(m, will):
    with enforced(m.mia):
        removal = remove_access(will, m.bakery, by=m.mia)
    assert [len(each) for each in vars(removal).values()] == [1, 0, 3, 3, 1]
    add_member(m.bakery, will, by=m.mia)
    for action in ("view", "change"):
        assert allowed(will, action, Paper) == {m.hull}
    assert not allowed(will, "delete", Paper) and not will.groups.exists()
    assert len(allowed(will, "view", Tag)) == 1


def test_it_is_recorded_in_the_removers_name(m, will):
    AuditEvent.objects.all().delete()
    remove_access(will, m.bakery, by=m.mia)
    assert set(AuditEvent.objects.values_list("by", "verb")) == {(m.mia.pk, "deleted")}
    assert access(m.mia).filter("view", AuditEvent).get(kind="removal").before["holder"]["name"] == "will"
    count = AuditEvent.objects.count()
    remove_access(will, m.bakery, by=m.mia)
    assert AuditEvent.objects.count() == count


def test_a_dry_run_says_the_same_and_deletes_nothing(m, will):
    before, deleted = stored(), []
    post_delete.connect(receiver := lambda **kwargs: deleted.append(kwargs))
    planned = remove_access(will, m.bakery, by=m.mia, dry_run=True)
    post_delete.disconnect(receiver)
    assert (stored(), deleted) == (before, [])
    assert remove_access(will, m.bakery, by=m.mia) == planned


@pytest.mark.parametrize("who", ["rita", "lea", "yara"])
def test_others_remove_nothing(m, will, who):
    before = stored()
    with pytest.raises(AccessDenied, match="may not remove members"):
        remove_access(will, m.bakery, by=getattr(m, who))
    assert stored() == before


def test_it_is_all_or_nothing(m, will):
    grant(m.lea, "delete", on=Membership)
    before = stored()
    with pytest.raises(AccessDenied, match="all of their assignments"):
        remove_access(will, m.bakery, by=m.lea)
    assert stored() == before


def test_a_manager_can_remove_themselves(m):
    remove_access(m.mia, m.bakery, by=m.mia)
    assert not m.mia.access_assignments.exists() and not m.mia.access_memberships.exists()


def test_what_an_earlier_leaver_left_behind_is_cleared(m, will):
    m.bakery.members.remove(will)
    assert len(remove_access(will, m.bakery, by=m.mia).assignments) == 3


@pytest.mark.parametrize("elsewhere", ["realm", "model", "permission"])
def test_a_group_that_gives_them_something_elsewhere_is_kept(m, will, elsewhere):
    bakers = will.groups.get()
    if elsewhere == "permission":
        bakers.permissions.add(Permission.objects.get(codename="view_tag"))
    else:
        grant(bakers, "view", on=m.dock if elsewhere == "realm" else Tag)
    assert remove_access(will, m.bakery, by=m.mia).groups == ()
    assert will.groups.get() == bakers


def test_the_projects_own_seats_and_teams(t):
    t.ann.seats.update(level="admin")
    Seat.objects.create(user=t.ben, company=t.zeta)
    t.ben.squads.add(t.web, t.ops)
    assign(t.eng, "writer", on=t.top)
    assign(t.ops, "reader", on=t.other)
    with pytest.raises(AccessDenied):
        remove_access(t.ben, t.acme, by=t.zoe)
    remove_access(t.ben, t.acme, by=t.ann)
    add_member(t.acme, t.ben, by=t.ann)
    assert allowed(t.ben, "view", Sheet) == {t.theirs}
    assert t.ben.squads.get() == t.ops


def test_leaving_a_team_takes_running_the_tenant(t):
    grant(t.ann, "delete", on=Seat)
    t.ben.squads.add(t.web)
    with pytest.raises(AccessDenied, match="all of their squads"):
        remove_access(t.ben, t.acme, by=t.ann)


def test_a_restricting_role_can_go_with_its_holder(m, billing):
    restrict(billing, "change", on=Paper, where={"status": "pub"})
    for slug in ("permission-manager", "manager"):
        unassign(m.mia, slug, on=m.bakery)
    grant(m.mia, "share", on=m.bakery)
    grant(m.mia, "delete", on=Membership)
    assert len(remove_access(m.will, m.bakery, by=m.mia).assignments) == 1


def test_the_stored_membership_is_judged_by_its_own_policy(t, policy):
    policy(Seat, require={"delete": ~where(level="admin")})
    t.acme.seats.update(level="admin")
    with pytest.raises(AccessDenied, match="all of their seats"):
        remove_access(t.ben, t.acme, by=t.ann)


def test_a_group_that_restricts_them_only_here_can_go_with_them(m, billing):
    restrict(billing, "change", on=Paper, where={"status": "pub"})
    assign(m.rita.groups.create(name="clerks"), billing, on=m.bakery)
    for slug in ("permission-manager", "manager"):
        unassign(m.mia, slug, on=m.bakery)
    grant(m.mia, "share", on=m.bakery)
    grant(m.mia, "delete", on=Membership)
    assert [group.name for group in remove_access(m.rita, m.bakery, by=m.mia).groups] == ["clerks"]


def test_leaving_a_team_that_restricts_them_outside_the_tenant_is_capped(t):
    t.ann.seats.update(level="admin")
    t.ben.squads.add(t.web)
    restrict(limited := Role.objects.create(slug="limited"), "view", on=Tag, where={"name": "x"})
    assign(t.web, limited)
    with pytest.raises(AccessDenied):
        remove_access(t.ben, t.acme, by=t.ann)
    assert t.ben.seats.exists()


def test_their_work_is_never_deleted(t, policy):
    policy(Company, members=where(seats__user=me) | where(binders__owner=me))
    Binder.objects.filter(pk=t.top.pk).update(owner=t.ben)
    before = stored()
    with pytest.raises(InvalidInput, match="still be a member"):
        remove_access(t.ben, t.acme)
    assert stored() == before and Binder.objects.get(pk=t.top.pk).owner == t.ben


def test_a_tenant_that_the_profile_names(w, policy):
    policy(Firm, tenant=True, members="passes__user")
    firm, other = (Firm.objects.create(name=name) for name in ("firm", "other"))
    profile = Pass.objects.create(user=w.bob)
    add_member(firm, w.bob)
    with pytest.raises(InvalidInput, match="only one firm"):
        add_member(other, w.bob)
    assert Pass.objects.get().firm == firm
    remove_access(w.bob, firm)
    assert Pass.objects.get(pk=profile.pk).firm is None
