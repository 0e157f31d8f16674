"""The page that shows who has access to a row, and shares it."""

from datetime import timedelta

import pytest
from django.contrib.admin import AdminSite
from django.test import Client
from django.urls import path
from django.utils import timezone

from accesscontrol import access, assign, grant
from accesscontrol.admin import responses
from accesscontrol.models import Assignment, Grant, Role
from tests import factories
from tests.admin.support import NamedAdmin, errors, page_of, saved
from tests.app.models import Doc

pytestmark = pytest.mark.usefixtures("pages")


@pytest.fixture
def sharer(w, staff):
    grant(w.alice, ["view", "share"], on=w.a1)
    return staff


def users(response):
    return [user.username for user in response.context["users"]["page"]]


def lines(response, kind):
    return [(line.holder, line.gives, line.target) for line, *_ in response.context[kind]["lines"]]


def test_it_says_who_has_access_and_through_what(w, root):
    group = factories.GroupFactory(name="team")
    group.user_set.add(w.bob)
    assign(group, "viewer", on=w.A)
    assign(w.carol, "viewer", on=w.pB)
    grant(w.carol, "view", on=w.a1, expires=timezone.now() - timedelta(1))
    response = root.get(page_of(w.a1))
    assert users(response) == ["alice", "bob"]
    assert lines(response, "assignments") == [("Group: team", str(Role.objects.get(slug="viewer")), "Org: org-A")]
    assert lines(response, "grants")[0] == ("carol", "view", "Doc: doc-a1")
    assert response.text.count(">expired<") == 1
    assert users(root.get(page_of(w.a1), {"action": "publish"})) == ["alice"]
    assert root.get(page_of(w.a1), {"action": "nope", "user": "x", "users": "9" * 30}).status_code == 200


def test_it_explains_a_yes_and_a_no(w, root):
    assign(w.bob, "viewer", on=w.pA)
    assert "the role “viewer”" in root.get(page_of(w.a1), {"user": w.bob.pk}).text
    assert "carol may not view this doc" in root.get(page_of(w.a1), {"user": w.carol.pk}).text


def test_a_sharer_sees_only_the_records_that_they_may_view(w, sharer):
    assign(w.bob, factories.RoleFactory(slug="covert", name="covert"), on=w.pA)
    grant("covert", "view", on=Doc)
    response = sharer.get(page_of(w.a1), {"user": w.bob.pk})
    assert lines(response, "assignments") == []
    assert lines(response, "grants") == [("alice", "view, share", "Doc: doc-a1")]
    assert "covert" not in response.text and "project-A" not in response.text


def test_hidden_users_are_neither_listed_nor_checked_nor_shared_with(shops, sharer):
    w = shops
    grant(w.carol, "view", on=w.a1)
    hidden, missing = (sharer.get(page_of(w.a1), {"user": key}) for key in (w.carol.pk, 10**9))
    assert errors(hidden) == errors(missing) == ["There is no such user."]
    assert users(hidden) == ["alice"] and "carol" not in hidden.text
    assert errors(sharer.post(page_of(w.a1), {"_share": "", "user": w.bob.pk, "actions": "view"})) == errors(hidden)


def test_it_needs_the_right_to_view_the_grants_and_a_hidden_row_is_missing(w, sharer):
    grant(w.alice, "view", on=w.a2)
    assert page_of(w.a1) in sharer.get(f"/admin/app/doc/{w.a1.pk}/change/").text
    assert page_of(w.a2) not in sharer.get(f"/admin/app/doc/{w.a2.pk}/change/").text
    for method in (sharer.get, sharer.post):
        assert method(page_of(w.a2)).status_code == 403
        hidden, missing = method(page_of(w.b1)), method(f"/admin/app/doc/{10**30}/access/")
        assert (hidden.status_code, hidden.text) == (404, missing.text)
    assert "/login/" in Client().get(page_of(w.a1)).url


def test_sharing_is_capped(w, sharer):
    url, sent = page_of(w.a1), {"_share": "", "user": w.bob.pk}
    response = sharer.post(url, sent | {"actions": ["delete"]})
    assert "You cannot give “delete”" in errors(response)[0] and "selected>bob<" in response.text
    assert errors(sharer.post(url, sent)) == ["Choose either a role or actions."]
    assert not Grant.objects.filter(user=w.bob).exists()
    assert saved(sharer.post(url, sent | {"actions": ["view"]}))
    assert access(w.bob).can("view", w.a1)


def test_revoking_reaches_only_the_records_of_the_page(w, sharer):
    grant(w.bob, "view", on=[w.a1, w.b1])
    assign(w.bob, "viewer", on=w.pA)
    here, elsewhere = (Grant.objects.get(user=w.bob, key_int=row.pk) for row in (w.a1, w.b1))
    for value in (f"grants:{elsewhere.pk}", f"assignments:{Assignment.objects.get().pk}", "grants:x", ""):
        assert "nothing to revoke" in sharer.post(page_of(w.a1), {"_revoke": value}, follow=True).text
    strict = Client(enforce_csrf_checks=True)
    strict.force_login(w.alice)
    assert strict.post(page_of(w.a1), {"_revoke": f"grants:{here.pk}"}).status_code == 403
    assert "Revoked “view” from bob" in sharer.post(page_of(w.a1), {"_revoke": f"grants:{here.pk}"}, follow=True).text
    assert list(Grant.objects.filter(user=w.bob)) == [elsewhere] and Assignment.objects.exists()
    assert sharer.post(page_of(w.a1), {"_revoke": f"grants:{Grant.objects.get(user=w.alice).pk}"}).url == "/admin/"


def test_a_viewer_can_neither_share_nor_revoke(w, staff):
    assign(w.alice, "permission-viewer")
    grant(w.alice, "view", on=w.a1)
    page = staff.get(page_of(w.a1)).text
    assert "_share" not in page and "_revoke" not in page
    assert staff.post(page_of(w.a1), {"_share": "", "user": w.bob.pk, "actions": "view"}).status_code == 403
    staff.post(page_of(w.a1), {"_revoke": f"grants:{Grant.objects.get(user=w.alice).pk}"})
    assert Grant.objects.filter(user=w.alice).exists()


def test_a_grant_from_code_cannot_be_revoked(w, root):
    record = next(each for each in Grant.objects.filter(from_code=True) if each.target_model is Doc)
    assert "default_roles" in root.post(page_of(w.a1), {"_revoke": f"grants:{record.pk}"}, follow=True).text
    assert Grant.objects.filter(pk=record.pk).exists()


def test_it_works_on_a_bare_site_and_with_a_custom_template(w, sharer, serve, settings, tmp_path):
    custom = '{% extends "admin/change_form.html" %}{% block object-tools-items %}<li>Mine</li>{% endblock %}'
    (tmp_path / "custom.html").write_text(custom)
    settings.TEMPLATES = [settings.TEMPLATES[0] | {"DIRS": [tmp_path]}]
    site = AdminSite(name="other")
    site.register(Doc, NamedAdmin, change_form_template="custom.html")
    serve(path("other/", site.urls))
    url = f"/other/app/doc/{w.a1.pk}/access/"
    page = sharer.get(url.replace("access", "change")).text
    assert "<li>Mine</li>" in page and url in page
    assert 'data-ajax--url="/other/app/doc/access-choices/"' in sharer.get(url).text
    assert saved(sharer.post(url, {"_share": "", "user": w.bob.pk, "actions": "view"}))


def test_records_have_no_access_page(w, root):
    assert root.get(page_of(Grant.objects.first())).status_code == 404


def test_a_role_is_shared_with_exactly_one_holder(w, root):
    body = {"_share": "", "role": Role.objects.get(slug="viewer").pk}
    assert errors(root.post(page_of(w.a1), body)) == ["Choose either a user or a group."]
    assert saved(root.post(page_of(w.a1), body | {"user": w.bob.pk}))
    assert (access(w.bob).can("view", w.a1), access(w.bob).can("view", w.a2)) == (True, False)


def test_the_next_page_of_users_keeps_the_chosen_action(w, root, monkeypatch):
    monkeypatch.setattr(responses, "PER_PAGE", 1)
    grant(w.bob, "publish", on=w.a1)
    assert "?action=publish&amp;users=2#users" in root.get(page_of(w.a1), {"action": "publish"}).text


def test_sharing_takes_a_note_and_keeps_the_old_one_without(w, root):
    for note in ("why", ""):
        saved(root.post(page_of(w.a1), {"_share": 1, "user": w.bob.pk, "actions": ["view"], "note": note}))
        assert Grant.objects.get(user=w.bob).note == "why"
