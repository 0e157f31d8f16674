"""graphene-django needs an older graphql-core than strawberry does, so it is tested where it has been installed."""

import pytest
from django.urls import path

from accesscontrol import grant
from tests.packages.apis import models

graphene = pytest.importorskip("graphene")
graphene_django = pytest.importorskip("graphene_django")
views = pytest.importorskip("graphene_django.views")


class Tag(graphene_django.DjangoObjectType):
    class Meta:
        model = models.Tag
        fields = ["name", "documents"]


class Document(graphene_django.DjangoObjectType):
    budget = graphene.Int()

    class Meta:
        model = models.Document
        fields = ["name", "budget", "tags"]


class Query(graphene.ObjectType):
    documents = graphene_django.DjangoListField(Document)


class Mutation(graphene.ObjectType):
    rename = graphene.Field(Document, name_to=graphene.String())

    def resolve_rename(self, info, name_to):
        row = models.Document.objects.get()
        row.name = name_to
        row.save()
        return row


urlpatterns = [path("", views.GraphQLView.as_view(schema=graphene.Schema(Query, Mutation)))]


def test_a_query_shows_what_is_visible(alice):
    found = alice.post("/", {"query": "{documents {budget tags {documents {name}}}}"}).json()
    assert found == {"data": {"documents": [{"budget": None, "tags": [{"documents": [{"name": "doc-a"}]}]}]}}


def test_a_mutation_follows_the_policy(w, alice):
    query = {"query": 'mutation {rename(nameTo: "new") {budget}}'}
    assert "errors" in alice.post("/", query).json()
    assert not models.Document.objects.filter(name="new").exists()
    grant(w.alice, "change", on=w.a)
    assert alice.post("/", query).json() == {"data": {"rename": {"budget": None}}}
    assert models.Document.objects.get(name="new").budget == 71001
