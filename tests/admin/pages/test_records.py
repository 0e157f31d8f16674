"""The pages of grants, assignments and restrictions."""

from datetime import UTC, datetime, timedelta

import pytest
from django.contrib import admin
from django.contrib.auth.models import User
from django.contrib.contenttypes.models import ContentType
from django.utils import timezone

from accesscontrol import SIGNED_IN, access, assign, grant, granted, me, restrict, where
from accesscontrol.admin import register_admins
from accesscontrol.models import Assignment, AuditEvent, Grant, Restriction, Role
from tests.admin.support import OURS, edit, errors, offered, page_of, saved
from tests.app.models import Doc

pytestmark = pytest.mark.usefixtures("pages")
ADD = f"{OURS}grant/add/"
NOTE, ESCAPED = "<script>why</script>", "&lt;script&gt;why&lt;/script&gt;"


def body(w, **values):
    return {"user": w.bob.pk, "model": "app.doc", "row": w.a1.pk, "actions": ["view"], **values}


def test_the_default_site_has_our_admins_and_they_pass_the_checks():
    register_admins(admin.site)
    assert admin.site.is_registered(Grant)
    assert admin.site.check(None) == []


def test_adding_what_exists_merges(w, root):
    for actions in (["view"], ["change", "publish"]):
        assert saved(root.post(ADD, body(w, actions=actions)))
    assert Grant.objects.get(user=w.bob).actions == ["change", "view", "publish"]
    assert AuditEvent.objects.filter(kind="grant", by=w.alice).count() == 2


def test_a_grant_may_be_on_fields_or_of_a_named_permission(w, root):
    assert saved(root.post(ADD, body(w, field=["secret", "*"], row="")))
    assert saved(root.post(ADD, {"user": w.bob.pk, "permission": "reports.generate"}))
    found = Grant.objects.filter(user=w.bob)
    assert set(found.values_list("field", "permission")) == {("secret", ""), ("*", ""), ("", "reports.generate")}
    assert saved(root.post(edit(found.get(field="")), {"expires_0": "2999-01-01"}))
    assert timezone.localtime(found.get(field="").expires).isoformat().startswith("2999-01-01T23:59:59")


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"where": '{"statos": "draft"}'}, "Did you mean 'status'?"),
        ({"where": "{"}, "valid JSON"),
        ({"where": "{}"}, "non-empty"),
        ({"model": "app.project", "row": "", "actions": ["publish"]}, "Unknown action 'publish'"),
        ({"field": ["cost"]}, "Unknown field 'cost'"),
        ({"actions": []}, "Tick at least one"),
        ({"audience": "signed_in"}, "exactly one"),
        ({"user": "", "audience": "everyone"}, "no public rule"),
        ({"user": "9" * 30}, "no such user"),
        ({"row": "x"}, "not a key"),
        ({"expires_0": "2001-01-01"}, "already passed"),
        ({"expires_0": "9999-12-31"}, "before the year 9999"),
    ],
)
def test_bad_input_is_explained(w, root, values, message):
    [error] = errors(root.post(ADD, body(w, **values)))
    assert message in error
    assert not Grant.objects.filter(from_code=False).exists()


def test_without_javascript_a_name_is_typed_and_never_guessed(w, root):
    assert errors(root.post(ADD, body(w, user="", user_typed="bo"))) == ["There is no such user."]
    assert saved(root.post(ADD, body(w, user="", user_typed="bob", row="", row_typed="doc-a2")))
    assert access(w.bob).can("view", w.a2)


def test_the_cap_is_a_form_error_that_keeps_the_input(w, staff):
    grant(w.alice, ["view", "share"], on=w.a1)
    response = staff.post(ADD, body(w, actions=["view", "delete"]))
    assert "You cannot give “delete”" in errors(response)[0]
    assert "selected>bob<" in response.text and "selected>doc-a1<" in response.text
    assert not Grant.objects.filter(user=w.bob).exists()
    assert saved(staff.post(ADD, body(w)))
    record = Grant.objects.get(user=w.bob)
    assert "You cannot give “change”" in errors(staff.post(edit(record), {"actions": ["change"]}))[0]
    assert saved(staff.post(edit(record), {"actions": ["view", "share"]}))
    assert Grant.objects.get(user=w.bob).actions == ["view", "share"]
    assert saved(staff.post(edit(record, "delete"), {"post": "yes"}))
    assert not Grant.objects.filter(user=w.bob).exists()


def test_a_hidden_row_fails_like_a_missing_one(w, staff):
    grant(w.alice, ["view", "share"], on=w.a1)
    hidden, missing = (staff.post(ADD, body(w, row=key)) for key in (w.b1.pk, 10**9))
    assert errors(hidden) == errors(missing) == ["There is no such doc."]
    assert "doc-b1" not in hidden.text + staff.get(ADD, {"model": "app.doc", "row": w.b1.pk}).text


def test_an_edit_keeps_what_it_does_not_touch(w, root):
    until = timezone.now().replace(microsecond=5) + timedelta(days=1)
    grant(w.bob, "view", on=w.a1, where={"owner": me}, fields="secret", expires=until)
    record = Grant.objects.get(user=w.bob)
    form, local = root.get(edit(record)).context["adminform"].form, timezone.localtime(until)
    [line] = form["where"].value().lines
    sent = {"field": form["field"].value(), "where_0_field": line.name, "where_0_row": line.values}
    sent |= {"user": w.carol.pk, "row": w.b1.pk}
    sent |= {"expires_0": f"{local:%F}", "expires_1": f"{local:%T}", "actions": ["view", "change"]}
    assert saved(root.post(edit(record), sent))
    after = Grant.objects.get(pk=record.pk)
    assert (after.signature, after.actions) == (record.signature, ["change", "view"])


def test_an_edit_cannot_duplicate_another_record(w, root):
    grant(w.bob, "view", on=w.a1)
    grant(w.bob, "view", on=w.a1, where={"pages": 1})
    response = root.post(edit(Grant.objects.get(user=w.bob, condition__isnull=False)), {"actions": ["view"]})
    assert "already says this" in errors(response)[0]


def test_what_comes_from_code_is_marked_and_read_only(w, root):
    record = Grant.objects.filter(from_code=True).first()
    page = root.get(edit(record)).text
    assert "from code" in page and 'name="_save"' not in page
    assert root.post(edit(record), {"actions": ["delete"]}).status_code == 403
    assert root.post(edit(record, "delete"), {"post": "yes"}).status_code == 403
    root.post(f"{OURS}grant/", {"action": "delete_selected", "_selected_action": [record.pk], "post": "yes"})
    assert Grant.objects.get(pk=record.pk).mask == record.mask


def test_assignments_are_capped(w, staff):
    grant(w.alice, "share", on=w.pA)
    assign(w.alice, "viewer", on=w.pA)
    url, roles = f"{OURS}assignment/add/", dict(Role.objects.values_list("slug", "pk"))
    sent = {"user": w.bob.pk, "role": roles["viewer"], "model": "app.project", "row": w.pA.pk}
    assert offered(staff, "accesscontrol.role", "given") == [str(Role.objects.get(slug="viewer"))]
    assert errors(staff.post(url, sent | {"role": roles["editor"]})) == ["There is no such role."]
    assert "Choose which one" in errors(staff.post(url, sent | {"row": ""}))[0]
    assert errors(staff.post(url, sent | {"row": "", "model": ""}))
    assert saved(staff.post(url, sent))
    assert saved(staff.post(edit(Assignment.objects.get(user=w.bob)), {"expires_0": "2999-01-01"}))
    assert Assignment.objects.get(user=w.bob).expires and access(w.bob).can("view", w.a1)


def test_a_restriction_is_added_and_changed(w, root):
    sent = {"role": Role.objects.get(slug="viewer").pk, "model": "app.doc", "actions": ["view"]}
    assert errors(root.post(f"{OURS}restriction/add/", sent)) == ["Choose a field, and say what it has to be."]
    assert saved(root.post(f"{OURS}restriction/add/", sent | {"where": '{"pages": 1}'}))
    assert saved(root.post(edit(Restriction.objects.get()), sent | {"where": '{"pages": 2}'}))
    assert Restriction.objects.get().condition == [{"pages": 2}]


def test_lifting_a_restriction_beyond_the_cap_is_a_message(w, staff):
    restrict("viewer", "view", on=Doc, where={"pages": 1})
    grant(w.alice, ["view", "change", "delete"], on=Restriction)
    record, bulk = Restriction.objects.get(), {"action": "delete_selected", "post": "yes"}
    assert errors(staff.post(edit(record), {"actions": ["view"], "where": '{"pages": 2}'}))
    for url, sent in [(edit(record, "delete"), {}), (f"{OURS}restriction/", {"_selected_action": record.pk})]:
        page = staff.post(url, bulk | sent, follow=True).text
        assert "You cannot give" in page and "uccessfully" not in page
    assert Restriction.objects.get().condition == [{"pages": 1}]


def test_a_holder_who_is_hidden_is_never_named(w, staff, policy):
    policy(User, rules={"view": where(pk=me.pk)})
    grant(w.alice, ["view", "share"], on=w.a1)
    grant(w.alice, "view", on=AuditEvent)
    grant(w.carol, "view", on=w.a1)
    record, bulk = Grant.objects.get(user=w.carol), {"action": "delete_selected"}
    bulk["_selected_action"] = record.pk
    pages = [staff.get(edit(record, page)) for page in ("change", "delete", "history")]
    pages += [staff.get(f"{OURS}grant/"), staff.post(f"{OURS}grant/", bulk), staff.get(f"{OURS}auditevent/")]
    pages += [staff.get(edit(AuditEvent.objects.latest("pk"))), staff.post(edit(record), {})]
    pages += [staff.post(edit(record), {"actions": ["view", "share"]}, follow=True), staff.get("/admin/")]
    assert [("(hidden)" in page.text, "carol" in page.text) for page in pages] == [(True, False)] * len(pages)
    assert staff.get(f"{OURS}grant/?q=carol").context["cl"].result_count == 0
    assert staff.get(f"{OURS}grant/?q=alice").context["cl"].result_count == 1
    assert Grant.objects.get(user=w.carol).actions == ["view", "share"]
    staff.post(f"{OURS}grant/", bulk | {"post": "yes"})
    assert not Grant.objects.filter(user=w.carol).exists()
    assert "carol" not in staff.get("/admin/").text


def test_rows_that_are_only_managed_are_found_by_their_name_alone(w, staff, policy):
    policy(Doc, rules={"view": granted()})
    assign(w.alice, "permission-manager", on=w.pA)
    assert offered(staff, "app.doc", "grant", term="doc") == ["doc-a1", "doc-a2"]
    assert offered(staff, "app.doc", "grant", term="draft") == []
    assert saved(staff.post(ADD, body(w)))


def test_uncommon_grants_are_put_in_words(w, root):
    grant(SIGNED_IN, "view", on=Doc, fields="*", expires=datetime(2999, 6, 5, tzinfo=UTC))
    assert "June 5, 2999" in root.get(edit(AuditEvent.objects.latest("pk"))).text
    grant(w.bob, "view", on=w.a1)
    Grant.objects.filter(user=w.bob).update(content_type=ContentType.objects.create(app_label="app", model="gone"))
    text = root.get(f"{OURS}grant/").text
    for words in ("every protected field", "June 5, 2999", "A model that no longer exists"):
        assert words in text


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
