"""Giving a role by rule, taking members away, and what judging that costs."""

from contextlib import nullcontext

import pytest
from django.contrib.auth.models import User
from django.db import connection
from django.db.models import Exists, OuterRef
from django.db.models.functions import Now
from django.test.utils import CaptureQueriesContext
from django.utils import timezone

from accesscontrol import (
    ALWAYS,
    access,
    assign,
    enforced,
    grant,
    granted,
    me,
    now,
    restrict,
    user_is,
    where,
)
from accesscontrol.models import Role
from tests.app.models import Binder, Company, Doc, Guild, Memo, Profile, Seat, Sheet, Squad
from tests.granting.delegation.support import without_policy
from tests.granting.delegation.teams.support import DAY, allowed, edited, refused, seats

pytestmark = pytest.mark.usefixtures("writers")


class TestRoles:
    @pytest.mark.parametrize("limit", [0, 100])
    def test_a_new_row_is_free_and_its_owner_hands_it_over(self, t, configure, limit):
        configure(INLINE_LIMIT=limit)
        binder = access(t.ann).save(Binder(company=t.acme, owner=t.ann))
        refused(t.ann, edited(t.top, owner_id=t.ann.pk).save)
        allowed(t.ann, edited(binder, owner_id=t.ben.pk).save)

    def test_a_rule_on_a_multi_table_parent(self, t, w, policy):
        policy(Doc, role_rules={"reader": where(owner=me)}, rules={"*": ALWAYS, "share": granted()}, parent=None)
        grant(Role.objects.get(slug="reader"), "share", on=Doc)
        with enforced(t.ann):
            mine = Memo.objects.create(project=w.pA, owner=t.ann)
        theirs = Memo.objects.create(project=w.pA)
        refused(t.ann, edited(theirs, owner_id=t.ann.pk).save)
        refused(t.ann, lambda: Memo.objects.update(owner=t.ann))
        with enforced(t.ann):
            assert Memo.objects.filter(pk=mine.pk).update(owner=t.ben) == 1
        assert edited(mine).owner == t.ben

    def test_a_tenant_that_neither_is_in_has_no_say(self, t, policy):
        policy(Company, role_rules={"reader": user_is(first_name="Auditor")})
        assign(t.ben, "boss", on=t.acme)
        refused(t.ann, edited(t.ann, first_name="Auditor").save)
        allowed(t.ben, edited(t.ann, first_name="Auditor").save)
        assert list(access(edited(t.ann)).filter("view", Sheet).order_by("pk")) == [t.plan, t.memo]

    def test_a_member_replaces_themselves(self, t):
        t.eng.users.add(t.ann)
        allowed(t.ann, lambda: t.eng.users.set([t.ben]))
        refused(t.ann, lambda: t.eng.users.set([t.ann]))


LOSSES = {
    "remove": lambda t: t.web.users.remove(t.ann),
    "clear": lambda t: t.ann.squads.clear(),
    "unlink": lambda t: t.eng.children.clear(),
    "cascade": lambda t: edited(t.web).delete(),
    "set null": lambda t: Squad.objects.filter(pk=t.eng.pk).delete(),
}


class TestLosses:
    @pytest.fixture(autouse=True)
    def restricted(self, t):
        restrict("reader", "view", on=Sheet, where={"size": 1})
        t.web.users.add(t.ann)

    @pytest.mark.parametrize("name", LOSSES)
    def test_leaving_lifts_a_restriction(self, t, name):
        refused(t.ann, lambda: LOSSES[name](t))
        allowed(t.ben, lambda: LOSSES[name](t))

    def test_access_delete(self, t):
        refused(t.ann, lambda: access(t.ann).delete(edited(t.web)), nullcontext)

    def test_a_role_may_go_with_its_row_or_with_the_membership(self, t):
        for role in ("boss", "writer"):
            restrict(role, "delete", on=Sheet, where={"size": 1})
        refused(t.ben, lambda: Seat.objects.filter(user=t.ben).update(level="member"))
        allowed(t.ben, Binder.objects.create(company=t.acme, owner=t.ben).delete)
        allowed(t.ben, Seat.objects.get(user=t.ben).delete)


class TestOtherRules:
    @pytest.mark.parametrize(
        ("lookup", "clock", "less", "more"), [("gt", now, 1, 3), ("lt", now, 3, 1), ("gt", now + DAY / 2, 1, 3)]
    )
    def test_more_time_is_given_and_less_is_not(self, t, policy, lookup, clock, less, more):
        policy(
            Company,
            role_rules={"boss": where(seats__user=me, seats__level="admin", **{f"seats__ends__{lookup}": clock})},
        )
        theirs, start = Seat.objects.filter(user=t.ben), timezone.now()
        theirs.update(ends=start + 2 * DAY)
        refused(t.ann, lambda: theirs.update(ends=start + more * DAY))
        allowed(t.ann, lambda: theirs.update(ends=start + less * DAY))

    def test_a_change_that_takes_effect_later(self, t, policy):
        window = where(name="open", seats__user=me, seats__ends__lt=now, seats__ends__gt=now - DAY)
        policy(Company, role_rules={"boss": window})
        seats(t).update(ends=timezone.now() + DAY)
        refused(t.ann, lambda: Company.objects.update(name="open"))

    def test_the_clock_of_the_database(self, t, policy):
        policy(Company, role_rules={"boss": where(seats__user=me, seats__ends__gt=Now())})
        Seat.objects.filter(user=t.ben).update(ends=timezone.now() + DAY)
        refused(t.ann, lambda: Seat.objects.filter(user=t.ben).update(ends=timezone.now() + 2 * DAY))

    def test_a_column_of_the_user(self, t, policy):
        policy(User, rules={"*": ALWAYS})
        policy(Squad, members=where(name="squad-eng") & user_is(last_name="eng"))
        refused(t.ann, edited(t.ann, last_name="eng").save)
        refused(t.ann, lambda: User.objects.create(username="new", last_name="eng"))
        allowed(t.ann, edited(t.ann, last_name="other").save)
        allowed(t.ben, lambda: User.objects.create(username="new", last_name="eng"))

    def test_a_row_that_the_user_leads_to(self, t, policy):
        policy(Binder, role_rules={"reader": where(name=me.profile.department)})
        profile = Profile.objects.create(user=t.ann)
        with without_policy(Profile):
            refused(t.ann, edited(profile, department="binder-top").save)
            with enforced(t.ann):
                edited(profile, department="other").save()

    @pytest.mark.parametrize("rule", [where(name=me.claims.team), where(name=me.claims.team, users=me)])
    def test_claims_could_be_anybodys(self, t, policy, rule):
        policy(Squad, members=rule)
        t.eng.users.add(t.zoe)
        refused(t.ann, edited(t.eng, name="mine").save)
        allowed(t.ann, edited(t.idle, name="mine").save)
        allowed(t.ben, edited(t.eng, name="other").save)

    def test_a_subquery_could_read_any_table(self, t, policy):
        policy(Binder, role_rules={"reader": where(Exists(Guild.objects.filter(name=OuterRef("name"))))})
        grant(t.ann, "add", on=Guild)
        refused(t.ann, lambda: Guild.objects.create(name="binder-top"))
        allowed(t.ann, lambda: Guild.objects.create(name="other"))

    def test_a_plain_rule_that_reads_the_members(self, t, policy):
        policy(Sheet, rules={"view": granted() | where(binder__company__squads__users=me)})
        policy(User, rules={"view": where(pk=me.pk) | where(seats__company__seats__user=me)})
        refused(t.ann, lambda: t.idle.users.add(t.ann))
        allowed(t.ben, lambda: t.idle.users.add(t.ann))
        Seat.objects.filter(user=t.zoe).delete()
        allowed(t.ben, lambda: Seat.objects.create(company=t.acme, user=t.zoe))


class TestCost:
    @staticmethod
    def queries(user, write):
        access(user).can("view", Sheet)
        with CaptureQueriesContext(connection) as sent, enforced(user):
            write()
        return len(sent)

    def test_a_save_that_changes_nothing_that_is_read(self, t, policy):
        counts = []
        for rules in ({"writer": where(owner=me)}, {}):
            policy(Binder, role_rules=rules)
            counts.append(self.queries(t.ben, edited(t.top, name=str(len(rules))).save))
        assert counts[0] == counts[1]

    def test_many_members_take_as_many_queries_as_few(self, t):
        User.objects.bulk_create(User(username=f"user-{number}") for number in range(12))
        users = list(User.objects.filter(username__startswith="user-"))
        counts = [self.queries(t.ben, lambda some=some: t.web.users.add(*some)) for some in (users[:2], users[2:])]
        assert counts[0] == counts[1]
