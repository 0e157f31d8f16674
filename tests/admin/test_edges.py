"""What the pages do with uncommon rows and input."""

from datetime import UTC, date, datetime

from django.contrib.admin.models import CHANGE, LogEntry
from django.contrib.contenttypes.models import ContentType
from django.db import models

from accesscontrol import SIGNED_IN, access, assign, grant
from accesscontrol.admin import access_page
from accesscontrol.models import AuditEvent, Grant, Role
from tests.admin.guard.test_changelist import DOCS, PROJECTS, formset, guarded, inline
from tests.admin.support import OURS, edit, errors, offered, page_of, saved
from tests.app.models import Doc, Note, Project, Specimen


def test_a_hidden_date_is_not_offered_as_a_hierarchy(w, staff, admins, policy):
    policy(Specimen, protected_fields=["day"])
    admins((Specimen, guarded(date_hierarchy="day", search_fields=[])))
    Specimen.objects.create(day=date(1987, 6, 5))
    grant(w.alice, "view", on=Specimen)
    assert "day__year=1987" not in staff.get("/admin/app/specimen/").text
    grant(w.alice, "view", on=Specimen, fields="day")
    assert "day__year=1987" in staff.get("/admin/app/specimen/").text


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


def test_a_raw_id_that_is_no_key_is_a_form_error(w, staff, admins):
    admins((Doc, guarded(fields=["project"], raw_id_fields=["project"])))
    assign(w.alice, "editor", on=w.pA)
    for text in ("x", "9" * 30):
        assert errors(staff.post(f"{DOCS}{w.a1.pk}/change/", {"project": text}))


def test_log_entries_that_other_code_wrote_break_no_page(w, staff, pages):
    grant(w.alice, "view", on=w.a1)
    common = {"user": w.alice, "content_type": ContentType.objects.get_for_model(Doc), "action_flag": CHANGE}
    LogEntry.objects.create(object_id=w.a1.pk, object_repr="shown", change_message="Plain words", **common)
    for key in ("x", "9" * 30, None):
        LogEntry.objects.create(object_id=key, object_repr="covert", **common)
    text = staff.get("/admin/").text
    assert ("shown" in text, "covert" in text) == (True, False)
    assert "Plain words" in staff.get(f"{DOCS}{w.a1.pk}/history/").text


def test_searching_an_annotation_works(w, root, admins):
    rows = Doc.objects.annotate(alias=models.F("name"))
    admins((Doc, guarded(search_fields=["alias", "name"], get_queryset=lambda self, request: rows.all())))
    assert list(root.get(DOCS, {"q": "doc-a1"}).context["cl"].result_list) == [w.a1]
    assert offered(root, "app.doc", "grant", term="doc-a1") == ["doc-a1"]


def test_a_role_is_shared_with_exactly_one_holder(w, root):
    body = {"_share": "", "role": Role.objects.get(slug="viewer").pk}
    assert errors(root.post(page_of(w.a1), body)) == ["Choose either a user or a group."]
    assert saved(root.post(page_of(w.a1), body | {"user": w.bob.pk}))
    assert (access(w.bob).can("view", w.a1), access(w.bob).can("view", w.a2)) == (True, False)


def test_the_next_page_of_users_keeps_the_chosen_action(w, root, monkeypatch):
    monkeypatch.setattr(access_page, "PER_PAGE", 1)
    grant(w.bob, "publish", on=w.a1)
    assert "?action=publish&amp;users=2#users" in root.get(page_of(w.a1), {"action": "publish"}).text


def test_uncommon_grants_are_put_in_words(w, root):
    grant(SIGNED_IN, "view", on=Doc, fields="*", expires=datetime(2999, 6, 5, tzinfo=UTC))
    assert "June 5, 2999" in root.get(edit(AuditEvent.objects.latest("pk"))).text
    grant(w.bob, "view", on=w.a1)
    Grant.objects.filter(user=w.bob).update(content_type=ContentType.objects.create(app_label="app", model="gone"))
    text = root.get(f"{OURS}grant/").text
    for words in ("every protected field", "June 5, 2999", "A model that no longer exists"):
        assert words in text


def test_our_pages_are_forbidden_without_access(staff, pages):
    assert {staff.get(f"{OURS}role/{page}").status_code for page in ("", "add/")} == {403}


def test_someone_in_no_realm_knows_only_those_in_none(shops, staff, pages):
    w = shops
    w.north.members.set([w.carol])
    grant(w.alice, ["view", "share"], on=w.a1)
    assert sorted(offered(staff, "auth.user")) == ["alice", "bob"]
