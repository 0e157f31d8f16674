"""What a guard keeps back by itself is no leak."""

import pytest
from django.contrib.auth.models import User
from django.db.models import Count, Prefetch
from django.urls import include, path
from django.views import generic
from rest_framework import serializers

from accesscontrol import assign, grant, predicate
from accesscontrol.testing import assert_no_leaks
from tests.app.models import Doc, Project, Tag
from tests.rest.support import serializer, viewset
from tests.views.support import printing, view


@pytest.fixture(params=["plain", "predicate"])
def partly_hidden(request, w, editor, tags, policy, client):
    """Alice edits a1 and b1, but sees neither their secrets, a1's reviewer, some of its tags, nor b1's project."""
    policy(User)
    Doc.objects.update(reviewer=w.bob)
    grant(w.alice, ["view", "change"], on=w.b1)
    client.force_login(w.alice)
    if request.param == "predicate":
        policy(Doc, require={"view": predicate(lambda principal, row: row.name != "doc-a2")})


def test_a_viewset_is_silent(w, editor, serve, tags, partly_hidden):
    nested = {
        "parent": serializer(Project)(source="project", read_only=True),
        "labels": serializer(Tag)(source="tags", many=True, read_only=True),
        "org": serializers.CharField(source="project.org.name", read_only=True),
    }
    serve(docs=viewset(serializer_class=serializer(**nested), conceal_denied=False))
    hidden, url = Doc.objects.create(name="hidden", project=w.pB), f"/docs/{w.a1.pk}/"
    with assert_no_leaks():
        answers = [
            editor.get("/docs/"),
            editor.get(url, HTTP_ACCEPT="text/html"),
            editor.put(url, editor.get(url).json(), format="json"),
            editor.patch(url, {"tags": [tags[4].pk]}),
            editor.patch(url, {"secret": "x"}),
            editor.patch(f"/docs/{w.b1.pk}/", {"project": w.pB.pk}),
            editor.get(f"/docs/{hidden.pk}/"),
            editor.delete(url),
        ]
    assert [answer.status_code for answer in answers] == [200, 200, 200, 400, 403, 200, 403, 403]


def test_a_generic_view_is_silent(w, client, serve, partly_hidden):
    text = "{% for doc in object_list %}{{ doc.secret }}{{ doc.project.name }}{{ doc.tags.count }}{% endfor %}"
    fields = ["name", "project", "reviewer", "secret", "tags"]
    serve(path("", printing(text)), path("<pk>/", view(generic.UpdateView, fields=fields)))
    body = {"name": "new", "project": w.pA.pk}
    with assert_no_leaks():
        answers = [client.get("/"), client.get(f"/{w.a1.pk}/"), client.post(f"/{w.a1.pk}/", body)]
    assert [answer.status_code for answer in answers] == [200, 200, 302]


def test_our_own_routes_are_silent(w, editor, serve):
    serve(path("", include("accesscontrol.rest.urls")))
    grant(w.alice, "share", on=w.pA)
    assign(w.bob, "viewer", on=w.pA)
    with assert_no_leaks():
        assert [editor.get(url).status_code for url in ("/me/", "/assignments/", "/roles/")] == [200] * 3


def test_what_the_guard_cannot_see_is_reported(w, api, serve):
    grant(w.bob, "view", on=w.pA)
    serve(projects=viewset(Project, queryset=Project.objects.annotate(total=Count("docs"))))
    with pytest.raises(AssertionError, match=r"app\.Doc"), assert_no_leaks():
        api(w.bob).get(f"/projects/{w.pA.pk}/")


def test_a_prefetch_whose_hidden_rows_the_guard_withholds_is_silent(w, editor, client, serve, partly_hidden):
    labelled = serializer(fields=["name", "tags"])
    projects = Project.objects.prefetch_related(Prefetch("docs", Doc.objects.order_by("-name")), "docs__tags")
    text = "{% for doc in object_list %}{{ doc.tags.count }}{% endfor %}"
    serve(
        path("page/", printing(text, queryset=Doc.objects.prefetch_related("tags"))),
        docs=viewset(serializer_class=labelled, queryset=Doc.objects.prefetch_related("tags")),
        projects=viewset(Project, serializer(Project, ["docs"], docs=labelled(many=True)), queryset=projects),
    )
    with assert_no_leaks():
        answers = [editor.get(url) for url in ("/docs/", f"/docs/{w.a1.pk}/", "/projects/")] + [client.get("/page/")]
    assert [answer.status_code for answer in answers] == [200] * 4


def test_a_method_field_that_uses_prefetched_hidden_rows_is_reported(editor, serve, partly_hidden):
    counting = serializer(
        fields=["total"], total=serializers.SerializerMethodField(), get_total=lambda self, row: len(row.tags.all())
    )
    serve(docs=viewset(serializer_class=counting, queryset=Doc.objects.prefetch_related("tags")))
    with pytest.raises(AssertionError, match=r"test_report_mode\.py:\d+: .* rows of app\.Tag"), assert_no_leaks():
        editor.get("/docs/")


@pytest.mark.parametrize(
    "prefetch",
    [
        Prefetch("docs", Doc.objects.annotate(total=Count("tags"))),
        Prefetch("docs", Doc.objects.filter(secret="secret-a1")),
        Prefetch("docs", Doc.objects.exclude(secret="secret-a1")),
        Prefetch("docs", Doc.objects.prefetch_related(Prefetch("tags", to_attr="loaded"))),
        Prefetch("docs__tags", to_attr="loaded"),
    ],
)
def test_a_prefetch_that_the_guard_cannot_make_safe_is_reported(editor, serve, partly_hidden, prefetch):
    rows = Project.objects.prefetch_related(prefetch)
    serve(projects=viewset(Project, serializer(Project, ["docs"]), queryset=rows))
    with pytest.raises(AssertionError, match="result of a query"), assert_no_leaks():
        editor.get("/projects/")
