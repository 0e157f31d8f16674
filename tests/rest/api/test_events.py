"""What `events/` has beyond the admin. `tests/managing/trail` covers both."""

from accesscontrol import assign, grant
from accesscontrol.models import AuditEvent

EVENTS = "/access/events/"


def test_events_are_read_only_paged_and_filtered_by_row(w, api):
    assign(w.carol, "permission-manager")
    grant(w.bob, "view", on=[w.a1, w.a2])
    client, event = api(w.carol), AuditEvent.objects.get(kind="grant", key_int=w.a1.pk)
    assert client.get(EVENTS, {"page_size": 1}).json()["next"]
    (found,) = client.get(EVENTS, {"model": "app.doc", "row": w.a1.pk}).json()["results"]
    assert found == client.get(f"{EVENTS}{event.pk}/").json()
    assert (found["model"], found["row"], found["summary"]) == ("app.doc", str(w.a1.pk), "view")
    assert found["changes"][0] == {"name": "holder", "label": "Recipient", "before": "", "after": "bob"}
    for query in ({"row": 1}, {"model": "\0"}, {"model": "app.doc", "row": "9" * 40}):
        assert client.get(EVENTS, query).status_code == 400
    assert {client.post(EVENTS).status_code, client.delete(f"{EVENTS}{event.pk}/").status_code} == {405}
    assert client.get(f"{EVENTS}export/", HTTP_ACCEPT="text/csv")["Content-Type"] == "text/csv; charset=utf-8"
    for page in ("", f"{event.pk}/"):
        assert "doc-a1" in client.get(EVENTS + page, HTTP_ACCEPT="text/html").text
        assert client.options(EVENTS + page).status_code == 200


def test_a_visitor_has_to_sign_in(db, api):
    assert {api(None).get(EVENTS + page).status_code for page in ("", "1/", "export/")} == {401}
