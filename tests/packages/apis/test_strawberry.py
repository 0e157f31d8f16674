import pytest
import strawberry
import strawberry_django
from django.urls import path
from strawberry import auto
from strawberry.django.views import AsyncGraphQLView, GraphQLView
from strawberry_django import mutations
from strawberry_django.optimizer import DjangoOptimizerExtension

from accesscontrol import grant, revoke
from tests.packages.apis import models


@strawberry_django.filter_type(models.Document, lookups=True)
class DocumentFilter:
    budget: auto


@strawberry_django.type(models.Project)
class Project:
    name: auto


@strawberry_django.type(models.Tag)
class Tag:
    name: auto
    documents: list["Document"]


@strawberry_django.type(models.Document, filters=DocumentFilter)
class Document:
    name: auto
    budget: int | None
    project: Project | None
    tags: list[Tag]


@strawberry_django.partial(models.Document)
class DocumentInput:
    id: auto
    name: auto
    budget: auto
    tags: auto


@strawberry.type
class Query:
    documents: list[Document] = strawberry_django.field()


@strawberry.type
class Mutation:
    update: Document = mutations.update(DocumentInput)


optimized = strawberry.Schema(Query, Mutation, extensions=[DjangoOptimizerExtension])
urlpatterns = [
    path("plain", GraphQLView.as_view(schema=strawberry.Schema(Query, Mutation))),
    path("optimized", GraphQLView.as_view(schema=optimized)),
    path("async", AsyncGraphQLView.as_view(schema=optimized)),
]


@pytest.fixture(params=["plain", "optimized", "async"])
def ask(alice, request):
    return lambda query: alice.post(f"/{request.param}", {"query": query}).json()


def test_a_query_shows_what_is_visible(w, ask):
    query = "{documents {budget project {name} tags {name documents {name}}}}"
    shown = {"budget": None, "project": {"name": "project-a"}}
    shown["tags"] = [{"name": "open", "documents": [{"name": "doc-a"}]}]
    assert ask(query) == {"data": {"documents": [shown]}}
    revoke(w.alice, "view", on=w.pA)
    assert ask(query) == {"data": {"documents": [shown | {"project": None}]}}


def test_a_filter_does_not_reveal_a_hidden_value(w, ask):
    query = "{documents(filters: {budget: {gt: 5}}) {budget}}"
    assert ask(query)["data"]["documents"] == []
    grant(w.alice, "view", on=w.a, fields=["budget"])
    assert ask(query)["data"]["documents"] == [{"budget": 71001}]


def test_the_stock_mutation_follows_the_policy(w, ask):
    def succeeds(row, values):
        return "errors" not in ask(f"mutation {{update(data: {{id: {row.pk}, {values}}}) {{name}}}}")

    assert not succeeds(w.a, 'name: "denied"')
    assert not models.Document.objects.filter(name="denied").exists()
    grant(w.alice, "change", on=w.a)
    assert not succeeds(w.b, 'name: "denied"')
    assert not succeeds(w.a, "budget: 1")
    assert succeeds(w.a, 'name: "new", tags: {set: []}')
    assert list(models.Document.objects.values_list("name", "budget")) == [("new", 71001), ("doc-b", 72002)]
    assert list(w.a.tags.all()) == [w.secret]
