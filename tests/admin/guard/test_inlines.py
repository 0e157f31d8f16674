"""Inlines show only visible rows, and each row needs its own action."""

import re

import pytest
from django.conf import settings
from django.contrib import admin
from django.contrib.auth.models import Permission
from django.contrib.contenttypes.admin import GenericStackedInline

from accesscontrol import grant
from accesscontrol.admin import AccessAdminMixin
from tests import factories
from tests.admin.support import DOCS, PROJECTS, formset, guarded, inline
from tests.app.models import Doc, Note, Project, Remark, Specimen
from tests.rest.support import stored

pytestmark = pytest.mark.usefixtures("site")


class TestInlines:
    @pytest.fixture(autouse=True)
    def project(self, w, site):
        """On pB, alice may change the project and b1, view b2, and not see b3. The inline has no mixin of its own."""
        site(project={"fields": ["name"], "inlines": [inline(fields=["name", "secret"])]})
        w.b2, w.b3 = (
            factories.DocFactory(name=f"doc-{name}", project=w.pB, secret=f"secret-{name}") for name in ("b2", "b3")
        )
        grant(w.alice, ["view", "change"], on=[w.pB, w.b1])
        grant(w.alice, ["view"], on=w.b2)
        grant(w.alice, "delete", on=w.a1)
        grant(w.alice, "view", on=w.b1, fields="secret")
        w.url = f"{PROJECTS}{w.pB.pk}/change/"

    def save(self, w, client, first, second, *new):
        rows = [{"id": w.b1.pk, "name": "doc-b1", **first}, {"id": w.b2.pk, **second}, *new]
        return client.post(w.url, {"name": "renamed", **formset("docs", rows, 2)}).status_code

    def test_they_show_nothing_hidden(self, w, staff):
        text = staff.get(w.url).text
        assert [word in text for word in ("doc-b2", "secret-b1", "doc-b3", "secret-b2")] == [True, True, False, False]

    def test_each_row_needs_its_own_action(self, w, staff):
        for attempt in [({}, {"name": "x"}), ({}, {"DELETE": "on"}), ({"secret": "x"}, {}), ({}, {}, {"name": "x"})]:
            assert self.save(w, staff, *attempt) == 403
        assert (stored(w.pB).name, w.pB.docs.count()) == ("project-B", 3)
        assert self.save(w, staff, {"name": "x"}, {}) == 302
        assert sorted(w.pB.docs.values_list("name", "secret")) == [
            ("doc-b2", "secret-b2"),
            ("doc-b3", "secret-b3"),
            ("x", "secret-b1"),
        ]

    def test_one_over_a_many_to_many_table_follows_the_field(self, w, staff, site, policy):
        site(fields=["name"], inlines=[inline(Doc.tags.through), inline(Note)])
        seen, new = factories.TagFactory(name="seen-tag"), factories.TagFactory()
        w.a1.tags.add(seen, factories.TagFactory(name="hidden-tag"))
        grant(w.alice, "view", on=[seen, new])
        response = staff.get(w.edit)
        assert [len(each.formset.initial_forms) for each in response.context["inline_admin_formsets"]] == [1]
        body = {"name": "x", **formset("Doc_tags", [{"tag": new.pk}], 0)}
        policy(Doc, protected_fields=["tags"])
        assert (staff.post(w.edit, body).status_code, w.a1.tags.count()) == (403, 2)
        grant(w.alice, "change", on=w.a1, fields="tags")
        assert (staff.post(w.edit, body).status_code, w.a1.tags.count()) == (302, 3)


def test_an_inline_is_guarded_under_a_plain_admin(w, staff, admins):
    docs = type("Docs", (AccessAdminMixin, admin.StackedInline), {"model": Doc, "fields": ["name"]})
    admins((Project, type("Plain", (admin.ModelAdmin,), {"fields": ["name"], "inlines": [docs]})))
    w.alice.user_permissions.add(Permission.objects.get(codename="change_project"))
    grant(w.alice, "view", on=w.b1)
    grant(w.alice, "delete", on=w.a1)

    def save(project, row, initial):
        return staff.post(f"{PROJECTS}{project.pk}/change/", {"name": "x", **formset("docs", [row], initial)})

    for response in (save(w.pB, {"id": w.b1.pk, "name": "doc-b1", "DELETE": "on"}, 1), save(w.pB, {"name": "new"}, 0)):
        # Under enforcement, the other realm's project is not there for a plain admin either.
        assert (response.status_code, response.get("Location")) == (
            (302, "/admin/") if settings.ENFORCED else (403, None)
        )
    assert (list(w.pB.docs.all()), stored(w.pB).name) == ([w.b1], "project-B")
    assert save(w.pA, {"name": "new"}, 0).status_code == 302


def test_a_formset_takes_a_hidden_key_for_a_missing_one(w, staff, site):
    project = {"fields": ["name"], "inlines": [inline(fields=["name"])]}
    site(list_display=["id", "name", "project"], list_editable=["name", "project"], project=project)
    grant(w.alice, "change", on=w.pA)
    for key in (w.b1.pk, 10**9):
        row = {"id": key, "name": "x", "project": w.pA.pk}
        assert staff.post(DOCS, formset("form", [row], 1) | {"_save": 1}).status_code in (200, 400)
        assert staff.post(f"{PROJECTS}{w.pA.pk}/change/", {"name": "x", **formset("docs", [row], 1)}).status_code == 200
    assert not Doc.objects.filter(name="x")


def test_a_generic_inline_and_a_date_hierarchy_are_guarded(w, staff, admins, policy):
    policy(Specimen)
    policy(Remark)
    remarks = type("Remarks", (GenericStackedInline,), {"model": Remark})
    admins((Specimen, guarded(fields=["text"], inlines=[remarks], date_hierarchy="day", search_fields=[])))
    mine, _other = (Specimen.objects.create(day=f"{year}-01-01") for year in (1991, 1977))
    seen, _hidden = (mine.remarks.create(text=text) for text in ("seen-remark", "hidden-remark"))
    grant(w.alice, ["view", "change"], on=mine)
    grant(w.alice, ["view", "change"], on=seen)
    url = f"/admin/app/specimen/{mine.pk}/change/"
    assert re.findall("1991|1977", staff.get("/admin/app/specimen/").text)[-1:] == ["1991"]
    assert re.findall(r"(seen|hidden)-remark", staff.get(url).text) == ["seen"]
    rows = formset("app-remark-content_type-object_id", [{"id": seen.pk, "text": "x"}], 1)
    assert staff.post(url, {"text": "x", **rows}).status_code == 302
    assert sorted(mine.remarks.values_list("text", flat=True)) == ["hidden-remark", "x"]
