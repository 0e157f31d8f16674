"""A template reaches no hidden row or field."""

import pytest
from django.conf import settings
from django.core.paginator import Paginator
from django.urls import path
from django.views import generic
from django_filters.views import FilterView

from accesscontrol import grant, me, where
from accesscontrol.decorators import requires
from tests.app.models import Doc, Note
from tests.views.support import adding, printing, rows, view


def test_a_template_gets_allowed_rows_without_what_is_hidden(w, client):
    grant(w.alice, "view", on=w.a2, fields="secret")
    response = client.get("/docs/")
    assert rows(response) == ["doc-a1||project-A||seen", "doc-a2|secret-a2|project-A||"]
    assert list(response.context["doc_list"]) == [w.a1, w.a2]
    assert rows(client.get(f"/docs/{w.a1.pk}/")) == ["doc-a1||1"]


@pytest.mark.parametrize(
    ("base", "row"),
    [
        (generic.ListView, "object_list.first"),
        (generic.ListView, "object_list.all.0"),
        (generic.ListView, "paginator.object_list.0"),
        (generic.ListView, "view.object_list.0"),
        (generic.ListView, "page_obj.0.project.docs.reverse.0"),
        (FilterView, "filter.qs.0"),
        (generic.DetailView, "view.object"),
        (generic.DetailView, "object.twin"),
        (generic.UpdateView, "form.instance"),
    ],
)
def test_every_way_to_a_row_hides_its_fields(w, client, serve, monkeypatch, base, row):
    monkeypatch.setattr(Doc, "twin", lambda self: Doc.objects.get(pk=self.pk), raising=False)
    text = "{% with row=ROW %}{{ row.name|slice:':5' }}|{{ row.secret }}{% endwith %}".replace("ROW", row)
    serve(path("<pk>/", printing(text, base, paginate_by=5, model=Doc, filterset_fields=["name"])))
    assert client.get(f"/{w.a1.pk}/").text == "doc-a|"


@pytest.mark.parametrize(
    "make",
    [
        lambda: Doc.objects.order_by("pk"),
        lambda: Doc.objects.order_by("pk")[:5],
        lambda: list(Doc.objects.order_by("pk")),
        lambda: Paginator(Doc.objects.order_by("pk"), 5).page(1),
    ],
)
@pytest.mark.parametrize("name", ["object_list", "others"])
def test_rows_that_the_view_adds_are_guarded(client, serve, make, name):
    text = "{% for doc in NAME %}{{ doc.name }}{{ doc.secret }} {% endfor %}".replace("NAME", name)
    serve(path("", printing(text, get_context_data=adding(generic.ListView, **{name: make}))))
    assert client.get("/").text == "doc-a1 doc-a2 "


def test_an_invalid_form_does_not_change_what_its_row_shows(w, client, serve, policy):
    policy(Doc, field_rules={"secret": {"view": where(owner=me)}})
    serve(path("<pk>/", view(generic.UpdateView, fields=["name", "owner"])))
    assert rows(client.post(f"/{w.a1.pk}/", {"name": "", "owner": w.alice.pk})) == ["doc-a1||1"]


def test_what_a_view_puts_on_its_rows_is_kept(client, serve):
    def get_queryset(self):
        docs = Doc.objects.order_by("pk")
        for doc in docs:
            doc.loud = doc.name.upper()
        return docs

    serve(path("", printing("{% for doc in object_list %}{{ doc.loud }} {% endfor %}", get_queryset=get_queryset)))
    assert client.get("/").text == "DOC-A1 DOC-A2 "


def test_ordinary_templates_work(w, client, serve, monkeypatch):
    guarded = requires("view", on="self")(lambda self: Note.objects.create(doc=self).doc_id)
    monkeypatch.setattr(Doc, "guarded", guarded, raising=False)
    grant(w.alice, "view", on=w.b1)
    text = (
        "{% regroup object_list|dictsort:'name' by project as groups %}{% for group in groups %}"
        "{% url 'project' group.grouper.pk %}{{ group.grouper.name }}{% if not group.grouper %}?{% endif %}"
        "{% endfor %}{% if object_list.0.project == object_list.1.project %}={% endif %}"
        "{{ object_list.0.guarded }}{{ object_list.0.delete }}"
    )
    serve(path("", printing(text)), path("p/<int:pk>/", printing(""), name="project"))
    response = client.get("/")
    assert response.text == f"/p/{w.pA.pk}/project-A/p/{w.pB.pk}/?={w.a1.pk}"
    row = response.context["object_list"][0]
    assert {doc.secret for doc in response.context["object_list"].iterator()} == {""}
    assert list(row.tags.order_by("name")) == [w.seen]
    assert Note.objects.get(doc=row).doc == Note.objects.create(doc=row).doc == w.a1


def test_a_view_keeps_its_real_row_until_the_page_is_rendered(w, client, serve):
    def get(self, request, pk):
        response = generic.DetailView.get(self, request, pk)
        assert self.object.secret == (None if settings.ENFORCED else "secret-a1")
        return response

    serve(path("<pk>/", view(generic.DetailView, get=get)))
    response = client.get(f"/{w.a1.pk}/")
    assert (rows(response), "render" in vars(response)) == (["doc-a1||1"], False)


def test_a_template_asks_a_relation_about_visible_members_only(w, client, serve):
    text = (
        "{{ object.tags.exists }} {{ object.tags.first }} {{ object.tags.last }} {{ object.tags.get_queryset.count }}"
    )
    serve(path("<pk>/", printing(text + " {{ object.project }}", generic.DetailView)))
    w.b1.tags.add(w.unseen)
    grant(w.alice, "view", on=w.b1)
    assert [client.get(f"/{row.pk}/").text for row in (w.a1, w.b1)] == [
        "True seen seen 1 project-A",
        "False None None 0 ",
    ]
