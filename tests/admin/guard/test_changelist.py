import json
import re

import django
import pytest
from django.contrib import admin
from django.contrib.admin.models import CHANGE, DELETION, LogEntry
from django.contrib.auth.models import User
from django.db import connection
from django.test.utils import CaptureQueriesContext

from accesscontrol import ConfigurationError, assign, grant, granted, me, predicate, where
from accesscontrol.admin import AccessAdminMixin
from tests import factories
from tests.app.models import Doc, Note, Org, Project, Tag
from tests.rest.support import stored

DOCS, PROJECTS = "/admin/app/doc/", "/admin/app/project/"


def guarded(**attributes):
    return type(
        "Guarded", (AccessAdminMixin, admin.ModelAdmin), {"search_fields": ["name"], "ordering": ["pk"], **attributes}
    )


def inline(model=Doc, **attributes):
    return type("Inline", (admin.TabularInline,), {"model": model, "extra": 0, **attributes})


@pytest.fixture(autouse=True)
def site(w, admins):
    """Alice is an editor of pA. `site(**options)` changes the admin of documents."""
    assign(w.alice, "editor", on=w.pA)
    w.edit = f"{DOCS}{w.a1.pk}/change/"
    w.body = {"name": "new", "project": w.pA.pk, "status": "draft", "pages": 1}

    def serve(project=None, **attributes):
        return admins(
            (Doc, guarded(**attributes)), (Project, guarded(**project or {})), (Tag, guarded()), (Org, guarded())
        )

    serve()
    return serve


def listed(client, query=""):
    response = client.get(DOCS + query)
    assert response.status_code == 200
    return [row.name for row in response.context["cl"].result_list]


def test_the_index_lists_the_models_that_could_be_used(w, staff):
    assert set(re.findall(r'href="/admin/app/(\w+)/"', staff.get("/admin/").text)) == {"doc", "project"}
    assert staff.get("/admin/app/tag/").status_code == 403


def test_the_changelist_has_exactly_the_listed_rows(w, staff, site, policy):
    site(get_queryset=lambda self, request: Doc.objects.all())
    assert listed(staff) == ["doc-a1", "doc-a2"]
    assert staff.get(DOCS).context["cl"].full_result_count == 2
    policy(Doc, rules={"list": granted()})
    grant(w.alice, "list", on=w.a2)
    assert listed(staff) == ["doc-a2"]
    assert staff.get(w.edit).status_code == 200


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


def test_columns_show_nothing_hidden_and_cost_no_query_per_row(w, staff, site):
    columns = ["name", "secret", "project", "project__org__name", "shouted", "organisation", "labels"]
    site(
        list_display=columns,
        shouted=lambda self, row: row.secret.upper(),
        organisation=lambda self, row: row.project.org.name,
        labels=lambda self, row: ", ".join(tag.name for tag in row.tags.all()),
    )
    seen = factories.TagFactory(name="seen-tag")
    w.a1.tags.add(seen, factories.TagFactory(name="hidden-tag"))
    grant(w.alice, "view", on=[w.b1, seen])
    grant(w.alice, "view", on=w.a1, fields="secret")
    counts = []
    for _ in range(2):
        with CaptureQueriesContext(connection) as queries:
            text = staff.get(DOCS).text
        counts.append(len(queries))
        factories.DocFactory.create_batch(10, project=w.pA)
    assert [word for word in ("secret-a1", "SECRET-A1", "project-A", "seen-tag") if word not in text] == []
    assert [word for word in ("secret-a2", "SECRET-A2", "project-B", "org-A", "hidden-tag") if word in text] == []
    assert counts[0] == counts[1]


class BySecret(admin.SimpleListFilter):
    title = parameter_name = "own"

    def lookups(self, request, model_admin):
        return [("aaa", "first"), ("zzz", "last")]

    def queryset(self, request, queryset):
        return queryset.filter(secret=self.value()) if self.value() else queryset


def test_search_filters_facets_and_ordering_do_not_depend_on_what_is_hidden(w, staff, site, policy):
    policy(Doc, protected_fields=["secret", "status", "pages", "reviewer"])
    site(
        list_display=["name", "secret"],
        search_fields=["secret", "project__org__name", "pages__exact"],
        list_filter=[
            "secret",
            "status",
            "project",
            "project__org",
            "tags",
            ("reviewer", admin.RelatedOnlyFieldListFilter),
            BySecret,
        ],
    )
    grant(w.alice, "view", on=w.a1, fields="*")
    tag, worlds = factories.TagFactory(), []
    queries = [
        "",
        "q=aaa",
        "q=7",
        "secret=aaa",
        "secret__startswith=a",
        "own=aaa",
        "status__exact=draft",
        "o=2",
        f"tags__id__exact={tag.pk}",
    ]
    for secret, status, pages, reviewer in [("aaa", "draft", 7, w.bob), ("zzz", "published", 8, w.carol)]:
        Doc.objects.filter(pk=w.a2.pk).update(secret=secret, status=status, pages=pages, reviewer=reviewer)
        Org.objects.update(name=secret)
        tag.docs.set([w.a2] if pages == 7 else [])
        texts = [staff.get(f"{DOCS}?_facets=1&{query}").text for query in queries]
        worlds.append([re.sub(r'name="csrfmiddlewaretoken" value="\w+"', "", text) for text in texts])
    assert worlds[0] == worlds[1]
    assert "project-B" not in worlds[0][0] and "secret-a1 (1)" in worlds[0][0]
    assert listed(staff, "?q=secret") == listed(staff, "?secret=secret-a1") == ["doc-a1"]


@pytest.mark.parametrize("options", [{}, {"autocomplete_fields": ["project"]}, {"raw_id_fields": ["project"]}])
def test_no_widget_names_a_hidden_row(w, staff, site, options):
    site(**options)
    assert "project-A" in staff.get(f"{DOCS}add/?project={w.pA.pk}").text
    assert "project-B" not in staff.get(f"{DOCS}add/?project={w.pB.pk}").text
    refused = staff.post(f"{DOCS}add/", w.body | {"project": w.pB.pk})
    assert (list(refused.context["adminform"].form.errors), "project-B" in refused.text) == (["project"], False)
    grant(w.alice, ["view", "change"], on=w.b1)
    assert "project-B" not in staff.get(f"{DOCS}{w.b1.pk}/change/").text
    found = staff.get("/admin/autocomplete/?app_label=app&model_name=doc&field_name=project&term=project").json()
    assert [row["text"] for row in found["results"]] == ["project-A"]


def test_a_view_only_page_shows_nothing_hidden(w, staff):
    w.b1.tags.add(factories.TagFactory(name="hidden-tag"))
    grant(w.alice, "view", on=w.b1)
    url = f"{DOCS}{w.b1.pk}/change/"
    text = staff.get(url).text
    assert "doc-b1" in text and not [word for word in ("secret", "project-B", "hidden-tag") if word in text]
    assert staff.post(url, w.body).status_code == 403
    grant(w.alice, "view", on=w.b1, fields="secret")
    assert "secret-b1" in staff.get(url).text


def test_hidden_values_survive_an_edit(w, staff, policy, site):
    site(prepopulated_fields={"secret": ["name"]})
    policy(User, rules={"view": where(pk=me)})
    Doc.objects.update(reviewer=w.bob)
    w.a1.tags.add(tag := factories.TagFactory())
    assert not [word for word in ("bob", "secret") if word in staff.get(w.edit).text]
    assert staff.post(w.edit, w.body | {"secret": "ignored"}).status_code == 302
    row = stored(w.a1)
    assert (row.name, row.reviewer, row.secret, list(row.tags.all())) == ("new", w.bob, "secret-a1", [tag])


def test_writes_are_judged_on_the_new_row(w, staff, site, policy):
    policy(Doc, creator_role="viewer")
    grant(w.alice, "view", on=w.pB)
    assert [staff.post(url, w.body | {"project": w.pB.pk}).status_code for url in (w.edit, f"{DOCS}add/")] == [403, 403]
    assert staff.post(f"{DOCS}add/", w.body).status_code == 302
    assert (stored(w.a1).project, Doc.objects.count(), w.alice.access_assignments.count()) == (w.pA, 4, 2)


def formset(prefix, rows, initial):
    data = {f"{prefix}-TOTAL_FORMS": len(rows), f"{prefix}-INITIAL_FORMS": initial}
    return data | {f"{prefix}-{at}-{name}": value for at, row in enumerate(rows) for name, value in row.items()}


def test_list_editable_saves_nothing_if_it_touches_a_view_only_row(w, staff, site):
    site(list_display=["id", "name", "secret"], list_editable=["name", "secret"])
    grant(w.alice, "view", on=w.b1)
    assert "secret-a1" not in staff.get(DOCS).text

    def save(mine, theirs):
        return staff.post(
            DOCS, formset("form", [{"id": w.a1.pk, **mine}, {"id": w.b1.pk, **theirs}], 2) | {"_save": 1}
        ).status_code

    assert [save({"name": "x"}, {"name": "y"}), save({"name": "x", "secret": "x"}, {})] == [403, 403]
    assert not Doc.objects.filter(name__in="xy")
    assert [save({"name": "x"}, {}), save({"name": "x"}, {"name": "doc-b1"})] == [302, 302]
    assert [(row.name, row.secret) for row in map(stored, (w.a1, w.b1))] == [
        ("x", "secret-a1"),
        ("doc-b1", "secret-b1"),
    ]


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


def rename(admin, request, queryset):
    admin.message_user(request, f"Renamed {queryset.update(name='x')}.")


def leak(admin, request, queryset):
    queryset.update(secret="x")


def count(admin, request, queryset):
    admin.message_user(request, f"Counted {queryset.count()}.")


@admin.action(permissions=["publish"])
def publish(admin, request, queryset):
    queryset.update(status="published")


class TestActions:
    @pytest.fixture(autouse=True)
    def actions(self, w, site):
        assert site(actions=[rename, leak, count, publish]).check(None) == []
        grant(w.alice, "view", on=w.b1)

    def run(self, client, action, *rows, **more):
        return client.post(DOCS, {"action": action, "_selected_action": [row.pk for row in rows], **more}, follow=True)

    def test_one_that_changes_a_view_only_row_or_a_protected_field_saves_nothing(self, w, staff):
        assert [self.run(staff, "rename", w.a1, w.b1).status_code, self.run(staff, "leak", w.a1).status_code] == [
            403,
            403,
        ]
        assert self.run(staff, "rename", w.a1, select_across=1).status_code == 403
        assert (stored(w.a1).name, stored(w.a1).secret, "Renamed" in staff.get(DOCS).text) == (
            "doc-a1",
            "secret-a1",
            False,
        )
        assert "Counted 2." in self.run(staff, "count", w.a1, w.b1).text
        assert "Renamed 2." in self.run(staff, "rename", w.a1, w.a2).text

    @pytest.mark.skipif(django.VERSION < (6, 1), reason="Django 6.1 put actions on the change form.")
    def test_one_on_the_change_form_is_guarded_too(self, w, staff, site):
        @admin.action(location=admin.ActionLocation.CHANGE_FORM)
        def on_form(*arguments):
            rename(*arguments)

        site(actions=[on_form])
        for row, status, name in [(w.b1, 403, "doc-b1"), (w.a1, 302, "x")]:
            body = {"CHANGE_FORM-action": "on_form", "_selected_action": row.pk}
            assert (staff.post(f"{DOCS}{row.pk}/change/", body).status_code, stored(row).name) == (status, name)

    def test_one_that_declares_an_action_needs_it_on_every_row(self, w, staff):
        assert 'value="publish"' not in staff.get(DOCS).text
        grant(w.alice, "publish", on=w.b1)
        assert self.run(staff, "publish", w.a1, w.b1).status_code == 403
        assert self.run(staff, "publish", w.b1).status_code == 200
        assert list(Doc.objects.filter(status="published")) == [w.b1]

    def test_deleting_needs_every_row(self, w, staff):
        grant(w.alice, "delete", on=w.a1)
        assert self.run(staff, "delete_selected", w.a1, w.b1).context["perms_lacking"] == {"doc"}
        assert self.run(staff, "delete_selected", w.a1, w.b1, post="yes").status_code == 403
        assert self.run(staff, "delete_selected", w.a1, post="yes").status_code == 200
        assert set(Doc.objects.all()) == {w.a2, w.b1}


def test_the_delete_confirmation_names_no_hidden_row(w, staff):
    url, b2 = f"{PROJECTS}{w.pB.pk}/delete/", factories.DocFactory(name="doc-b2", project=w.pB)
    grant(w.alice, ["view", "delete"], on=[w.pB, b2])
    assert "doc-b1" not in staff.get(url).text
    assert staff.post(url, {"post": "yes"}).status_code == 403
    grant(w.alice, "delete", on=w.b1)
    response = staff.get(url)
    assert ("doc-b1" in response.text, "doc-b2" in response.text) == (False, True)
    assert dict(response.context["model_count"]) == {"projects": 1, "docs": 1}
    assert (staff.post(url, {"post": "yes"}).status_code, Project.objects.count()) == (302, 1)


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


def test_mistakes_are_reported(admins, staff):
    with pytest.raises(ConfigurationError, match="must come before"):
        type("Late", (admin.ModelAdmin, AccessAdminMixin), {})
    assert [error.id for error in admins((Note, guarded())).check(None)] == ["accesscontrol.E009"]
    with pytest.raises(ConfigurationError, match="no policy"):
        staff.get("/admin/app/note/")
