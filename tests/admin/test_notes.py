"""The note of a grant or an assignment, in the admin."""

import pytest

from accesscontrol import grant
from accesscontrol.models import Assignment, AuditEvent, Grant, Role
from tests.admin.support import OURS, edit, errors, page_of, saved

NOTE, ESCAPED = "<script>why</script>", "&lt;script&gt;why&lt;/script&gt;"


@pytest.mark.parametrize("model", [Grant, Assignment])
def test_a_note_is_entered_and_shown_as_text(w, root, model):
    what = {"actions": ["view"]} if model is Grant else {"role": Role.objects.get(slug="viewer").pk}
    listing = f"{OURS}{model._meta.model_name}/"
    saved(root.post(f"{listing}add/", {"user": w.bob.pk, "model": "app.doc", "row": w.a1.pk, "note": NOTE, **what}))
    record, event = model.objects.get(user=w.bob), AuditEvent.objects.get()
    for url in (listing, edit(record), page_of(w.a1), f"{OURS}auditevent/", edit(event)):
        text = root.get(url).text
        assert ESCAPED in text and NOTE not in text, url
    assert "255" in errors(root.post(edit(record), {"note": "x" * 256, **what}))[0]
    saved(root.post(edit(record), {"note": "", **what}))
    assert model.objects.get(user=w.bob).note == ""


def test_sharing_takes_a_note_and_keeps_the_old_one_without(w, root):
    for note in ("why", ""):
        saved(root.post(page_of(w.a1), {"_share": 1, "user": w.bob.pk, "actions": ["view"], "note": note}))
        assert Grant.objects.get(user=w.bob).note == "why"


def test_the_trail_does_not_name_the_row_that_took_a_deleted_ones_key(w, root):
    grant(w.bob, "view", on=w.a1)
    key = w.a1.pk
    w.a1.delete()
    w.pB.docs.create(pk=key, name="successor")
    text = root.get(f"{OURS}auditevent/").text
    assert f"Doc #{key}" in text and "successor" not in text
