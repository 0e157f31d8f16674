"""A grant or an assignment may carry a note, which is no part of what it gives."""

import pytest
from django.urls import include, path
from rest_framework.test import APIClient

from accesscontrol import InvalidInput, assign, grant, revoke
from accesscontrol.models import Assignment, AuditEvent
from tests.app.models import Doc
from tests.granting.support import given, refused, statements

pytestmark = pytest.mark.django_db


@pytest.fixture
def client(root, serve):
    serve(path("", include("accesscontrol.rest.urls")))
    client = APIClient()
    client.force_authenticate(root)
    return client


def test_granting_again_sets_a_note_or_keeps_it(w):
    grant(w.alice, "view", on=w.a1)
    signature = given().get().signature
    notes = []
    for action, note in [("view", "ticket 1 🎫"), ("change", None), ("view", ""), ("delete", "ticket 2")]:
        grant(w.alice, action, on=w.a1, note=note)
        notes.append(given().get(signature=signature).note)
    assert notes == ["ticket 1 🎫"] * 3 + ["ticket 2"]
    revoke(w.alice, "delete", on=w.a1)
    assert (given().get().actions, given().get().note) == (["change", "view"], "ticket 2")


def test_the_trail_has_each_note_once(w):
    for note in (None, "one", "one", "two"):
        assign(w.alice, "viewer", on=w.pA, note=note)
    events = AuditEvent.objects.order_by("pk")
    told = [(event.verb, (event.before or {}).get("note"), event.after.get("note")) for event in events]
    assert told == [("created", None, None), ("changed", None, "one"), ("changed", "one", "two")]
    assert Assignment.objects.get().note == "two"


def test_notes_on_many_rows_take_no_statement_per_row(w):
    def cost(count):
        Doc.objects.bulk_create(Doc(name=f"bulk-{count}", project=w.pA) for _ in range(count))
        rows = Doc.objects.filter(name=f"bulk-{count}")
        return [statements(lambda note=note: grant(w.alice, "view", on=rows, note=note)) for note in "ab"]

    cost(1)
    assert cost(2) == cost(60)
    assert given().filter(note="b").count() == 63


@pytest.mark.parametrize("note", ["x" * 256, "a\0b", "\ud800", 5, ["text"]], ids=repr)
def test_what_cannot_be_stored_is_refused(w, note):
    with refused(InvalidInput, "255 characters" if note == "x" * 256 or not isinstance(note, str) else "NUL") as caught:
        grant(w.alice, "view", on=w.a1, note=note)
    assert caught.value.argument == "note"


@pytest.mark.parametrize(("route", "what"), [("grants", {"actions": ["view"]}), ("assignments", {"role": "viewer"})])
def test_rest_stores_keeps_and_clears_a_note(w, client, route, what):
    body = {"user": w.alice.pk, "model": "app.doc", "row": w.a1.pk, **what}
    created = client.post(f"/{route}/", {**body, "note": "<b>why</b>"}).data
    url = f"/{route}/{created['id']}/"
    assert created["note"] == "<b>why</b>"
    for kept in (client.post(f"/{route}/", body), client.put(url, body), client.patch(url, what)):
        assert kept.data["note"] == "<b>why</b>"
    assert [client.patch(url, {"note": note}).data["note"] for note in ("other", "")] == ["other", ""]
    for note in ("x" * 256, "a\0b", None, {}):
        assert list(client.patch(url, {"note": note}).data) == ["note"]
