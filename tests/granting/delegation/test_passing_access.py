"""What is held only for a time, or only in one request, is not given for longer. Ann may share, and gives."""

from datetime import timedelta

import pytest
from django.utils import timezone

from accesscontrol import access, assign, given, grant, granted, may, me, now, user_is, where
from accesscontrol.engine.access import engine_of
from accesscontrol.granting.delegation.cap import Cap
from accesscontrol.models import Assignment, Grant
from tests.app.models import Company, Seat, Sheet
from tests.granting.support import refused, role_with

DAY = timedelta(days=1)
OPEN = {"closes__gt": now}


@pytest.fixture(autouse=True)
def closing(t):
    """Everything closes in two days."""
    t.soon, t.closes = timezone.now() + DAY, timezone.now() + 2 * DAY
    Sheet.objects.update(closes=t.closes, token="secret")
    t.plan.refresh_from_db()
    Seat.objects.update(ends=t.closes)
    for model in (Grant, Assignment):
        grant(t.ann, "add", on=model)


class TestNow:
    @pytest.mark.parametrize("source", ["rule", "condition", "role rule", "user_is", "pause"])
    def test_it_is_given_for_no_longer_than_it_is_held(self, t, policy, source):
        rule = {
            "rule": where(**OPEN),
            "user_is": user_is(seats__ends__gt=now),
            "pause": ~where(closes__range=(now - DAY, now)),
        }.get(source)
        if source == "condition":
            grant(t.ann, "view", on=Sheet, where=OPEN)
        elif source == "role rule":
            policy(Company, role_rules={"reader": where(seats__user=me, seats__ends__gt=now + timedelta(hours=1))})
        else:
            policy(Sheet, rules={"view": granted() | rule})
        for expires in (None, t.closes + 5 * DAY):
            with refused():
                grant(t.ben, "view", on=t.plan, expires=expires, by=t.ann)
        if source != "pause":
            grant(t.ben, "view", on=t.plan, expires=t.soon, by=t.ann)

    def test_the_same_condition_may_be_passed_on(self, t):
        grant(t.ann, "view", on=Sheet, where=OPEN)
        grant(t.ben, "view", on=t.plan, where=OPEN, by=t.ann)
        assign(t.ben, role_with("view", Sheet, where=OPEN), on=t.acme, by=t.ann)
        for wider in (None, {"closes__gt": now - DAY}):
            role = role_with("view", Sheet, where=wider)
            with refused():
                assign(t.ben, role, on=t.plan, by=t.ann)

    def test_a_requirement_binds_the_receiver_too(self, t, policy):
        policy(Sheet, require={"view": where(**OPEN)})
        assign(t.ann, "reader", on=t.acme)
        grant(t.ben, "view", on=t.plan, by=t.ann)
        assign(t.ben, "reader", on=t.top, by=t.ann)

    def test_what_has_opened_stays_open(self, t, policy):
        policy(Sheet, rules={"view": granted() | where(closes__lt=now + 3 * DAY)})
        grant(t.ben, "view", on=t.plan, by=t.ann)


class TestGiven:
    @pytest.mark.parametrize("attribute", ["rules", "public"])
    def test_a_link_is_not_turned_into_a_grant(self, t, policy, attribute):
        policy(Sheet, **{attribute: {"view": granted() | where(token=given.share)}})
        assert access(t.ann, given={"share": "secret"}).can("view", t.plan)
        with refused():
            grant(t.ann, "view", on=t.plan, by=access(t.ann, given={"share": "secret"}))
        grant(t.ann, "view", on=t.plan)
        grant(t.ben, "view", on=t.plan, by=access(t.ann, given={"share": "secret"}))

    def test_a_required_value_binds_the_receiver_too(self, t, policy):
        policy(Sheet, require={"view": where(token=given.key)})
        with refused():
            grant(t.ben, "view", on=t.plan, by=t.ann)
        grant(t.ann, "view", on=t.plan)
        grant(t.ben, "view", on=t.plan, by=t.ann)
        assert [access(t.ben, given={"key": key}).can("view", t.plan) for key in ("secret", None)] == [True, False]

    @pytest.mark.parametrize("action", ["view", "change"])
    def test_but_not_where_another_rule_reads_the_action(self, t, policy, action):
        rules = {"change": granted() | may("view"), "delete": granted("view")}
        policy(Sheet, require={"view": where(token=given.key), "change": where(size__lt=given.most)}, rules=rules)
        grant(t.ann, "view", on=t.plan)
        with refused():
            grant(t.ben, action, on=t.plan, by=t.ann)

    def test_a_new_member_is_taken_to_bring_it(self, t, policy):
        policy(Sheet, require={"view": where(token=given.key)})
        cap = Cap(engine_of(access(t.ann)))
        cap.check_add_member(t.zoe, t.acme)
        grant(t.zoe, "view", on=t.plan)
        with refused():
            cap.check_add_member(t.zoe, t.acme)
