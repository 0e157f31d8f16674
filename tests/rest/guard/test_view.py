"""Views and serializers as people commonly write them."""

import pytest
from django.contrib.auth.models import User
from django.core.exceptions import PermissionDenied
from django.db import connection
from django.db.models import Count
from django.shortcuts import get_object_or_404
from django.test.utils import CaptureQueriesContext
from django.urls import path
from rest_framework import filters, generics, pagination, renderers, serializers, viewsets
from rest_framework.authentication import SessionAuthentication
from rest_framework.decorators import action
from rest_framework.response import Response
from rest_framework.test import APIClient

from accesscontrol import assign, grant, me, where
from accesscontrol.models import Assignment
from accesscontrol.rest import ActionsField, HasAccess
from tests import factories
from tests.app.models import (
    Doc,
    DocProxy,
    Folder,
    LinkKeyed,
    Memo,
    Profile,
    Project,
    Remark,
    SlugKeyed,
    Specimen,
    Tag,
    UUIDKeyed,
)
from tests.rest.support import names, outcome, serializer, stored, viewset

DENIED = (403, "PERMISSION_DENIED")
Full = serializer()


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


def test_a_nested_route_may_check_its_parent(w, editor, serve):
    def get_queryset(self):
        project = get_object_or_404(Project, pk=self.kwargs["project"])
        self.check_object_permissions(self.request, project)
        return project.docs.order_by("pk")

    view = viewset(queryset=None, get_queryset=get_queryset, get_serializer_class=lambda self: Full)
    view.serializer_class = None
    serve(**{r"projects/(?P<project>\d+)/docs": view})
    assert names(editor.get(f"/projects/{w.pA.pk}/docs/")) == ["doc-a1", "doc-a2"]
    assert editor.patch(f"/projects/{w.pA.pk}/docs/{w.a1.pk}/", {"name": "new"}).status_code == 200
    hidden, missing = editor.get(f"/projects/{w.pB.pk}/docs/"), editor.get("/projects/99999/docs/")
    assert (hidden.status_code, hidden.content) == (404, missing.content)


def test_a_queryset_that_needs_a_user_is_not_built_for_an_anonymous_caller(w, api, serve):
    view = viewset(
        queryset=None,
        get_queryset=lambda self: Doc.objects.filter(owner=self.request.user),
        get_serializer_class=lambda self: Full,
    )
    view.serializer_class = None
    serve(docs=view)
    assert outcome(api(None).get("/docs/")) == (401, "AUTHENTICATION_REQUIRED")


@pytest.mark.parametrize("declared", [True, False])
def test_an_extra_action_with_a_serializer_of_another_model_is_decided_on_its_row(w, editor, serve, declared):
    class Projects(viewsets.GenericViewSet):
        permission_classes = (HasAccess,)
        serializer_class = serializer(Project) if declared else None
        access_actions = {"archive": "change"}

        def get_queryset(self):
            return Project.objects.all()

        @action(detail=True, methods=["post"], serializer_class=Full)
        def archive(self, request, pk):
            return Response({"name": self.get_object().name})

    serve(projects=Projects)
    assert outcome(editor.post(f"/projects/{w.pA.pk}/archive/")) == DENIED
    grant(w.alice, "change", on=w.pA)
    assert editor.post(f"/projects/{w.pA.pk}/archive/").status_code == 200


def test_a_view_may_fetch_its_row_without_a_queryset(w, editor, serve):
    class Plain(generics.GenericAPIView):
        permission_classes = (HasAccess,)
        serializer_class = Full

        def get(self, request, pk):
            return Response({"name": Doc.objects.get(pk=pk).name})

    class Tutorial(Plain):
        def get_object(self, pk):
            return Doc.objects.get(pk=pk)

        def get(self, request, pk):
            return Response(Full(self.get_object(pk)).data)

    serve(path("plain/<int:pk>/", Plain.as_view()), path("tutorial/<int:pk>/", Tutorial.as_view()))
    for route in ("plain", "tutorial"):
        assert editor.get(f"/{route}/{w.a1.pk}/").json()["name"] == "doc-a1"
        assert editor.get(f"/{route}/{w.b1.pk}/").status_code == 404


def _choose_in_get_queryset(self):
    self.filter_backends = [filters.SearchFilter]
    return Doc.objects.all()


def _choose_in_filter_queryset(self, rows):
    self.filter_backends = [filters.SearchFilter]
    return generics.GenericAPIView.filter_queryset(self, rows)


@pytest.mark.parametrize(
    "choice",
    [
        {"get_queryset": _choose_in_get_queryset},
        {"filter_queryset": _choose_in_filter_queryset},
        {"filter_backends": property(lambda self: [filters.SearchFilter])},
    ],
)
def test_backends_that_are_chosen_during_the_request_are_guarded(w, editor, serve, choice):
    serve(docs=viewset(search_fields=["name", "secret"], **choice))
    assert names(editor.get("/docs/?search=secret-a1")) == []
    assert names(editor.get("/docs/?search=doc-a1")) == ["doc-a1"]


def test_a_form_in_a_template_offers_no_hidden_row(w, editor, serve):
    serve(docs=viewset(renderer_classes=[renderers.HTMLFormRenderer]))
    page = editor.get(f"/docs/{w.a1.pk}/").content.decode()
    assert ("project-A" in page, "project-B" in page, "secret-a1" in page) == (True, False, False)


def test_a_deleted_row_can_be_echoed(w, api, serve):
    def destroy(self, request, pk):
        row = self.get_object()
        row.delete()
        return Response(self.get_serializer(row).data)

    grant(w.alice, ["view", "delete"], on=w.a1)
    serve(docs=viewset(destroy=destroy))
    body = api(w.alice).delete(f"/docs/{w.a1.pk}/").json()
    assert (body.get("name"), "secret" in body, Doc.objects.count()) == ("doc-a1", False, 2)


def test_save_may_take_arguments(w, editor, serve):
    def save(self, name):
        return serializers.ModelSerializer.save(self, name=name)

    serve(docs=viewset(serializer_class=serializer(save=save), perform_update=lambda self, given: given.save("mine")))
    assert editor.patch(f"/docs/{w.a1.pk}/", {}).json()["name"] == "mine"


def test_djangos_own_denial_has_a_code(w, editor, serve):
    def perform_update(self, given):
        raise PermissionDenied("Not today.")

    serve(docs=viewset(perform_update=perform_update))
    assert editor.patch(f"/docs/{w.a1.pk}/", {}).json() == {"detail": "Not today.", "code": "PERMISSION_DENIED"}


def test_rows_gathered_in_a_dict_are_screened_and_not_dropped(w, editor, serve):
    class Overview(serializers.Serializer):
        docs = Full(many=True)

    serve(projects=viewset(Project, list=lambda self, request: Response(Overview({"docs": Doc.objects.all()}).data)))
    assert {row["name"] for row in editor.get("/projects/").json()["docs"]} == {"doc-a1", "doc-a2"}


def test_a_list_of_another_models_rows_can_be_paged(w, editor, serve):
    @action(detail=False)
    def publish(self, request):
        return Response([row.name for row in self.paginate_queryset(list(Project.objects.all()))])

    grant(w.alice, "publish", on=w.a1)
    serve(docs=viewset(publish=publish, pagination_class=pagination.LimitOffsetPagination))
    assert editor.get("/docs/publish/?limit=5").json() == ["project-A"]


def test_a_session_user_can_be_the_owner_and_the_row(w, serve, policy):
    policy(User, rules={"*": where(pk=me.pk)})
    session = {"authentication_classes": [SessionAuthentication]}
    myself = viewset(User, serializer(User, ["first_name"]), get_object=lambda self: self.request.user, **session)
    owned = serializer(owner=serializers.HiddenField(default=serializers.CurrentUserDefault()))
    nested = serializer(owner=serializer(User, ["username"])(read_only=True))
    serve(
        path("me/", myself.as_view({"get": "retrieve", "patch": "partial_update"})),
        path("hidden/", viewset(serializer_class=owned, **session).as_view({"post": "create"})),
        docs=viewset(Doc, nested, perform_create=lambda self, given: given.save(owner=self.request.user), **session),
    )
    assign(w.alice, "editor", on=w.pA)
    client = APIClient()
    client.force_login(w.alice)
    assert client.patch("/me/", {"first_name": "Alice"}).json() == client.get("/me/").json() == {"first_name": "Alice"}
    assert client.post("/docs/", {"name": "x", "project": w.pA.pk}).json()["owner"] == {"username": "alice"}
    assert client.post("/hidden/", {"name": "x", "project": w.pA.pk}).status_code == 201


@pytest.mark.parametrize("model", [Memo, DocProxy])
@pytest.mark.parametrize("encoding", ["json", "multipart"])
def test_children_and_proxies_are_their_parents_rows(w, editor, serve, model, encoding):
    serve(docs=viewset(model))
    made = editor.post("/docs/", {"name": "x", "project": w.pA.pk}, format=encoding).json()
    url = f"/docs/{made['id']}/"
    Doc.objects.update(secret="kept")
    assert editor.put(url, {"name": "y", "project": w.pA.pk}, format=encoding).json()["name"] == "y"
    assert outcome(editor.patch(url, {"secret": "z"}, format=encoding)) == DENIED
    assert Doc.objects.get(pk=made["id"]).secret == "kept"


def test_creating_a_child_row_gives_no_role_on_a_row_that_was_there(w, editor, serve, policy):
    def create(self, data):
        Memo.objects.create(**data)
        return w.a1

    policy(Doc, creator_role="editor")
    serve(docs=viewset(serializer_class=serializer(fields=["name", "project"], create=create)))
    w.a1.secret = ""
    assert editor.post("/docs/", {"name": "x", "project": w.pA.pk}).status_code == 201
    assert Assignment.objects.count() == 2


def test_text_and_uuid_keys_and_reverse_one_to_ones(w, api, serve, policy):
    for model in (SlugKeyed, UUIDKeyed, LinkKeyed):
        policy(model)
    grant(w.alice, ["view", "add", "change"], on=SlugKeyed)
    grant(w.alice, "view", on=UUIDKeyed)
    rows = [UUIDKeyed.objects.create() for _ in range(3)]
    grant(w.alice, "view", on=LinkKeyed.objects.create(link=rows[0]))
    LinkKeyed.objects.create(link=rows[1])
    linked = serializer(
        UUIDKeyed, ["id", "linkkeyed", "whole"], whole=serializer(LinkKeyed)(source="linkkeyed", read_only=True)
    )
    serve(slugs=viewset(SlugKeyed), uuids=viewset(UUIDKeyed, linked))
    client = api(w.alice)
    assert [client.post("/slugs/", {"slug": "a"}).status_code for _ in range(2)] == [201, 400]
    assert client.put("/slugs/a/", {"slug": "a"}).status_code == 200
    assert client.get("/slugs/%00/").status_code == client.get("/uuids/x/").status_code == 404
    shown = [client.get(f"/uuids/{row.pk}/").json() for row in rows]
    assert [(bool(row["linkkeyed"]), bool(row["whole"])) for row in shown] == [(True, True), *[(False, False)] * 2]


def test_generic_relations_and_every_kind_of_column(w, api, serve, policy):
    policy(Specimen, protected_fields=["data", "upload", "moment", "price", "number"])
    policy(Remark)
    row = Specimen.objects.create(number=2, data={"a": 1}, upload="x.txt", price="1.50")
    shown, _ = (Remark.objects.create(about=row, text=text) for text in ("shown", "hidden"))
    grant(w.alice, ["view", "change"], on=row)
    grant(w.alice, "view", on=row, fields=["data", "price"])
    grant(w.alice, "view", on=shown)
    about = serializer(Remark, ["text", "about"], about=serializers.StringRelatedField())
    serve(
        rows=viewset(
            Specimen,
            serializer(Specimen, remarks=about(many=True, read_only=True)),
            filter_backends=[filters.OrderingFilter],
            ordering_fields="__all__",
        )
    )
    client = api(w.alice)
    body = client.get("/rows/?ordering=data,upload,-moment,price,process").json()[0]
    assert ([each["text"] for each in body["remarks"]], "upload" in body) == (["shown"], False)
    assert client.patch(f"/rows/{row.pk}/", {"data": body["data"], "price": "1.5", "text": "x"}).status_code == 200
    assert (stored(row).upload.name, stored(row).text) == ("x.txt", "x")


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


@pytest.mark.parametrize(
    "junk", [None, 1, 10**30, "", "x", "\0", [], [None], [[1]], {}, {"id": {}}, [{"id": "\0"}], True]
)
def test_junk_is_never_a_500(w, editor, serve, junk):
    w.a1.tags.add(factories.TagFactory())
    nested = serializer(
        fields=["project_id", "project", "tags", "labels", "org", "secret", "named"],
        named=serializers.SlugRelatedField(source="project", slug_field="name", queryset=Project.objects.all()),
        project_id=serializers.CharField(),
        labels=serializer(Tag)(source="tags", many=True),
        org=serializer(Project)(source="project"),
        update=lambda self, row, data: row,
    )
    serve(docs=viewset(serializer_class=nested))
    for body in [junk, *({name: junk} for name in nested.Meta.fields)]:
        assert editor.patch(f"/docs/{w.a1.pk}/", body).status_code in (200, 400, 403)


@pytest.mark.parametrize(
    "rows",
    [
        lambda: Doc.objects.only("name", "secret", "owner").order_by("pk"),
        lambda: Doc.objects.annotate(n=Count("tags")).order_by("n", "pk"),
        lambda: Doc.objects.filter(pages=1).union(Doc.objects.filter(pages=2)),
        lambda: Doc.objects.order_by("pk")[:100],
    ],
)
def test_any_queryset_is_listed_at_a_constant_cost(w, api, serve, rows, policy):
    policy(Profile)
    assign(w.alice, "editor", on=w.A)
    grant(w.alice, "view", on=w.a1, fields=["secret"])
    shape = serializer(
        fields=["name", "secret", "can", "level"],
        can=ActionsField(),
        level=serializers.IntegerField(source="owner.profile.level", allow_null=True),
    )
    serve(docs=viewset(serializer_class=shape, get_queryset=lambda self: rows()))
    counts = []
    for more in (1, 1, 10):
        for _ in range(more):
            owner = factories.UserFactory()
            Profile.objects.create(user=owner)
            factories.DocFactory(project=w.pA, owner=owner)
        with CaptureQueriesContext(connection) as queries:
            assert "doc-b1" not in names(api(w.alice).get("/docs/"))
        counts.append(len(queries))
    assert counts[1] == counts[2]


def test_a_related_row_that_is_rendered_by_hand_is_null_where_hidden(w, editor, serve):
    def render(self, row):
        return {"project": {"name": row.project.name}}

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


def test_a_parent_of_the_same_model_needs_only_to_be_visible(w, api, serve):
    top = Folder.objects.create(name="top")
    child = Folder.objects.create(name="child", parent=top)

    def get_queryset(self):
        self.check_object_permissions(self.request, top)
        return top.children.all()

    grant(w.alice, "view", on=Folder)
    serve(folders=viewset(Folder, get_queryset=get_queryset))
    assert outcome(api(w.alice).patch(f"/folders/{child.pk}/", {"name": "new"})) == DENIED
    grant(w.alice, "change", on=child)
    assert api(w.alice).patch(f"/folders/{child.pk}/", {"name": "new"}).status_code == 200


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


@pytest.mark.parametrize(
    "tag_ids",
    [
        serializers.ListField(child=serializers.IntegerField(), source="tags", write_only=True),
        serializers.ListField(
            child=serializers.PrimaryKeyRelatedField(queryset=Tag.objects.all()), source="tags", write_only=True
        ),
    ],
)
def test_a_list_of_keys_chooses_only_visible_rows(w, editor, serve, tag_ids):
    shown, hidden, kept = (factories.TagFactory() for _ in range(3))
    grant(w.alice, "view", on=shown)
    w.a1.tags.add(kept)
    serve(docs=viewset(serializer_class=serializer(fields=["tag_ids"], tag_ids=tag_ids)))
    url = f"/docs/{w.a1.pk}/"
    refused, missing = (editor.patch(url, {"tag_ids": [key]}) for key in (hidden.pk, 99999))
    assert (refused.status_code, refused.text.replace(f'"{hidden.pk}\\', '"99999\\')) == (400, missing.text)
    assert editor.patch(url, {"tag_ids": [shown.pk]}).status_code == 200
    assert set(w.a1.tags.all()) == {shown, kept}


def test_a_lookup_across_a_relation_finds_nothing_by_a_hidden_value(w, api, serve):
    grant(w.alice, "view", on=w.b1)
    serve(docs=viewset(lookup_field="project__name"))
    assert api(w.alice).get("/docs/project-B/").status_code == 404
    grant(w.alice, "view", on=w.pB)
    assert api(w.alice).get("/docs/project-B/").status_code == 200


def test_an_extra_action_that_stands_for_change_is_checked_as_an_update(w, editor, serve):
    @action(detail=True, methods=["post"])
    def edit(self, request, pk):
        given = Full(self.get_object(), request.data, partial=True)
        given.is_valid(raise_exception=True)
        given.save()
        return Response(given.data)

    serve(docs=viewset(edit=edit, access_actions={"edit": "change"}))
    url = f"/docs/{w.a1.pk}/edit/"
    assert outcome(editor.post(url, {"secret": "x"})) == outcome(editor.post(url, {"project": w.pB.pk})) == DENIED
    assert editor.post(url, {"name": "new"}).json()["name"] == "new"
    assert (stored(w.a1).secret, stored(w.a1).project) == ("secret-a1", w.pA)


def test_an_extra_action_that_stands_for_delete_checks_its_cascade(w, editor, serve):
    @action(detail=True, methods=["post"])
    def purge(self, request, pk):
        self.get_object().delete()
        return Response({})

    grant(w.alice, "delete", on=w.pA)
    serve(projects=viewset(Project, purge=purge, access_actions={"purge": "delete"}))
    assert outcome(editor.post(f"/projects/{w.pA.pk}/purge/")) == DENIED
    grant(w.alice, "delete", on=Doc)
    assert editor.post(f"/projects/{w.pA.pk}/purge/").status_code == 200
