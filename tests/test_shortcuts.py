"""`get_allowed_or_404` and `holders_of`."""

from contextlib import nullcontext
from datetime import timedelta

import pytest
from asgiref.sync import async_to_sync
from django.contrib.auth.models import Group, User
from django.db import connection
from django.http import Http404, HttpResponse
from django.test.utils import CaptureQueriesContext
from django.urls import path
from django.utils import timezone

from accesscontrol import SIGNED_IN, AccessDenied, ConfigurationError, assign, enforced, grant, predicate
from accesscontrol.models import Grant, Role
from accesscontrol.shortcuts import aget_allowed_or_404, get_allowed_or_404, holders_of
from tests.app.models import Doc, Guild, Squad
from tests.factories import UserFactory
from tests.inspection.access_audit.support import findings


@pytest.fixture(params=["plain", "enforced"])
def alices(request, w, rf):
    """A request by alice, who may view a1 and a2 and change a1, and the block to ask in."""
    grant(w.alice, "view", on=[w.a1, w.a2])
    grant(w.alice, "change", on=[w.a1, w.b1])
    w.request = rf.get("/")
    w.request.user = w.alice
    return lambda: enforced(w.request) if request.param == "enforced" else nullcontext()


def fetched(*args, fetch=get_allowed_or_404, **lookups):
    try:
        return fetch(*args, **lookups)
    except Http404 as error:
        return 404, str(error)
    except AccessDenied:
        return 403


MISSING = (404, "Nothing was found.")


def test_a_row_is_returned_refused_or_not_found(w, alices):
    keys = [w.a1.pk, w.a2.pk, w.b1.pk, 999999, "x", "", "9" * 40, None, [1]]
    with alices():
        assert [fetched(w.request, "change", Doc, pk=key) for key in keys] == [w.a1, 403, *[MISSING] * 7]
        assert fetched(w.request, "view", Doc, name="a\0b") == MISSING
        assert fetched(w.request, "view", w.pA.docs, name="doc-a2") == w.a2
        assert fetched(w.request, "view", Doc.objects.exclude(pk=w.a2.pk), name__startswith="doc") == w.a1
        twin = async_to_sync(aget_allowed_or_404)
        assert [fetched(w.request, "change", Doc, fetch=twin, pk=key) for key in keys[:3]] == [w.a1, 403, MISSING]


def test_a_lookup_tells_nothing_of_what_is_hidden(w, alices):
    guesses = [{"secret": "secret-a1"}, {"secret__isnull": False}, {"project__name": "project-A"}]
    with alices():
        assert [fetched(w.request, "view", Doc, pk=w.a1.pk, **guess) for guess in guesses] == [MISSING] * 3
    grant(w.alice, "view", on=w.a1, fields="secret")
    grant(w.alice, "view", on=w.pA)
    with alices():
        assert [fetched(w.request, "view", Doc, pk=w.a1.pk, **guess) for guess in guesses] == [w.a1] * 3


def test_a_row_that_a_predicate_hides_is_not_found(w, alices, policy):
    policy(Doc, rules={"view": predicate(lambda user, row: row.name == "doc-a2")})
    with alices():
        assert fetched(w.request, "view", Doc, pk=w.a1.pk) == MISSING
        assert fetched(w.request, "view", Doc, name__startswith="doc") == w.a2


def test_mistakes_are_not_taken_for_a_missing_row(w):
    for action, rows in [("chnage", Doc), ("view", Group)]:
        with pytest.raises(ConfigurationError):
            get_allowed_or_404(w.alice, action, rows, pk=999999)
    for row in (Doc, Doc(), None):
        with pytest.raises(ConfigurationError):
            holders_of(row)


def checked(request, pk):
    return HttpResponse(get_allowed_or_404(request, "view", Doc, pk=pk).name)


def unchecked(request, pk):
    return HttpResponse(Doc.objects.get(pk=pk).name)


def test_the_audit_counts_it_as_a_check(db, serve, settings):
    settings.MIDDLEWARE = [each for each in settings.MIDDLEWARE if "Enforcement" not in each]
    serve(path("checked/<pk>/", checked), path("unchecked/<pk>/", unchecked))
    found = findings("view")
    assert (found["/checked/<pk>/"][0], found["/unchecked/<pk>/"][0]) == ("note", "unguarded")


def summary(row):
    return {each.holder: (each.actions, each.roles) for each in holders_of(row)}


def test_each_holder_is_listed_once_with_what_was_given_on_the_row_itself(t):
    group, guild = Group.objects.create(name="group"), Guild.objects.create(name="guild")
    for holder in (t.ann, group, t.eng, guild, "reader", SIGNED_IN):
        grant(holder, "view", on=t.inner)
    grant(t.ann, ["view", "change"], on=t.inner, expires=timezone.now() + timedelta(days=1))
    for holder, row in [(t.eng, t.inner), (t.ben, t.inner), (t.zoe, t.top), (t.zoe, t.acme)]:
        assign(holder, "writer", on=row)
    grant(t.zoe, "view", on=type(t.inner))
    grant(t.web, "delete", on=t.inner, note="over")
    Grant.objects.filter(note="over").update(expires=timezone.now())
    viewing = dict.fromkeys([group, guild, Role.objects.get(slug="reader"), SIGNED_IN], (("view",), ()))
    others = {t.ann: (("view", "change"), ()), t.eng: (("view",), ("writer",)), t.ben: ((), ("writer",))}
    assert summary(t.inner) == viewing | others
    assert [(len(each.grants), len(each.assignments)) for each in holders_of(t.inner)[:3]] == [(2, 0), (1, 0), (1, 1)]


def test_a_grant_on_a_field_is_no_action_on_the_row(w):
    grant(w.bob, "change", on=w.a1, fields="secret")
    [share] = holders_of(w.a1)
    assert (share.holder, share.actions, share.grants[0].field) == (w.bob, (), "secret")


def test_more_holders_take_no_more_queries(t):
    counts = []
    for number in range(3):
        team = Squad.objects.create(name="more", company=t.acme)
        for holder in (UserFactory(), Group.objects.create(name=number), team):
            grant(holder, "view", on=t.top)
            assign(holder, "reader", on=t.top)
        with CaptureQueriesContext(connection) as queries:
            assert len(summary(t.top)) == 3 * (number + 1)
        counts.append(len(queries))
    assert counts == [6] * 3


def test_enforcement_leaves_out_hidden_records_and_holders(t, policy):
    policy(User)
    for holder in (t.ben, t.zoe, t.eng, t.web):
        assign(holder, "reader", on=t.top)
    grant(t.ann, "view", on=[t.top, t.ben, t.eng])
    with enforced(t.ann):
        assert holders_of(t.top) == []
    assign(t.ann, "boss", on=t.top)
    with enforced(t.ann):
        assert summary(t.top) == dict.fromkeys([t.ben, t.eng], ((), ("reader",)))
