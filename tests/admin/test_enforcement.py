"""Admins without the mixin under the middleware, and guarded ones in report mode."""

from datetime import date

import pytest
from django.contrib import admin
from django.contrib.admin.models import CHANGE, LogEntry
from django.contrib.auth.admin import UserAdmin
from django.contrib.auth.models import Group, User
from django.db import models

from accesscontrol import NEVER, assign, grant
from accesscontrol.testing import assert_no_leaks
from tests import factories
from tests.admin.support import DOCS, OURS, PROJECTS, errors, formset, guarded, inline, page_of
from tests.app.models import Doc, Note, Project, Specimen

MIDDLEWARE = "accesscontrol.middleware.EnforcementMiddleware"


@pytest.fixture
def enforcing(settings):
    settings.MIDDLEWARE = list(dict.fromkeys([*settings.MIDDLEWARE, MIDDLEWARE]))


def plain(base=admin.ModelAdmin, **attributes):
    """An admin that lets anyone do anything, so that only enforcement protects it."""
    allowed = {f"has_{name}_permission": lambda *args, **kwargs: True for name in ("view", "add", "change", "delete")}
    return type("Plain", (base,), allowed | attributes)


@pytest.fixture
def b1(w):
    """Alice may edit it, but sees neither its project, its secret nor its tag."""
    w.b1.tags.add(factories.TagFactory(name="hidden-tag"))
    grant(w.alice, ["view", "change", "delete"], on=w.b1)
    return w.b1


def test_a_plain_admin_shows_and_loses_nothing_hidden(w, enforcing, staff, admins, b1, monkeypatch):
    monkeypatch.setattr(Doc, "title", property(lambda row: row.project.name), raising=False)
    options = {"list_display": ["name", "secret", "project", "project__org__name", "title", "shouted"]}
    options |= {"list_filter": ["project", "secret", "tags"], "search_fields": ["secret"]}
    options |= {"fields": ["name", "secret", "project", "tags", "shouted"], "readonly_fields": ["shouted"]}
    admins((Doc, plain(shouted=lambda self, row: row.secret + "!", **options)))
    LogEntry.objects.log_actions(w.alice.pk, [w.a1], CHANGE)
    own = [f"{DOCS}{b1.pk}/{page}/" for page in ("change", "delete", "history")]
    for url in ["/admin/", DOCS, f"{DOCS}?_facets=1&o=2", f"{DOCS}add/", *own]:
        page = staff.get(url)
        shown = [word for word in ("doc-a1", "secret-b1", "project-", "org-B", "hidden-tag") if word in page.text]
        assert (page.status_code, shown) == (200, []), url
    assert staff.get(f"{DOCS}?q=secret").context["cl"].result_count == 0
    assert staff.post(own[0], {"name": "new", "secret": "", "project": ""}).status_code == 302
    row = Doc.objects.get(pk=b1.pk)
    assert (row.name, row.secret, row.project, row.tags.count()) == ("new", "secret-b1", w.pB, 1)


def test_a_plain_admin_says_that_a_hidden_row_prevents_a_delete(w, enforcing, staff, admins, monkeypatch):
    monkeypatch.setattr(Doc._meta.get_field("project").remote_field, "on_delete", models.PROTECT)
    admins((Project, plain()))
    grant(w.alice, ["view", "delete"], on=w.pA)
    text = staff.post(f"{PROJECTS}{w.pA.pk}/delete/", {"post": "yes"}).text
    assert ("doc-a1" in text, "Rows that you cannot view" in text) == (False, True)


def test_so_does_a_plain_inline(w, enforcing, staff, admins, policy, monkeypatch):
    monkeypatch.setattr(Note._meta.get_field("doc").remote_field, "on_delete", models.PROTECT)
    policy(Note, rules={"view": NEVER})
    admins((Project, plain(fields=["name"], inlines=[plain(inline(fields=["name"]))])))
    Note.objects.create(doc=w.a1, name="covert")
    for row in (w.pA, w.a1):
        grant(w.alice, ["view", "change", "delete"], on=row)
    rows = formset("docs", [{"id": w.a1.pk, "name": w.a1.name, "DELETE": "on"}], 1)
    response = staff.post(f"{PROJECTS}{w.pA.pk}/change/", {"name": "p", **rows})
    assert errors(response) == ["Other rows depend on this one, so it cannot be deleted."]


def test_djangos_user_admin_shows_and_loses_nothing_hidden(w, enforcing, staff, admins, policy):
    policy(User, protected_fields=["email", "password"])
    policy(Group)
    admins((User, plain(UserAdmin)))
    User.objects.filter(pk=w.bob.pk).update(email="covert@example.com", password="md5$covert$x")
    w.bob.groups.add(Group.objects.create(name="covert-group"))
    grant(w.alice, ["view", "change"], on=w.bob)
    url = f"/admin/auth/user/{w.bob.pk}/"
    for address in ("/admin/auth/user/", "/admin/auth/user/add/", *(url + each for each in ("change/", "password/"))):
        page = staff.get(address)
        assert (page.status_code, "covert" in page.text, "carol" in page.text) == (200, False, False), address
    sent = {"username": "bob", "first_name": "Bob", "is_active": "on", "is_staff": "on", "email": ""}
    sent |= {"date_joined_0": "2020-01-01", "date_joined_1": "00:00"}
    assert staff.post(f"{url}change/", sent).status_code == 302
    assert staff.post(f"{url}change/", sent | {"is_superuser": "on"}).status_code == 403
    assert staff.post(f"{url}password/", dict.fromkeys(["password1", "password2"], "a long one")).status_code == 403
    bob = User.objects.get(pk=w.bob.pk)
    assert (bob.first_name, bob.email, bob.password) == ("Bob", "covert@example.com", "md5$covert$x")
    assert (bob.groups.count(), bob.is_superuser) == (1, False)


def test_a_guarded_admin_has_no_leaks_to_report(w, staff, site, b1):
    columns = ["name", "secret", "project"]
    site(list_display=columns, list_filter=["project", "tags", "secret"], project={"inlines": [inline()]})
    own = [f"{DOCS}{b1.pk}/{page}/" for page in ("change", "delete", "history")]
    with assert_no_leaks():
        for url in [
            "/admin/",
            DOCS,
            f"{DOCS}?q=doc&o=2&_facets=1",
            f"{DOCS}add/",
            f"{PROJECTS}{w.pA.pk}/change/",
            *own,
        ]:
            assert staff.get(url).status_code == 200
        assert staff.post(own[0], w.body | {"project": ""}).status_code == 302


def test_our_own_pages_have_no_leaks_to_report(w, staff, pages):
    assign(w.alice, "permission-manager", on=w.pA)
    grant(w.alice, "view", on=w.a1)
    with assert_no_leaks():
        for url in (page_of(w.a1), f"{OURS}grant/", f"{OURS}assignment/", f"{OURS}grant/add/"):
            assert staff.get(url).status_code == 200


def test_what_a_guarded_admin_lets_through_is_reported(staff, site):
    site(list_display=["name", "total"], total=lambda self, row: Doc.objects.count())
    with pytest.raises(AssertionError, match=r"query on app\.Doc"), assert_no_leaks():
        staff.get(DOCS)


def test_a_guarded_admin_offers_the_visible_dates_as_a_hierarchy(w, staff, admins, policy, enforcing):
    policy(Specimen, protected_fields=["day"])
    admins((Specimen, guarded(date_hierarchy="day", search_fields=[])))
    shown, _ = (Specimen.objects.create(day=date(year, 6, 5)) for year in (1987, 1999))
    grant(w.alice, "view", on=Specimen)
    assert "day__year" not in staff.get("/admin/app/specimen/").text
    grant(w.alice, "view", on=shown, fields="day")
    text = staff.get("/admin/app/specimen/").text
    assert ("day__year=1987" in text, "day__year=1999" in text) == (True, False)


def test_a_guarded_admin_searches_visible_values_exactly(w, staff, site, policy, enforcing):
    policy(Doc, protected_fields=["pages"])
    site(search_fields=["pages__exact"])
    grant(w.alice, "view", on=w.a1, fields="pages")
    assert list(staff.get(DOCS, {"q": "1"}).context["cl"].result_list) == [w.a1]


def test_a_guarded_admin_offers_only_visible_choices(w, staff, site, enforcing):
    site(list_filter=["secret", "project__name", "project"])
    grant(w.alice, "view", on=[w.a1, w.b1])
    grant(w.alice, "view", on=w.a1, fields="secret")
    choices = [list(spec.lookup_choices) for spec in staff.get(DOCS).context["cl"].filter_specs]
    assert choices[:2] == [["secret-a1"], ["project-A"]] and "project-B" not in str(choices)


def test_a_plain_admins_history_names_no_hidden_row(w, enforcing, staff, admins):
    admins((Project, plain()))
    grant(w.alice, "view", on=w.pA)
    LogEntry.objects.log_actions(w.alice.pk, [w.pA], CHANGE, [{"added": {"name": "doc", "object": "doc-a1"}}])
    history = f"{PROJECTS}{w.pA.pk}/history/"
    assert "Added doc “…”" in staff.get(history).text
    grant(w.alice, "view", on=Doc)
    assert "Added doc “doc-a1”" in staff.get(history).text
