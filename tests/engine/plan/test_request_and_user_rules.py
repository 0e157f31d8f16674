"""`user_is`, `every`, `given` and `now`."""

from datetime import timedelta

import pytest
from django.contrib.auth.models import AnonymousUser
from django.db.models import Q
from django.utils import timezone

from accesscontrol import (
    ALWAYS,
    NEVER,
    ConfigurationError,
    InvalidInput,
    access,
    enforced,
    every,
    given,
    grant,
    granted,
    may,
    me,
    now,
    predicate,
    user_is,
    where,
    who,
)
from accesscontrol.models import Grant
from tests.app.models import Doc, Note, Profile, Sheet, Tag
from tests.support import agreed, allowed


def test_user_is_reads_the_user_and_their_relations(w, policy):
    policy(Doc, rules={"view": user_is(is_staff=True), "change": user_is(Q(profile__level__gte=2))})
    policy(Doc, public={"delete": user_is(is_staff=False)})
    assert agreed(w.alice, "view", Doc) == agreed(w.alice, "change", Doc) == set()
    w.alice.is_staff = True
    assert access(w.alice).can("view", w.a1)
    w.alice.save()
    Profile.objects.create(user=w.alice, level=2)
    assert len(agreed(w.alice, "view", Doc)) == len(agreed(w.alice, "change", Doc)) == 3
    assert access(w.bob).can("delete", w.a1) and not access(AnonymousUser()).can("delete", w.a1)
    assert "their staff status is yes" in str(access(w.bob).explain("view", w.a1))


def test_user_is_may_read_the_clock(w, policy, monkeypatch):
    policy(Doc, rules={"view": user_is(date_joined__gt=now - timedelta(days=1))})
    assert access(w.alice).can("view", w.a1)
    monkeypatch.setattr(timezone, "now", lambda: w.alice.date_joined + timedelta(days=2))
    assert not access(w.alice).can("view", w.a1)


@pytest.mark.parametrize(
    "inner",
    [
        where(colour="red"),
        ~where(colour=None) & ALWAYS,
        granted() | NEVER,
        may("view"),
        predicate(lambda principal, tag: tag.colour == "red"),
    ],
)
def test_every_related_row_must_meet_the_rule(w, policy, inner):
    policy(Doc, rules={"view": every("tags", inner)})
    red, plain = Tag.objects.create(name="r", colour="red"), Tag.objects.create(name="p")
    grant(w.alice, "view", red)
    w.a1.tags.add(red)
    w.a2.tags.add(red, plain)
    assert agreed(w.alice, "view", Doc) == {w.a1, w.b1}
    policy(Doc, rules={"view": ~every("tags", inner)})
    assert agreed(w.alice, "view", Doc) == {w.a2}


def test_every_needs_a_policy_only_for_grants(w, policy):
    Note.objects.create(name="open", doc=w.a1)
    policy(Doc, rules={"view": every("notes", where(name="done") & every("doc__tags", where(colour="red")))})
    assert agreed(w.alice, "view", Doc) == {w.a2, w.b1}
    policy(Doc, rules={"view": every("notes", granted())})
    with pytest.raises(ConfigurationError, match=r"app\.Note has no policy"):
        access(w.alice).can("view", w.a1)


@pytest.fixture
def linked(t, policy):
    policy(Sheet, public={"view": where(token=given.share)})
    Sheet.objects.filter(pk=t.plan.pk).update(token="s3cret")
    t.plan.refresh_from_db()


@pytest.mark.parametrize("values", [None, {}, {"share": None}, {"share": ""}, {"share": " "}, {"share": ["s3cret"]}])
def test_a_missing_or_blank_value_matches_no_row(t, linked, values):
    visitor = access(AnonymousUser(), given=values)
    assert not visitor.filter("view", Sheet) and not visitor.can("view", t.memo)


def test_a_given_value_opens_its_row_for_that_question_alone(t, linked):
    values = {"share": "s3cret"}
    for user in (AnonymousUser(), t.zoe):
        asker = access(user, given=values)
        assert list(asker.filter("view", Sheet)) == [t.plan] and asker.explain("view", t.plan)
        assert access(asker.principal).can("view", t.plan)
        assert allowed(user, "view", Sheet) == set() and not access(user, given={"share": "x"}).can("view", t.plan)
    assert who("view", t.plan, given=values).count() == 3 and not who("view", t.plan)
    with enforced(AnonymousUser(), given=values):
        assert list(Sheet.objects.all()) == [t.plan]
    for number in range(260):
        assert not access(t.zoe, given={"share": number}).can_any("change", Sheet)
    with pytest.raises(ConfigurationError, match="must be a dict"):
        access(t.zoe, given="s3cret")


def from_query(request):
    access(request).can_any("view", Sheet)
    return request.GET


@pytest.mark.parametrize("function", [from_query, f"{__name__}.from_query"])
def test_the_setting_takes_them_from_the_request(t, linked, configure, rf, function):
    configure(GIVEN=function)
    request = rf.get("/?share=s3cret")
    request.user = AnonymousUser()
    assert access(request).can("view", t.plan) and access(request, given={"other": 1}).can("view", t.plan)
    assert not access(request, given={"share": "x"}).can("view", t.plan)


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("lookup", ["closes__gt", "due__gte", "closes__date__gte"])
def test_now_is_read_at_each_decision(t, policy, monkeypatch, settings, stored, lookup):
    settings.TIME_ZONE = "UTC"
    start, value = timezone.now(), now + timedelta(days=2)
    Sheet.objects.filter(pk=t.plan.pk).update(closes=start + timedelta(days=5), due=start.date() + timedelta(days=5))
    t.plan.refresh_from_db()
    if stored:
        grant(t.ann, "view", Sheet, where={lookup: value})
        assert Grant.objects.get(user=t.ann).condition == [{lookup: {"$now": 172800}}]
    else:
        policy(Sheet, rules={"view": where(**{lookup: value})})
    rows = access(t.ann).filter("view", Sheet)
    assert agreed(t.ann, "view", Sheet) == {t.plan}
    monkeypatch.setattr(timezone, "now", lambda: start + timedelta(days=5))
    assert not access(t.ann).can("view", t.plan) and not rows.all()


def test_now_may_stand_beside_me(t, policy):
    policy(Sheet, rules={"view": where(closes__range=(me.date_joined, now + timedelta(days=1)))})
    Sheet.objects.filter(pk=t.plan.pk).update(closes=timezone.now())
    assert agreed(t.ann, "view", Sheet) == {t.plan}


@pytest.mark.parametrize(
    "condition",
    [
        {"size": now},
        {"closes__in": {"$now": 0}},
        {"closes__contains": now},
        {"closes": {"$now": "1"}},
        {"closes": {"$now": 10**12}},
        {"token": given.share},
    ],
)
def test_a_stored_condition_refuses_what_it_cannot_hold(t, condition):
    with pytest.raises(InvalidInput):
        grant(t.ann, "view", Sheet, where=condition)
