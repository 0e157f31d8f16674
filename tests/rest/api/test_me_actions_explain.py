"""The endpoints that tell callers about their own access."""

import pytest

from accesscontrol import access, assign, grant
from tests.rest.support import outcome


def test_me_describes_the_caller(shops, api):
    assign(shops.alice, "viewer")
    assign(shops.alice, "editor", on=shops.pA)
    grant(shops.alice, "reports.generate")
    body = api(shops.alice).get("/access/me/").json()
    assert (body["username"], body["realms"], body["realm"]) == ("alice", ["north"], None)
    assert (body["roles"], body["permissions"]) == (["viewer"], ["reports.generate"])
    assert body["models"]["app.doc"] == ["add", "change", "view", "list"]
    assert outcome(api(None).get("/access/me/")) == (401, "INVALID_TOKEN")


def test_actions_answers_alike_for_hidden_and_missing_ids(w, editor):
    grant(w.alice, "delete", on=w.b1)
    body = editor.get(f"/access/actions/?model=app.doc&id={w.a1.pk}&id={w.b1.pk}&id=999999").json()
    assert body[str(w.a1.pk)] == access(w.alice).actions(w.a1)
    assert body[str(w.b1.pk)] == body["999999"] == dict.fromkeys(body["999999"], False)


def test_actions_takes_a_thousand_ids_and_no_more(w, editor):
    url = "/access/actions/?model=app.doc" + "".join(f"&id={key}" for key in range(1000))
    assert len(editor.get(url).json()) == 1000
    for more in ("&id=1000", "&id=1" * 5000):
        response = editor.get(url + more)
        assert (response.status_code, "1,000" in response.json()["id"][0]) == (400, True)


@pytest.mark.parametrize(
    ("query", "field"),
    [
        ("id=1", "model"),
        ("model=x&id=1", "model"),
        ("model=app.doc&id=x", "id"),
        ("model=app.doc&id=", "id"),
        ("model=app.doc&id=" + "9" * 40, "id"),
    ],
)
def test_actions_names_what_is_malformed(editor, query, field):
    response = editor.get(f"/access/actions/?{query}")
    assert (response.status_code, list(response.json())) == (400, [field])
