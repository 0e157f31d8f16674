"""A row whose policy has `members` holds grants and roles for them, and for the members of its `subteams`."""

from datetime import timedelta

import pytest
from django.contrib.auth.models import Group
from django.db.models import F, Q
from django.utils import timezone

from accesscontrol import (
    ALWAYS,
    NEVER,
    SIGNED_IN,
    ConfigurationError,
    InvalidInput,
    access,
    assign,
    constraint,
    every,
    grant,
    granted,
    me,
    now,
    predicate,
    revoke,
    unassign,
    user_is,
    where,
    who,
)
from accesscontrol.engine.holdings import statement
from accesscontrol.models import Realm
from accesscontrol.policy.constraints import EntityContext
from tests.app.models import Company, Crew, Doc, Guild, OwnKeyGroup, Profile, Seat, Sheet, Squad
from tests.support import agreed


def test_a_team_holds_for_its_members_and_those_below_but_not_above(t):
    t.web.users.add(t.ann)
    t.eng.users.add(t.ben)
    grant(t.eng, "view", t.plan)
    assign(t.web, "reader", on=t.inner)
    assert agreed(t.ann, "view", Sheet) == {t.plan, t.memo}
    assert agreed(t.ben, "view", Sheet) == {t.plan}
    assert agreed(t.zoe, "view", Sheet) == set()
    assert "squad-eng" in str(access(t.ann).explain("view", t.plan))
    assert (revoke(t.eng, "view", t.plan), unassign(t.web, "reader", on=t.inner)) == (1, 1)
    assert agreed(t.ann, "view", Sheet) == set()


def test_a_cycle_ends_and_keys_may_be_uuids(t, w):
    one, two, three, apart = (Guild.objects.create(name=str(number)) for number in range(4))
    for whole, part in [(one, two), (two, three), (three, one), (three, apart)]:
        whole.parts.add(part)
    Guild.objects.filter(pk=two.pk).update(head=t.ann)
    grant(three, "view", w.a1)
    grant(apart, "view", w.a2)
    assert agreed(t.ann, "view", Doc) == {w.a1}


def test_subteams_may_be_of_another_model(t, policy):
    policy(Company, members=NEVER, subteams="squads")
    t.web.users.add(t.zoe)
    grant(t.acme, "view", Sheet)
    assert agreed(t.zoe, "view", Sheet) == {t.plan, t.memo}
    assert agreed(t.ann, "view", Sheet) == set()
    policy(Squad, members=NEVER)
    assert agreed(t.zoe, "view", Sheet) == set()


def test_a_group_with_a_key_of_its_own_is_a_team(t, w, policy):
    policy(OwnKeyGroup, members=user_is(username="ann"))
    grant(OwnKeyGroup.objects.create(name="own", pk=77), "view", w.b1)
    assert set(who("view", w.b1)) == {t.ann}


def test_a_group_with_members_stays_one_holder(t, w, policy):
    policy(Crew, members=where(org__projects__lead=me))
    crew = Crew.objects.create(name="crew", org=w.A)
    w.pA.lead = t.ann
    w.pA.save()
    t.ben.groups.add(crew)
    grant(crew, "view", w.b1)
    assert set(who("view", w.b1)) == {t.ann, t.ben}
    assert agreed(t.ann, "view", Doc) == {w.b1}


@pytest.mark.parametrize(
    ("members", "expected"),
    [
        (where(users=me) | where(company__seats__user=me.pk, company__seats__level="lead"), "ann ben"),
        (where(users=me) & where(company__seats__user=me, company__seats__level="lead"), ""),
        (where(users=me) & user_is(username="ann"), "ann"),
        (where(users=me) & ~user_is(username="ann"), ""),
        (where(users=me) | user_is(profile__level__gt=2), "ann ben"),
        (where(company__seats__user=me) & ~where(users=me), "ben"),
        (where(name=me.first_name), "ben"),
        (where(name=me.profile.department), "ben"),
        (where(users__username=me.username) & where(pk=F("id")), "ann"),
        (where(Q(users=me) & Q(pk__in=Squad.objects.values("pk"))), "ann"),
        (every("users", where(pk=me)) & ALWAYS, "ann"),
        (ALWAYS, "ann ben"),
        (NEVER, ""),
    ],
)
def test_members_may_be_any_rule_on_data(t, policy, members, expected):
    policy(Squad, members=members, subteams=None)
    t.eng.users.add(t.ann)
    Seat.objects.filter(user=t.ben).update(level="lead")
    Profile.objects.create(user=t.ben, level=3, department="squad-eng")
    t.ben.first_name = "squad-eng"
    t.ben.save()
    grant(t.eng, "view", t.plan)
    assert [user.username for user in (t.ann, t.ben, t.zoe) if agreed(user, "view", Sheet)] == expected.split()


def test_a_plain_number_may_name_the_member(t, w, policy):
    policy(Sheet, members=where(size=me.pk))
    Sheet.objects.update(size=0)
    Sheet.objects.filter(pk=t.plan.pk).update(size=t.ann.pk)
    grant(t.plan, "view", w.a1)
    assert list(who("view", w.a1)) == [t.ann]
    assert agreed(t.ann, "view", Doc) == {w.a1}


def test_a_rule_that_holds_for_no_row_takes_no_query(db, policy, django_user_model, django_assert_num_queries):
    policy(Guild, members=user_is(is_staff=True))
    user = django_user_model.objects.create(username="plain")
    with django_assert_num_queries(1):
        assert not access(user).can("view", Guild(name="any"))


def test_a_long_list_of_teams_is_cut_to_those_that_hold_something(t, monkeypatch):
    monkeypatch.setattr(statement, "MANY_TEAMS", 0)
    t.web.users.add(t.ann)
    assert agreed(t.ann, "view", Sheet) == set()
    grant(t.eng, "view", t.plan)
    assign(t.web, "reader", on=t.inner)
    assert agreed(t.ann, "view", Sheet) == {t.plan, t.memo}


def test_a_bulk_write_to_a_membership_table_shows_at_the_next_question(t):
    grant(t.eng, "view", t.plan)
    ann, links = access(t.ann), Squad.users.through.objects
    assert not ann.can("view", t.plan)
    links.bulk_create([links.model(squad=t.web, user=t.ann)])
    assert ann.can("view", t.plan)
    Squad.objects.filter(pk=t.web.pk).update(parent=None)
    assert not ann.can("view", t.plan)
    links.update(squad=t.eng)
    assert ann.can("view", t.plan)
    Seat.objects.update(active=False)
    assert not ann.can("view", t.plan)


def test_a_write_to_any_table_shows_where_a_rule_has_a_subquery(t, policy):
    policy(Squad, members=where(name__in=Profile.objects.values("department")))
    grant(t.eng, "view", t.plan)
    assert not access(t.ann).can("view", t.plan)
    Profile.objects.create(user=t.ben, department="squad-eng")
    assert access(t.ann).can("view", t.plan)


def test_a_mistake_in_members_stops_every_decision_but_no_write(t, policy):
    policy(Squad, members="usres")
    assert Seat.objects.update(level="lead") == 3
    with pytest.raises(ConfigurationError, match="usres"):
        access(t.ann).can("view", t.plan)


def test_a_changed_attribute_of_the_user_shows(t, policy):
    policy(Squad, members=user_is(is_staff=True))
    grant(t.eng, "view", t.plan)
    assert not access(t.ann).can("view", t.plan)
    t.ann.is_staff = True
    assert access(t.ann).can("view", t.plan)


def test_the_first_check_takes_one_more_query_and_other_writes_reload_nothing(t, django_assert_num_queries):
    t.web.users.add(t.ann)
    assign(t.eng, "reader", on=t.acme)
    with django_assert_num_queries(2):
        assert access(t.ann).can("view", t.top)
    t.plan.save()
    with django_assert_num_queries(0):
        assert access(t.ann).can("view", t.top)


def test_who_takes_as_many_queries_for_more_users(t, django_assert_max_num_queries, django_user_model):
    users = django_user_model.objects.bulk_create(django_user_model(username=f"u{n}", pk=900 + n) for n in range(40))
    Seat.objects.bulk_create(Seat(user=user, company=t.acme) for user in users)
    t.web.users.add(*users)
    assign(t.eng, "reader", on=t.top)
    with django_assert_max_num_queries(25):
        assert set(who("view", t.memo)) == set(users)


@pytest.mark.parametrize(
    "running",
    [{"ends__gt": now}, {"ends__range": (now, now + timedelta(days=9))}, {"ends__gte": now - timedelta(minutes=1)}],
)
def test_a_membership_ends_when_its_time_comes(t, policy, running, monkeypatch, django_assert_num_queries):
    policy(Company, members=where(seats__user=me, **{f"seats__{name}": value for name, value in running.items()}))
    start = timezone.now()
    Seat.objects.filter(user=t.ann).update(ends=start + timedelta(days=2))
    Seat.objects.filter(user=t.ben).update(ends=start + timedelta(hours=1))
    grant(t.ann, "view", Company)
    assert access(t.ann).can("view", t.acme)
    monkeypatch.setattr(timezone, "now", lambda: start + timedelta(days=1))
    with django_assert_num_queries(0):
        assert access(t.ann).can("view", t.acme)
    monkeypatch.setattr(timezone, "now", lambda: start + timedelta(days=2, minutes=2))
    assert not access(t.ann).can("view", t.acme)


@pytest.mark.parametrize("lookup", ["seats__ends__date__gte", "seats__ends__time__gte"])
def test_so_does_one_by_date_or_by_time_of_day(t, policy, monkeypatch, settings, lookup):
    settings.TIME_ZONE = "UTC"
    policy(Company, members=where(seats__user=me, **{lookup: now}))
    start = timezone.now().replace(hour=10)
    Seat.objects.update(ends=start + timedelta(hours=1))
    grant(t.ann, "view", Company)
    for hours, expected in [(0, True), (26, False)]:
        monkeypatch.setattr(timezone, "now", lambda hours=hours: start + timedelta(hours=hours))
        assert access(t.ann).can("view", t.acme) is expected


def test_a_membership_without_an_end_or_with_a_distant_one_lasts(t, policy):
    policy(Company, members=where(Q(seats__ends=None) | Q(seats__ends__gt=now), seats__user=me))
    Seat.objects.filter(user=t.ben).update(ends=timezone.now().replace(year=9000, day=1))
    grant(SIGNED_IN, "view", Company)
    assert agreed(t.ann, "view", Company) == agreed(t.ben, "view", Company) == {t.acme}


def test_who_lists_the_teams_that_it_is_enough_to_be_in(t, policy, declarations):
    constraint(EntityContext)(lambda context: context.principal.groups.exists() or None)
    rule = granted() | where(binder__owner=me) | user_is(is_staff=False) | predicate(lambda principal, row: True)
    policy(Sheet, rules={"change": rule}, django_permissions="require")
    assign(t.eng, "writer", on=t.top)
    grant(t.web, "share", t.memo)
    grant(t.ops, "change", t.memo)
    assert set(who("change", t.memo, holders=Squad)) == {t.eng, t.web}
    assert list(who("share", t.memo, holders=Squad)) == [t.web]
    assert not who("change", t.theirs, holders=Squad)


def test_who_leaves_out_the_teams_of_another_tenant_in_the_same_realm(t, policy):
    policy(Company, realm="realm")
    Company.objects.update(realm=Realm.objects.create(slug="shared"))
    grant(SIGNED_IN, "view", t.plan)
    assert set(who("view", Sheet.objects.get(pk=t.plan.pk), holders=Squad)) == {t.eng, t.web}


def test_who_lists_groups_and_teams_outside_tenants(t, w):
    group, _other = (Group.objects.create(name=name) for name in "gh")
    guild, _other = (Guild.objects.create(name=name) for name in "gh")
    for holder in (group, guild, t.ops):
        grant(holder, "view", [w.a1])
    assert [list(who("view", w.a1, holders=model)) for model in (Group, Guild, Squad)] == [[group], [guild], [t.ops]]
    for model in (Sheet, Profile, "Squad"):
        with pytest.raises(ConfigurationError, match="members"):
            who("view", w.a1, holders=model)


def test_a_row_without_members_is_no_holder(t):
    with pytest.raises(InvalidInput, match=r"app\.Binder needs a policy with members"):
        grant(t.top, "view", t.plan)
    with pytest.raises(InvalidInput, match="unsaved"):
        grant(Squad(company=t.acme), "view", t.plan)


def test_an_explanation_names_only_the_teams_that_its_reader_may_view(t):
    t.eng.users.add(t.ann)
    grant(t.eng, "view", t.plan)
    grant(t.ben, ["view", "share"], t.plan)
    assert "a squad that you may not view" in str(access(t.ann).explain("view", t.plan, to=t.ben))
    grant(t.ben, "view", t.eng)
    assert "squad-eng" in str(access(t.ann).explain("view", t.plan, to=t.ben))
