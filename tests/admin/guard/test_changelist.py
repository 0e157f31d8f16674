"""The changelist shows, searches and edits only what the user may."""

import re
from datetime import date

from django.contrib import admin
from django.db import connection, models
from django.test.utils import CaptureQueriesContext

from accesscontrol import grant, granted
from tests import factories
from tests.admin.support import DOCS, formset, guarded, offered
from tests.app.models import Doc, Org, Specimen
from tests.rest.support import stored


def listed(client, query=""):
    response = client.get(DOCS + query)
    assert response.status_code == 200
    return [row.name for row in response.context["cl"].result_list]


def test_the_changelist_has_exactly_the_listed_rows(w, staff, site, policy):
    site(get_queryset=lambda self, request: Doc.objects.all())
    assert listed(staff) == ["doc-a1", "doc-a2"]
    assert staff.get(DOCS).context["cl"].full_result_count == 2
    policy(Doc, rules={"list": granted()})
    grant(w.alice, "list", on=w.a2)
    assert listed(staff) == ["doc-a2"]
    assert staff.get(w.edit).status_code == 200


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


def test_a_hidden_related_row_shows_as_the_empty_value(w, staff, site):
    site(list_display=["name", "project", "home"], home=lambda self, row: row.project.name, empty_value_display="n/a")
    grant(w.alice, "view", on=w.b1)
    assert staff.get(DOCS).text.count(">n/a<") == 2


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


def test_a_hidden_date_is_not_offered_as_a_hierarchy(w, staff, admins, policy):
    policy(Specimen, protected_fields=["day"])
    admins((Specimen, guarded(date_hierarchy="day", search_fields=[])))
    Specimen.objects.create(day=date(1987, 6, 5))
    grant(w.alice, "view", on=Specimen)
    assert "day__year=1987" not in staff.get("/admin/app/specimen/").text
    grant(w.alice, "view", on=Specimen, fields="day")
    assert "day__year=1987" in staff.get("/admin/app/specimen/").text


def test_searching_an_annotation_works(w, root, admins):
    rows = Doc.objects.annotate(alias=models.F("name"))
    admins((Doc, guarded(search_fields=["alias", "name"], get_queryset=lambda self, request: rows.all())))
    assert list(root.get(DOCS, {"q": "doc-a1"}).context["cl"].result_list) == [w.a1]
    assert offered(root, "app.doc", "grant", term="doc-a1") == ["doc-a1"]
