import pytest
from django.contrib.auth.models import Group

from accesscontrol import AccessDenied, access, grant
from tests.granting.custom_accounts.models import Company, Member, Report, Seat


@pytest.fixture
def alice(db):
    return Member.objects.create(login="alice")


@pytest.mark.parametrize("rank", ["root", "clerk"])
def test_a_flag_may_be_a_property_of_another_column(alice, rank):
    bob = access(alice).save(Member(login="bob"))
    bob.rank = rank
    for user in (bob, Member(login="carol", rank=rank)):
        with pytest.raises(AccessDenied):
            access(alice).save(user)


def test_a_group_does_not_make_its_members_staff_for_one_who_is_not(alice):
    with pytest.raises(AccessDenied):
        access(alice).save(Seat(member=alice, group=Group.objects.create(name="staff"), number=1))


def test_a_superuser_does_not_go_with_a_cascade(alice):
    plain, special = (Member.objects.create(login=n, rank=n, company=Company.objects.create()) for n in ("x", "root"))
    access(alice).delete(plain.company)
    with pytest.raises(AccessDenied, match="superuser"):
        access(alice).delete(special.company)


def test_a_row_of_a_through_model_is_a_link(alice):
    team, idle = (Group.objects.create(name=name) for name in ("team", "idle"))
    report = Report.objects.create(team=team)
    seat = access(alice).save(Seat(member=alice, group=idle, number=1))
    seat.number = 2
    access(alice).save(seat)
    seat.group = team
    for row in (seat, Seat(member=alice, group=team, number=1)):
        with pytest.raises(AccessDenied, match="view"):
            access(alice).save(row)
    grant(alice, "view", on=report)
    access(alice).save(seat)
    access(alice).delete(seat)


def test_a_link_that_cannot_be_tried_is_refused(alice):
    team = Group.objects.create(name="team")
    with pytest.raises(AccessDenied, match="escalate"):
        access(alice).save(Seat(member=alice, group=team))
