"""Searching the audit trail, in the admin and over REST alike."""

from datetime import UTC, datetime

from django.contrib.auth.models import Group, User

from accesscontrol import SIGNED_IN, grant
from accesscontrol.current import acting_as
from accesscontrol.managing.trail import search
from accesscontrol.models import AuditEvent
from tests.app.models import Shop


def test_each_filter_finds_its_events(w, trail):
    User.objects.filter(pk=w.bob.pk).update(username="Émile_1", last_name="Zola")
    Shop.objects.filter(pk=w.north_shop.pk).update(name="Großer Ärger 100%")
    with acting_as(w.alice):
        grant(w.bob, "view", on=w.north_product)
    # Half past midnight on 2 March, in the project's time zone.
    AuditEvent.objects.update(time=datetime(2020, 3, 1, 23, 30, tzinfo=UTC))
    grant(Group.objects.create(name="buyers"), "view", on=w.north_shop)
    grant(SIGNED_IN, "view", on=w.north_shop)
    Shop.objects.update(name="later")
    expected = {
        1: [
            *({"recipient": term} for term in ("éMILE_", "zola", "BUYERS", "signed")),
            *({"q": term} for term in ("émile", "alice", "north PRODUCT")),
            {"author": "ALI", "verb": "created"},
            {"since": "2020-03-02", "until": "2020-03-02"},
        ],
        2: [{"target": "äRGER"}, {"target": "%"}, {"since": "2020-03-03"}],
        3: [{}, {"kind": "grant"}, {"q": " "}],
        0: [{"until": "2020-03-01"}, {"kind": "role"}, {"author": "émile"}, {"recipient": "buyers", "author": "alice"}],
    }
    for count, queries in expected.items():
        for query in queries:
            assert (len(trail.lines(**query)), len(trail.exported(**query)) - 1) == (count, count), query


def test_bad_input_is_explained(w, trail, monkeypatch):
    grant(w.bob, "view", on=w.north_product)
    monkeypatch.setattr(search, "MAX_PEOPLE", 0)
    problems = [
        ({"q": "\0"}, "Null characters"),
        ({"target": "x" * 201}, "at most 200"),
        ({"since": "2020-02-30"}, "valid date"),
        ({"since": "0001-01-01"}, "greater than"),
        ({"until": "9999-12-31"}, "less than"),
        ({"since": "2020-01-02", "until": "2020-01-01"}, "before the first"),
        ({"kind": "\0"}, "not one of the choices"),
        ({"recipient": "bob"}, "Too many people"),
    ]
    for query, message in problems:
        page, export = trail.get(**query), trail.get("export/", **query)
        assert (page.status_code, export.status_code) == (200 if trail.in_admin else 400, 400), query
        assert message in page.text and message in export.text and "product-north" not in page.text
    assert trail.lines(q="🎉 \\ ' \" ( é[") == []
