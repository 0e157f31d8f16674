"""A hidden row that prevents a delete is not named."""

from django.db import models

from accesscontrol import grant
from tests.admin.support import PROJECTS, errors, formset, guarded, inline
from tests.app.models import Doc, Note, Project


def test_a_hidden_row_that_prevents_a_delete_is_not_named(w, staff, admins, monkeypatch):
    monkeypatch.setattr(Doc._meta.get_field("project").remote_field, "on_delete", models.PROTECT)
    admins((Project, guarded()))
    grant(w.alice, ["view", "delete"], on=w.pA)
    grant(w.alice, "view", on=w.a1)
    text = staff.post(f"{PROJECTS}{w.pA.pk}/delete/", {"post": "yes"}).text
    assert ("doc-a1" in text, "doc-a2" in text, "Rows that you cannot view" in text) == (True, False, True)


def test_an_inline_does_not_name_what_prevents_a_delete(w, staff, admins, monkeypatch):
    monkeypatch.setattr(Note._meta.get_field("doc").remote_field, "on_delete", models.PROTECT)
    admins((Project, guarded(fields=["name"], inlines=[inline(fields=["name"])])))
    Note.objects.create(doc=w.a1, name="covert")
    for row in (w.pA, w.a1):
        grant(w.alice, ["view", "change", "delete"], on=row)
    rows = formset("docs", [{"id": w.a1.pk, "name": w.a1.name, "DELETE": "on"}], 1)
    response = staff.post(f"{PROJECTS}{w.pA.pk}/change/", {"name": "p", **rows})
    assert errors(response) == ["Other rows depend on this one, so it cannot be deleted."]
