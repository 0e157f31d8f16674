import pytest
from asgiref.sync import sync_to_async
from django.contrib.auth.models import User
from django.shortcuts import aget_object_or_404, get_object_or_404
from django.urls import path
from ninja import ModelSchema, NinjaAPI, Schema, Status
from ninja.pagination import paginate
from ninja.security import HttpBearer
from pydantic import ValidationError

from accesscontrol import grant, revoke
from tests.packages.apis.models import Document, Project, Tag

api = NinjaAPI()


class ProjectOut(ModelSchema):
    class Meta:
        model = Project
        fields = ["name"]


class DocumentOut(ModelSchema):
    project: ProjectOut

    class Meta:
        model = Document
        fields = ["name", "budget", "tags"]


class Tree(Schema):
    budget: int
    children: list["Tree"] = []


class Mistaken(Schema):
    name: int
    budget: int


class Bearer(HttpBearer):
    def authenticate(self, request, token):
        return User.objects.filter(username=token).first()


class AsyncBearer(HttpBearer):
    async def authenticate(self, request, token):
        return await User.objects.filter(username=token).afirst()


@api.get("/sync/bearer", response=list[DocumentOut], auth=Bearer())
@api.get("/sync/key", response=list[DocumentOut], auth=lambda request: "a key")
@api.get("/sync/mistaken", response=list[Mistaken])
@api.get("/sync/", response=list[DocumentOut])
def documents(request):
    return Document.objects.all()


@api.get("/async/bearer", response=list[DocumentOut], auth=AsyncBearer())
@api.get("/async/", response=list[DocumentOut])
async def adocuments(request):
    return await sync_to_async(list)(Document.objects.select_related("project").prefetch_related("tags"))


@api.get("/pages", response=list[DocumentOut])
@paginate
def pages(request):
    return Document.objects.all()


@api.get("/generated", response={201: list[DocumentOut]})
def generated(request):
    return (row for row in Document.objects.all())


@api.get("/tree", response=Tree)
def tree(request):
    return Status(200, {"budget": 1, "children": iter(Document.objects.all())})


@api.put("/sync/{int:pk}")
def set_tags(request, pk: int, tags: list[int]):
    get_object_or_404(Document, pk=pk).tags.set(tags)


@api.put("/async/{int:pk}")
async def aset_tags(request, pk: int, tags: list[int]):
    await (await aget_object_or_404(Document, pk=pk)).tags.aset(tags)


urlpatterns = [path("", api.urls)]
both = pytest.mark.parametrize("kind", ["sync", "async"])


@both
def test_what_is_hidden_is_null_although_the_schema_requires_it(w, alice, kind):
    shown = {"name": "doc-a", "budget": None, "tags": [w.tag.pk], "project": {"name": "project-a"}}
    assert alice.get(f"/{kind}/").json() == [shown]
    revoke(w.alice, "view", on=w.pA)
    assert alice.get(f"/{kind}/").json() == [shown | {"project": None}]
    grant(w.alice, "view", on=w.a, fields=["budget"])
    assert alice.get(f"/{kind}/").json() == [shown | {"project": None, "budget": 71001}]


def test_so_it_is_in_pages_generators_and_trees(alice):
    page = alice.get("/pages").json()
    assert (page["count"], page["items"][0]["budget"]) == (1, None)
    assert [row["budget"] for row in alice.get("/generated").json()] == [None]
    assert alice.get("/tree").json() == {"budget": 1, "children": [{"budget": None, "children": []}]}


def test_a_schema_that_is_wrong_still_fails(alice):
    with pytest.raises(ValidationError):
        alice.get("/sync/mistaken")


@both
@pytest.mark.parametrize("debug", [False, True])
def test_setting_tags_needs_change_and_keeps_hidden_ones(w, alice, settings, kind, debug):
    def put(row, *tags):
        return alice.put(f"/{kind}/{row.pk}", [tag.pk for tag in tags]).status_code

    settings.DEBUG = debug
    assert (put(w.a), put(w.b), w.a.tags.count()) == (403, 404, 2)
    grant(w.alice, "change", on=w.a)
    assert put(w.a, Tag.objects.create(name="hidden")) == 403
    assert put(w.a) == 200
    assert list(w.a.tags.all()) == [w.secret]


@both
def test_the_user_that_a_bearer_token_finds_is_the_principal(w, visitor, alice, kind):
    def get(client, token):
        return client.get(f"/{kind}/bearer", headers={"Authorization": f"Bearer {token}"})

    assert [row["name"] for row in get(visitor, "alice").json()] == ["doc-a"]
    assert get(visitor, "nobody").status_code == 401
    User.objects.create(username="bob")
    assert get(alice, "bob").json() == []
    assert visitor.get(f"/{kind}/").json() == visitor.get("/sync/key").json() == []
