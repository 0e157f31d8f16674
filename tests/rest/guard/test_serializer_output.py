"""Serializers render no hidden row or field."""

import pytest
from django.conf import settings
from django.contrib.auth.models import User
from django.db import connection
from django.db.models import F, Prefetch
from django.test.utils import CaptureQueriesContext
from django.urls import path
from rest_framework import serializers
from rest_framework.response import Response

from accesscontrol import assign, grant, granted, where
from accesscontrol.rest import ActionsField
from tests import factories
from tests.app.models import Doc, Folder, Org, Project, Tag
from tests.rest.support import Full, plain, serializer, text, viewset


def test_depth_shows_no_hidden_row(w, editor, serve, tags):
    serve(docs=viewset(serializer_class=serializer(meta={"depth": 2})))
    body = editor.get(f"/docs/{w.a1.pk}/").json()
    assert (body["project"]["name"], body["project"]["org"]) == ("project-A", None)
    assert sorted(tag["name"] for tag in body["tags"]) == ["tag-0", "tag-1"]


class Filtering(serializers.ListSerializer):
    def to_representation(self, data):
        return super().to_representation(data.exclude(name="tag-0"))


@pytest.mark.parametrize(
    ("field", "expected"),
    [
        (serializers.CharField(source="project.name"), "project-A"),
        (serializers.CharField(source="project.org.name"), None),
        (serializers.CharField(source="project.org"), None),
        (serializers.StringRelatedField(source="project.org"), None),
        (serializers.SlugRelatedField("org__name", source="project", read_only=True), None),
        (serializers.PrimaryKeyRelatedField(source="project.org.projects", many=True, read_only=True), None),
        (serializers.IntegerField(source="tags.count"), 2),
        (serializers.CharField(source="tags.last"), "tag-1"),
        (serializers.StringRelatedField(source="tags.all", many=True), ["tag-0", "tag-1"]),
        (serializers.ListField(source="tags.all", child=serializers.CharField()), ["tag-0", "tag-1"]),
        (serializers.StringRelatedField(source="loaded", many=True), ["tag-0", "tag-1"]),
        (serializers.SlugRelatedField("secret", source="project.docs", many=True, read_only=True), []),
        (
            serializer(Tag, ["name"], {"list_serializer_class": Filtering})(source="tags", many=True),
            [{"name": "tag-1"}],
        ),
        (serializer(fields=["name", "secret"])(source="*"), {"name": "doc-a1"}),
        (serializer(fields=["name", "secret"])(source="project.docs.first"), {"name": "doc-a1"}),
        (serializers.CharField(source="secret.upper"), "omitted"),
        (serializers.ReadOnlyField(source="project.docs.first.secret"), "omitted"),
        (serializers.CharField(source="owner.username", default="nobody"), "nobody"),
        (serializers.CharField(source="absent", required=False), "omitted"),
    ],
)
def test_a_source_shows_nothing_hidden(w, editor, serve, tags, field, expected):
    rows = Doc.objects.prefetch_related(Prefetch("tags", Tag.objects.order_by("pk"), to_attr="loaded"))
    serve(docs=viewset(serializer_class=serializer(fields=["value"], value=field), queryset=rows))
    value = editor.get(f"/docs/{w.a1.pk}/").json().get("value", "omitted")
    assert (sorted(value, key=str) if isinstance(value, list) else value) == expected


def test_display_names_and_method_fields_follow_the_field_they_are_named_after(w, editor, serve, policy):
    policy(Doc, protected_fields=["status", "secret"])
    shown = serializer(
        fields=["label", "secret"],
        label=serializers.CharField(source="get_status_display"),
        secret=serializers.SerializerMethodField(),
        get_secret=lambda self, row: row.secret,
    )
    serve(docs=viewset(serializer_class=shown))
    grant(w.alice, "view", on=w.a1, fields="*")
    assert editor.get("/docs/").json() == [{"label": "draft", "secret": "secret-a1"}, {}]


def test_serializers_swapped_in_or_called_while_rendering_are_guarded(w, editor, serve):
    class Swapping(serializer(Project, ["org", "docs"])):
        def to_representation(self, project):
            self.fields["org"] = serializer(Org)()
            data = super().to_representation(project)
            data["docs"] = serializer(fields=["name", "secret"])(Doc.objects.order_by("pk"), many=True).data
            return data

    serve(projects=viewset(Project, Swapping))
    assert editor.get("/projects/").json() == [{"org": None, "docs": [{"name": "doc-a1"}, {"name": "doc-a2"}]}]


@pytest.mark.parametrize("limit", [200, 0])
def test_the_query_count_does_not_grow_with_the_page(w, api, serve, policy, configure, limit):
    configure(INLINE_LIMIT=limit)
    policy(User, rules={"view": granted() | where(username__icontains="b")})
    shown = serializer(
        meta={"depth": 1},
        project=serializer(Project, org=serializer(Org)(), actions=ActionsField())(),
        title=serializers.CharField(source="project.org.name"),
        labels=serializers.SlugRelatedField("name", source="tags", many=True, read_only=True),
        actions=ActionsField(),
    )
    serve(docs=viewset(serializer_class=shown))
    tag, counts = factories.TagFactory(), []
    assign(w.alice, "editor", on=w.A)
    grant(w.alice, "view", on=tag)
    for total in (10, 1000):
        Project.objects.bulk_create(
            Project(name="p", org=w.A) for _ in range(total - 2 - Doc.objects.filter(name="d").count())
        )
        Doc.objects.bulk_create(Doc(name="d", project=p, owner=w.bob) for p in Project.objects.filter(docs=None))
        tag.docs.set(Doc.objects.all())
        grant(w.alice, "view", on=Doc.objects.order_by("pk")[:5], fields="secret")
        with CaptureQueriesContext(connection) as queries:
            body = api(w.alice).get("/docs/").json()
        assert (len(body), sum("secret" in row for row in body), body[-1]["labels"]) == (total, 4, [tag.name])
        counts.append(len(queries))
    assert counts[0] == counts[1]


def test_a_deleted_row_can_be_echoed(w, api, serve):
    def destroy(self, request, pk):
        row = self.get_object()
        row.delete()
        return Response(self.get_serializer(row).data)

    grant(w.alice, ["view", "delete"], on=w.a1)
    serve(docs=viewset(destroy=destroy))
    body = api(w.alice).delete(f"/docs/{w.a1.pk}/").json()
    assert (body.get("name"), "secret" in body, Doc.objects.count()) == ("doc-a1", False, 2)


def test_rows_gathered_in_a_dict_are_filtered_and_not_dropped(w, editor, serve):
    class Overview(serializers.Serializer):
        docs = Full(many=True)

    serve(projects=viewset(Project, list=lambda self, request: Response(Overview({"docs": Doc.objects.all()}).data)))
    assert {row["name"] for row in editor.get("/projects/").json()["docs"]} == {"doc-a1", "doc-a2"}


def test_a_serializer_may_nest_itself(w, api, serve):
    class Tree(serializer(Folder, ["id", "name"])):
        def get_fields(self):
            return super().get_fields() | {"children": Tree(many=True, required=False)}

    top = Folder.objects.create(name="top")
    shown, _ = (Folder.objects.create(name=name, parent=top) for name in ("shown", "hidden"))
    grant(w.alice, ["view", "change"], on=Folder.objects.filter(pk__in=[top.pk, shown.pk]))
    serve(folders=viewset(Folder, Tree))
    body = api(w.alice).patch(f"/folders/{top.pk}/", {"name": "new"}).json()
    assert [child["name"] for child in body["children"]] == ["shown"]


class TestOutput:
    def test_values_keep_annotations_and_lose_what_could_be_hidden(self, w, editor, serve):
        rows = Doc.objects.filter(pk=w.a1.pk).values("name", "secret", size=F("pages"))
        serve(docs=viewset(serializer_class=plain(name=text(), secret=text(), size=text()), queryset=rows))
        assert editor.get("/docs/").json() == [{"name": "doc-a1", "size": "1"}]

    def test_lists_of_rows_in_a_dict_are_filtered(self, w, editor, serve):
        def listing(self, request):
            summary = {"mine": [w.a1, w.b1], "tags": [], "secret": [], "totals": {"secret": "2"}}
            return Response(self.get_serializer(summary).data)

        shape = plain(
            mine=serializer(fields=["name", "secret"])(many=True),
            tags=serializer(Tag)(many=True),
            secret=serializers.JSONField(),
            totals=plain(secret=text())(),
        )
        serve(docs=viewset(serializer_class=shape, list=listing))
        assert editor.get("/docs/").json() == {"mine": [{"name": "doc-a1"}], "tags": [], "totals": {"secret": "2"}}

    def test_a_renamed_key_is_matched_by_its_source_in_rendering_by_hand(self, w, editor, serve):
        def render(self, row):
            return serializers.ModelSerializer.to_representation(self, row)

        shape = serializer(fields=["secret"], secret=text(source="name"), to_representation=render)
        serve(docs=viewset(serializer_class=shape))
        assert editor.get(f"/docs/{w.a1.pk}/").json() == {"secret": "doc-a1"}

    @pytest.mark.parametrize("own", [False, True])
    def test_handing_over_to_a_hidden_row_shows_nothing(self, w, editor, serve, own):
        shape = serializer(to_representation=lambda self, row: serializer(Project, ["name"])(row.project).data)
        handler = {"retrieve": lambda self, request, pk: Response(shape(self.get_object()).data)} if own else {}
        serve(docs=viewset(serializer_class=shape, **handler))
        grant(w.alice, "view", on=w.b1)
        nothing = {"name": ""} if settings.ENFORCED else {}
        assert [editor.get(f"/docs/{row.pk}/").json() for row in (w.a1, w.b1)] == [{"name": "project-A"}, nothing]

    @pytest.mark.parametrize("change", ["renders by hand", "copies its items", "has a manager"])
    def test_a_list_that_cannot_be_matched_with_its_rows_is_rendered_again(self, w, editor, serve, change):
        def listing(self, request):
            by_hand = {"to_representation": lambda self, row: {"name": row.name, "secret": row.secret}}
            shape = serializer(fields=["name", "secret"], **(by_hand if change == "renders by hand" else {}))
            data = shape(Doc.objects if change == "has a manager" else Doc.objects.all(), many=True).data
            if change == "copies its items":
                data[:] = map(dict, data)
            return Response(data)

        serve(docs=viewset(list=listing))
        assert sorted(editor.get("/docs/").json(), key=str) == [{"name": "doc-a1"}, {"name": "doc-a2"}]

    def test_the_errors_of_a_serializer_that_the_view_builds_are_left_alone(self, w, editor, serve):
        def update(self, request, pk, partial):
            given = serializer()(self.get_object(), data=request.data, partial=True)
            given.is_valid()
            return Response(given.errors, 400)

        serve(docs=viewset(update=update))
        assert list(editor.patch(f"/docs/{w.a1.pk}/", {"pages": "x"}).json()) == ["pages"]

    def test_a_link_to_the_row_itself_does_not_spell_a_hidden_field(self, w, editor, serve):
        link = serializers.HyperlinkedIdentityField("by-secret", lookup_field="secret")
        docs = viewset(serializer_class=serializer(fields=["link"], link=link))
        serve(path("s/<secret>/", docs.as_view({"get": "retrieve"}), name="by-secret"), docs=docs)
        grant(w.alice, "view", on=w.a1, fields="secret")
        assert [row.get("link") for row in editor.get("/docs/").json()] == ["http://testserver/s/secret-a1/", None]

    def test_a_field_that_reads_the_whole_row_its_own_way_is_guarded(self, w, editor, serve):
        class OfProject(serializers.CharField):
            def get_attribute(self, row):
                return row.project

        serve(docs=viewset(serializer_class=serializer(fields=["home"], home=OfProject(source="*"))))
        grant(w.alice, "view", on=w.b1)
        assert [row["home"] for row in editor.get("/docs/").json()] == ["project-A", "project-A", None]
