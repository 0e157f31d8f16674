"""Granting and revoking with `expires=`. A date lasts to the end of that day, in the current time zone."""

from datetime import UTC, date, datetime
from unittest import mock
from zoneinfo import ZoneInfo

import pytest
from django.urls import include, path
from django.utils import timezone
from rest_framework.test import APIClient

from accesscontrol import InvalidInput, assign, grant, revoke, unassign
from accesscontrol.models import Assignment
from tests.app.models import Doc
from tests.granting.support import given
from tests.support import allowed

DAY = date(2127, 1, 1)
END = datetime(2127, 1, 1, 23, 59, 59, tzinfo=ZoneInfo("Europe/Budapest"))


def test_what_expires_leaves_what_is_permanent(w, hours):
    grant(w.alice, "view", on=w.a1)
    grant(w.alice, ["view", "change"], on=w.a1, expires=hours(1))
    assign(w.alice, "editor", on=w.pB, expires=hours(1))
    assert allowed(w.alice, "change", Doc) == {w.a1, w.b1}
    with mock.patch("django.utils.timezone.now", return_value=hours(1)):
        assert allowed(w.alice, "change", Doc) == set()
        assert allowed(w.alice, "view", Doc) == {w.a1}


@pytest.mark.parametrize(("give", "take", "what"), [(grant, revoke, "view"), (assign, unassign, "viewer")])
def test_taking_away_without_an_expiry_matches_every_expiry(w, hours, give, take, what):
    for expires in (None, hours(1), hours(2), hours(2).astimezone()):
        give(w.alice, what, on=w.a1, expires=expires)
    assert take(w.alice, what, on=w.a1, expires=hours(1)) == 1
    assert take(w.alice, what, on=w.a1) == 2
    assert allowed(w.alice, "view", Doc) == set()


def test_a_date_gives_and_takes(w):
    grant(w.alice, "view", on=w.a1, expires=DAY)
    assign(w.alice, "viewer", on=w.pB, expires=DAY)
    assert given().get().expires == Assignment.objects.get().expires == END
    assert revoke(w.alice, "view", on=w.a1, expires=date(2127, 1, 2)) == 0
    assert revoke(w.alice, "view", on=w.a1, expires=DAY) == unassign(w.alice, "viewer", on=w.pB, expires=DAY) == 1


def test_yesterday_is_over_and_tomorrow_is_not(w, hours):
    grant(w.alice, "view", on=w.a1, expires=timezone.localdate(hours(-25)))
    grant(w.alice, "view", on=w.a2, expires=timezone.localdate(hours(1)))
    assert allowed(w.alice, "view", Doc) == {w.a2}


def test_without_time_zones_it_is_naive(w, settings):
    settings.USE_TZ = False
    grant(w.alice, "view", on=w.a1, expires=DAY)
    assert given().get().expires == END.replace(tzinfo=None)


@pytest.mark.parametrize("expires", [date.max, date.min, "2127-01-01"])
def test_what_is_no_usable_date_is_refused(w, expires):
    with pytest.raises(InvalidInput, match="date"):
        grant(w.alice, "view", on=w.a1, expires=expires)


def test_rest_takes_a_date(w, root, serve):
    serve(path("", include("accesscontrol.rest.urls")))
    client = APIClient()
    client.force_authenticate(root)

    def post(expires):
        return client.post("/assignments/", {"user": w.alice.pk, "role": "viewer", "expires": expires})

    assert post("2127-01-01").data["expires"] == END.isoformat()
    assert post("2127-01-01T00:00").data["expires"] == "2127-01-01T00:00:00+01:00"
    assert [post(text).status_code for text in ("2127-02-30", "9999-12-31", "0001-01-01", 5)] == [400] * 4


def test_an_aware_expiry_is_stored_as_local_time_without_time_zones(w, settings):
    settings.USE_TZ = False
    grant(w.bob, "view", on=w.a1, expires=datetime(2999, 1, 1, tzinfo=UTC))
    assert given().get().expires == datetime(2999, 1, 1, 1)
