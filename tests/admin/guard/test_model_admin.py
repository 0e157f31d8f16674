"""The pages about one row, popups and the history name nothing hidden."""

import json
import re

import pytest
from django.contrib.admin.models import CHANGE, DELETION, LogEntry

from accesscontrol import grant, predicate
from tests import factories
from tests.admin.support import DOCS, PROJECTS, guarded
from tests.app.models import Doc, Process, Specimen

pytestmark = pytest.mark.usefixtures("site")


@pytest.mark.parametrize("page", ["change", "delete", "history"])
def test_a_hidden_row_is_a_missing_one(w, staff, page):
    grant(w.alice, "delete", on=w.a1)
    hidden, missing = (staff.get(f"{DOCS}{key}/{page}/", follow=True) for key in (w.b1.pk, 10**30))
    assert hidden.redirect_chain == missing.redirect_chain == [("/admin/", 302)]
    assert "doc-b1" not in hidden.text


def test_a_predicate_judges_one_row_without_judging_the_table(w, staff, policy, configure):
    policy(Doc, require={"view": predicate(lambda principal, row: row.name == "doc-a1")})
    configure(PREDICATE_LIMIT=1)
    assert [staff.get(f"{DOCS}{row.pk}/change/").status_code for row in (w.a1, w.a2)] == [200, 302]


def test_a_view_only_page_shows_nothing_hidden(w, staff):
    w.b1.tags.add(factories.TagFactory(name="hidden-tag"))
    grant(w.alice, "view", on=w.b1)
    url = f"{DOCS}{w.b1.pk}/change/"
    text = staff.get(url).text
    assert "doc-b1" in text and not [word for word in ("secret", "project-B", "hidden-tag") if word in text]
    assert staff.post(url, w.body).status_code == 403
    grant(w.alice, "view", on=w.b1, fields="secret")
    assert "secret-b1" in staff.get(url).text


def test_a_popup_gives_no_hidden_key(w, staff, admins, policy):
    policy(Process, protected_fields=["code"])
    policy(Specimen)
    admins((Process, guarded(search_fields=["id"])), (Specimen, guarded(autocomplete_fields=["process"])))
    shown, hidden = (Process.objects.create(code=code) for code in (71717, 82828))
    grant(w.alice, "view", on=Process)
    grant(w.alice, "view", on=shown, fields="code")
    for url in (
        "/admin/app/process/?_popup=1&_to_field=code",
        "/admin/autocomplete/?app_label=app&model_name=specimen&field_name=process",
    ):
        assert re.findall("71717|82828", staff.get(url).text) == ["71717"], url
    pages = [staff.get(f"/admin/app/process/{row.code}/change/?_to_field=code") for row in (shown, hidden)]
    assert [page.status_code for page in pages] == [200, 302]


def test_history_and_recent_actions_name_no_hidden_row(w, staff):
    gone = factories.DocFactory(name="doc-gone")
    LogEntry.objects.log_actions(w.alice.pk, [w.a1, w.b1], CHANGE)
    LogEntry.objects.log_actions(w.alice.pk, [gone], DELETION)
    gone.delete()
    LogEntry.objects.log_actions(w.bob.pk, [w.pA], CHANGE, json.dumps([{"added": {"name": "doc", "object": "doc-b1"}}]))
    index, history = staff.get("/admin/").text, f"{PROJECTS}{w.pA.pk}/history/"
    assert [name in index for name in ("doc-a1", "doc-gone", "doc-b1")] == [True, True, False]
    assert "Added doc “…”" in staff.get(history).text
    grant(w.alice, "view", on=Doc)
    assert "doc-b1" in staff.get(history).text and "doc-b1" in staff.get("/admin/").text
