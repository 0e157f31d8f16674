import pytest
from adrf import generics, routers, serializers, views, viewsets
from adrf.decorators import api_view
from adrf.permissions import AsyncBasePermission
from asgiref.sync import async_to_sync, sync_to_async
from django.contrib.auth.models import User
from django.core.checks import run_checks
from django.urls import include, path
from rest_framework.authentication import BaseAuthentication
from rest_framework.decorators import action, permission_classes
from rest_framework.filters import OrderingFilter, SearchFilter
from rest_framework.pagination import LimitOffsetPagination
from rest_framework.response import Response

from accesscontrol import ConfigurationError, grant, granted, predicate, where
from accesscontrol.rest import HasAccess
from tests import factories
from tests.app.models import Doc, Project
from tests.rest.conftest import api, editor, enforcing, not_enforcing  # noqa: F401
from tests.rest.support import DENIED, names, outcome, stored

# ruff: noqa: F811 - the fixtures above are used by name
pytestmark = pytest.mark.usefixtures("enforcing", "routes")


class ProjectSerializer(serializers.ModelSerializer):
    class Meta:
        model = Project
        fields = ["name"]


class DocSerializer(serializers.ModelSerializer):
    shout = serializers.SerializerMethodField()
    parent = ProjectSerializer(source="project", read_only=True)

    class Meta:
        model = Doc
        fields = ["id", "name", "project", "parent", "secret", "shout", "tags"]

    async def get_shout(self, doc):
        return doc.secret.upper()


class Options:
    queryset = Doc.objects.order_by("pk")
    serializer_class = DocSerializer
    permission_classes = [HasAccess]
    filter_backends = [SearchFilter, OrderingFilter]
    search_fields = ordering_fields = ["name", "secret"]
    pagination_class = LimitOffsetPagination


class Docs(Options, viewsets.ModelViewSet):
    access_actions = {"publishable": "publish", "own": "view", "rename_all": "change"}

    @action(["post"], detail=True)
    async def publish(self, request, pk):
        doc = await Doc.objects.aget(pk=pk)
        doc.status = "published"
        await doc.asave()
        return Response()

    @action(detail=False)
    async def publishable(self, request):
        return Response([{"name": doc.name} async for doc in self.get_queryset()])

    @action(detail=False)
    async def own(self, request):
        return Response(await DocSerializer(Doc.objects.select_related("project").order_by("pk"), many=True).adata)

    @action(["post"], detail=False)
    async def rename_all(self, request):
        async for doc in Doc.objects.order_by("pk"):
            doc.name = "renamed"
            await doc.asave()
        return Response()


class Count(views.APIView):
    permission_classes = [HasAccess]

    async def get(self, request):
        return Response(await Doc.objects.acount())


@api_view(["GET"])
@permission_classes([HasAccess])
async def count(request):
    return Response(await Doc.objects.acount())


class IsCarol(AsyncBasePermission):
    async def has_permission(self, request, view):
        return request.user.username == "carol"


class ByName(BaseAuthentication):
    async def authenticate(self, request):
        return await User.objects.aget(username=request.query_params["as"]), None


@pytest.fixture
def routes(serve):
    def route(**attributes):
        router = routers.DefaultRouter()
        router.register("docs", type("Docs", (Docs,), attributes))
        generic = type("Generic", (Options, generics.ListCreateAPIView), {})
        others = {"class/": Count.as_view(), "function/": count, "generic/": generic.as_view()}
        serve(path("", include(router.urls)), *(path(url, view) for url, view in others.items()))

    route()
    return route


@pytest.mark.parametrize("not_enforcing", ["off", "report"], indirect=True)
@pytest.mark.parametrize("url", ["/docs/", "/generic/", "/class/", "/function/"])
def test_an_async_view_is_a_mistake_without_enforcement(editor, not_enforcing, url):
    with pytest.raises(ConfigurationError, match=r"async.*EnforcementMiddleware"):
        editor.get(url)


def test_the_system_checks_pass(db):
    assert [each for each in run_checks() if each.id.startswith("accesscontrol")] == []


@pytest.mark.parametrize("url", ["/docs/", "/docs/?limit=5", "/generic/", "/docs/own/"])
def test_a_list_has_the_visible_rows_and_fields(w, editor, api, url):
    grant(w.alice, "view", on=w.a1, fields=["secret"])
    body = editor.get(url).json()
    first, second = body["results"] if "limit" in url else body
    assert (first["secret"], first["shout"], first["parent"]) == ("secret-a1", "SECRET-A1", {"name": "project-A"})
    assert not {"secret", "shout"} & set(second)
    assert api(None).get(url).status_code == 401


@pytest.mark.parametrize("url", ["/docs/", "/docs/?limit=5", "/generic/"])
def test_a_list_needs_the_list_action(w, editor, policy, url):
    policy(Doc, rules={"list": granted("view") & where(name="doc-a2")})
    assert names(editor.get(url)) == ["doc-a2"]
    assert editor.get(f"/docs/{w.a1.pk}/").status_code == 200


def test_a_search_matches_no_hidden_value(w, editor):
    assert (names(editor.get("/docs/?search=secret")), names(editor.get("/docs/?search=a2"))) == ([], ["doc-a2"])


@pytest.mark.parametrize("url", ["/class/", "/function/"])
def test_a_view_that_is_not_generic(editor, api, url):
    assert (editor.get(url).json(), api(None).get(url).status_code) == (2, 401)


def test_over_asgi(w, editor, async_client, routes):
    routes(authentication_classes=[ByName])
    assert names(async_to_sync(async_client.get)("/docs/?as=alice")) == ["doc-a1", "doc-a2"]


def test_async_authentication_finds_a_hidden_user(w, editor, client, policy, routes):
    policy(User)
    routes(authentication_classes=[ByName])
    assert names(client.get("/docs/?as=alice")) == ["doc-a1", "doc-a2"]


def test_a_hidden_row_is_a_missing_one(w, editor):
    for ask in (editor.get, editor.patch, editor.delete):
        hidden, missing = ask(f"/docs/{w.b1.pk}/"), ask("/docs/0/")
        assert (hidden.status_code, hidden.json()) == (404, missing.json())


def test_a_hidden_parent_is_null(w, api):
    grant(w.bob, "view", on=w.a1)
    assert api(w.bob).get(f"/docs/{w.a1.pk}/").json()["parent"] is None


def test_writes(w, editor):
    w.a1.tags.add(factories.TagFactory())
    url = f"/docs/{w.a1.pk}/"
    assert editor.patch(url, {"name": "new", "tags": []}, format="json").json()["name"] == "new"
    assert outcome(editor.patch(url, {"secret": "new"})) == outcome(editor.delete(url)) == DENIED
    assert (stored(w.a1).name, stored(w.a1).secret, w.a1.tags.count()) == ("new", "secret-a1", 1)
    assert editor.post("/docs/", {"name": "new", "project": w.pA.pk}).status_code == 201
    assert editor.post("/docs/", {"name": "new", "project": w.pB.pk}).status_code == 400
    grant(w.alice, "view", on=w.pB)
    assert outcome(editor.post("/generic/", {"name": "new", "project": w.pB.pk})) == DENIED
    grant(w.alice, "delete", on=w.a1)
    assert editor.delete(url).status_code == 204


def test_a_refusal_undoes_the_whole_request(w, editor):
    grant(w.alice, "view", on=w.b1)
    assert outcome(editor.post("/docs/rename_all/")) == DENIED
    assert stored(w.a1).name == "doc-a1"


def test_a_custom_action_is_checked_first_and_stands_in_for_change(w, editor, api):
    grant(w.bob, ["view", "publish"], on=w.a1)
    assert outcome(editor.post(f"/docs/{w.a1.pk}/publish/")) == DENIED
    assert api(w.bob).post(f"/docs/{w.a2.pk}/publish/").status_code == 404
    assert api(w.bob).post(f"/docs/{w.a1.pk}/publish/").status_code == 200
    assert stored(w.a1).status == "published"


@pytest.mark.parametrize("rule", [granted(), granted() & predicate(lambda principal, doc: True)])
def test_get_queryset_gives_the_rows_that_allow_a_custom_action(w, editor, policy, routes, rule):
    policy(Doc, rules={"publish": rule})
    routes(get_queryset=lambda view: Doc.objects.all())
    grant(w.alice, "publish", on=w.a2)
    assert names(editor.get("/docs/publishable/")) == ["doc-a2"]


def test_an_overridden_handler_and_lookup(w, editor, routes):
    async def aget_object(view):
        return await Doc.objects.aget(name=view.kwargs["pk"])

    async def aretrieve(view, request, pk):
        return Response(await sync_to_async(str)(await view.aget_object()))

    routes(aget_object=aget_object, aretrieve=aretrieve)
    assert (editor.get("/docs/doc-a1/").json(), editor.get("/docs/doc-b1/").status_code) == ("doc-a1", 404)


@pytest.mark.parametrize("either", [HasAccess | IsCarol, IsCarol | HasAccess])
def test_an_async_permission_beside_has_access_opens_nothing(w, editor, policy, routes, either):
    policy(Doc, rules={"list": granted("view") & where(name="doc-a2")})
    routes(permission_classes=[either])
    assert names(editor.get("/docs/")) == ["doc-a2"]


def test_signed_ids(w, editor, routes):
    routes(signed_ids=True)
    first, second = (row["_ref"] for row in editor.get("/docs/").json())
    answers = [editor.get(f"/docs/{w.a1.pk}/", headers={"X-Access-Ref": ref}).status_code for ref in (first, second)]
    assert answers == [200, 400]


def test_an_async_permission_that_checks_only_objects_opens_no_list(w, editor, policy, routes):
    class IsOwner(AsyncBasePermission):
        async def has_object_permission(self, request, view, doc):
            return doc.owner_id == request.user.pk

    policy(Doc, rules={"list": granted("view") & where(name="doc-a2")})
    routes(permission_classes=[IsOwner | HasAccess])
    assert names(editor.get("/docs/")) == ["doc-a2"]
