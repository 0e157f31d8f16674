"""Serializers that override `to_representation`, and views that edit what was rendered."""

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext
from rest_framework import serializers
from rest_framework.response import Response

from accesscontrol import assign, grant
from tests import factories
from tests.app.models import Doc, Folder
from tests.rest.support import Full, serializer, viewset


@pytest.mark.parametrize(
    "render",
    [
        lambda self, row: Full(row, context=self.context).data,
        lambda self, row: Full(context=self.context).to_representation(row),
        lambda self, row: {**Full(row).data, "more": 1},
        lambda self, row: {"name": row.name, "secret": row.secret},
    ],
)
def test_a_serializer_that_renders_in_its_own_way_shows_no_protected_field(w, editor, serve, render):
    grant(w.alice, "view", on=w.a2, fields=["secret"])
    serve(docs=viewset(serializer_class=serializer(fields=["name", "project"], to_representation=render)))
    assert [row.get("secret") for row in editor.get("/docs/").json()] == [None, "secret-a2"]
    assert "secret" not in editor.get(f"/docs/{w.a1.pk}/").json()
    assert "secret" not in editor.patch(f"/docs/{w.a1.pk}/", {"name": "new"}).json()
    assert editor.get(f"/docs/{w.a2.pk}/").json()["secret"] == "secret-a2"


def test_a_serializer_that_hands_over_to_another_shows_no_hidden_row(w, api, serve):
    deep = serializer(meta={"depth": 1})
    serve(docs=viewset(serializer_class=serializer(to_representation=lambda self, row: deep(row).data)))
    grant(w.alice, "view", on=w.a1)
    w.a1.tags.add(factories.TagFactory())
    for body in (api(w.alice).get(f"/docs/{w.a1.pk}/").json(), api(w.alice).get("/docs/").json()[0]):
        assert (body["name"], body["project"], body["tags"]) == ("doc-a1", None, [])


def test_a_related_row_that_is_rendered_by_hand_is_null_where_hidden(w, editor, serve):
    def render(self, row):
        return {"project": row.project and {"name": row.project.name}}

    grant(w.alice, "view", on=w.b1)
    serve(docs=viewset(serializer_class=serializer(fields=["name"], to_representation=render)))
    assert [row["project"] for row in editor.get("/docs/").json()] == [*[{"name": "project-A"}] * 2, None]


def test_what_a_view_does_to_its_own_rendered_list_stays(w, editor, serve):
    def own_list(self, request):
        data = Full(Doc.objects.order_by("pk"), many=True).data
        data.reverse()
        for item in data:
            item["short"] = item.pop("name")[-2:]
        return Response(data)

    serve(docs=viewset(list=own_list))
    body = editor.get("/docs/").json()
    assert [row["short"] for row in body] == ["a2", "a1"]
    assert not {"name", "secret"} & body[0].keys()


class Recursive(serializers.Serializer):
    def to_representation(self, row):
        return type(self.parent.parent)(row, context=self.context).data


def test_a_recursive_field_shows_no_hidden_row(w, api, serve):
    top = row = Folder.objects.create(name="top")
    grant(w.alice, "view", on=top)
    for _ in range(3):
        Folder.objects.create(name="hidden", parent=row)
        grant(w.alice, "view", on=(row := Folder.objects.create(name="shown", parent=row)))
    serve(folders=viewset(Folder, serializer(Folder, ["name", "children"], children=Recursive(many=True))))
    page = api(w.alice).get(f"/folders/{top.pk}/").content.decode()
    assert (page.count("shown"), page.count("hidden")) == (3, 0)


@pytest.mark.parametrize(
    "render",
    [
        lambda self, row: {"name": row.name, "secret": row.secret, "project": {"name": row.project.name}},
        lambda self, row: serializer(fields=["name", "secret"])(row).data,
    ],
)
def test_rendering_by_hand_costs_no_query_per_row(w, api, serve, render, configure):
    configure(INLINE_LIMIT=0)
    assign(w.alice, "editor", on=w.A)
    grant(w.alice, "view", on=w.a1, fields=["secret"])
    shape = serializer(fields=["name"], to_representation=render)
    serve(docs=viewset(serializer_class=shape, queryset=Doc.objects.select_related("project")))
    counts = []
    for more in (1, 1, 10):
        for _ in range(more):
            factories.DocFactory(project=factories.ProjectFactory(org=w.A))
        with CaptureQueriesContext(connection) as queries:
            assert api(w.alice).get("/docs/").content.count(b"secret-") == 1
        counts.append(len(queries))
    assert counts[1] == counts[2]


def test_fields_that_a_property_builds_anew_each_time_are_guarded(w, editor, serve):
    def fields(self):
        built = {"name": serializers.CharField(), "code": serializers.CharField(source="secret")}
        for name, field in built.items():
            field.bind(name, self)
        return built

    serve(docs=viewset(serializer_class=type("Fresh", (serializers.Serializer,), {"fields": property(fields)})))
    assert editor.get(f"/docs/{w.a1.pk}/").json() == {"name": "doc-a1"}
