"""Guarded changes to the members of a project's own tenants and teams are recorded."""

import pytest
from django.contrib.auth.models import User
from django.utils import timezone

from accesscontrol import AccessDenied, access, enforced, grant, me, now, where
from accesscontrol.models import AuditEvent
from accesscontrol.signals import access_changed
from accesscontrol.trail.members import record_member
from tests.app.models import Binder, Company, Guild, Seat, Squad
from tests.granting.support import statements
from tests.support import allowed
from tests.trail.test_recording import taken
from tests.trail.test_tenants import auditor


def told():
    return [
        (e.kind, e.verb, e.target_name, (e.after or e.before)["holder"]["name"], *filter(None, [role]))
        for e in taken()
        for role in [(e.after or e.before).get("role")]
    ]


def test_joining_promotion_and_leaving(t, root):
    with enforced(root):
        seat = Seat.objects.create(user=t.zoe, company=t.acme)
        assert AuditEvent.objects.get().by == root
        Seat.objects.filter(pk=seat.pk).update(level="admin")
        Seat.objects.filter(pk=seat.pk).update(level="guest", active=False)
        seat.delete()
    assert told() == [
        ("membership", "created", "acme", "zoe"),
        ("role by rule", "created", "acme", "zoe", "boss"),
        ("membership", "deleted", "acme", "zoe"),
        ("role by rule", "deleted", "acme", "zoe", "boss"),
    ]


def test_only_the_direct_team_counts_and_no_owner(t, root):
    with enforced(root):
        t.web.users.add(t.ann)
        Binder.objects.update(owner=t.ann)
        Squad.objects.filter(pk=t.web.pk).update(parent=None)
    assert told() == [("membership", "created", "squad-web", "ann")]


def test_a_seat_writes_no_event_for_each_row_below(t, root, policy):
    policy(Binder, role_rules={"writer": where(company__seats__user=me)})
    with enforced(root):
        Seat.objects.create(user=t.zoe, company=t.acme)
    assert told() == [("membership", "created", "acme", "zoe")]


def test_a_later_end_is_no_leaving_yet(t, root, policy, hours):
    policy(Company, members=where(seats__user=me, seats__ends__gt=now))
    Seat.objects.update(ends=hours(5))
    with enforced(root):
        Seat.objects.filter(user=t.ann).update(ends=hours(1))
        Seat.objects.filter(user=t.ben).update(ends=timezone.now())
    assert told() == [("membership", "deleted", "acme", "ben")]


def test_a_deleted_team_or_user_keeps_its_name(t, root):
    guild = Guild.objects.create(name="guild", head=t.ann)
    access(root).delete(guild)
    assert AuditEvent.objects.get().target_deleted
    with enforced(root):
        t.ben.delete()
    assert told() == [("membership", "deleted", "guild", "ann"), ("membership", "deleted", "acme", "ben")]


def test_a_new_user_is_named_by_the_key_that_they_really_get(t, root, policy):
    policy(Company, members=where(name=me.last_name))
    with enforced(root):
        user = User.objects.create(username="new", last_name="acme")
    assert [e.after["holder"] for e in taken()] == [{"type": "user", "id": user.pk, "name": "new"}]


def test_trials_refusals_and_reports_are_not_recorded(t, root, configure):
    grant(t.ann, ["view", "add", "change"], on=Seat)
    grant(t.ann, "view", on=Company)
    taken()
    sent = []
    access_changed.connect(receiver := lambda events, **kwargs: sent.extend(events))
    with enforced(t.ann), pytest.raises(AccessDenied):
        Seat.objects.filter(user=t.ann.pk).update(level="admin")
    configure(ENFORCEMENT="report")
    with enforced(root):
        Seat.objects.create(user=t.zoe, company=t.acme)
    assert sent == taken() == []
    configure(ENFORCEMENT="enforce")
    with enforced(root):
        Seat.objects.filter(user=t.ben.pk).delete()
    access_changed.disconnect(receiver)
    assert len(sent) == 1


def test_many_members_take_no_statement_each(t, root):
    def cost(count):
        users = User.objects.bulk_create(User(pk=1000 * count + n, username=f"{count}-{n}") for n in range(count))
        with enforced(root):
            found = statements(lambda: t.web.users.add(*users))
        assert len(taken()) == count
        return found

    cost(1)
    assert cost(2) == cost(20)


def test_a_recorded_member_is_for_that_tenants_auditors(t):
    ours, theirs = auditor(t.acme, on=t.acme), auditor(t.zeta)
    taken()
    record_member("membership", t.eng, t.ann, joined=True)
    record_member("removal", t.acme, t.ann, joined=False)
    assert [len(allowed(user, "view", AuditEvent)) for user in (ours, theirs, t.ann)] == [2, 0, 0]
    assert told() == [("membership", "created", "squad-eng", "ann"), ("removal", "deleted", "acme", "ann")]
