"""django-taggit's field, with its generic through model and with one of the project's own."""

from functools import partial

import pytest
from django.core.handlers.exception import convert_exception_to_response
from django.forms import modelform_factory
from django.views import generic
from rest_framework import serializers
from taggit.models import Tag
from taggit.serializers import TaggitSerializer, TagListSerializerField

from accesscontrol import grant
from accesscontrol.views import AccessMixin
from tests.packages.addons.models import Article, Recipe


@pytest.fixture(params=[Article, Recipe], autouse=True)
def tagged(request, w):
    w.model, w.url = request.param, f"/admin/addons/{request.param._meta.model_name}/"
    w.row, w.other = (w.model.objects.create(name=name) for name in ("open-row", "hidden-row"))
    for row in (w.row, w.other):
        row.tags.add("green", "secret")
    grant(w.alice, ["view", "change"], w.row)
    meta = type("Meta", (), {"model": w.model, "fields": ["name", "tags"]})
    bases = (TaggitSerializer, serializers.ModelSerializer)
    w.serializer = type("Tagged", bases, {"Meta": meta, "tags": TagListSerializerField(required=False)})


@pytest.fixture(params=["drf", "form", "admin"])
def write(request, w, call, client, rf):
    """write("a", "b") sets the row's tags, and says whether that was accepted."""

    def by_drf(*tags):
        return call(w.model, w.serializer, "patch", w.row, {"tags": tags}).status_code == 200

    def by_form(*tags):
        declared = {"model": w.model, "form_class": modelform_factory(w.model, fields="__all__"), "success_url": "/"}
        post = rf.post("/", {"name": w.row.name, "tags": ", ".join(tags)})
        post.user = w.alice
        view = type("Edit", (AccessMixin, generic.UpdateView), declared).as_view()
        return convert_exception_to_response(partial(view, pk=w.row.pk))(post).status_code == 302

    def by_admin(*tags):
        return client.post(f"{w.url}{w.row.pk}/change/", {"name": "x", "tags": ", ".join(tags)}).status_code == 302

    return {"drf": by_drf, "form": by_form, "admin": by_admin}[request.param]


def stored(row):
    return set(row.tags.names())


def hide_secret(w, policy):
    policy(Tag)
    grant(w.alice, "view", Tag, where={"name__in": ["green", "red"]})


def test_tags_are_read(w, call, client):
    assert [set(row["tags"]) for row in call(w.model, w.serializer).data] == [{"green", "secret"}]
    for url in (w.url, f"{w.url}?q=green", f"{w.url}?tags__id__exact={Tag.objects.get(name='green').pk}"):
        page = client.get(url).text
        assert "open-row" in page
        assert "hidden-row" not in page
    assert "green, secret" in client.get(f"{w.url}{w.row.pk}/change/").text


def test_tags_are_written(w, write):
    assert write("green", "red")
    assert (stored(w.row), stored(w.other)) == ({"green", "red"}, {"green", "secret"})


def test_a_new_row_is_tagged(w, call, client):
    grant(w.alice, "add", w.model)
    assert call(w.model, w.serializer, "post", data={"name": "new", "tags": ["red"]}).data["tags"] == ["red"]
    assert client.post(f"{w.url}add/", {"name": "new", "tags": "red"}).status_code == 302
    assert [stored(row) for row in w.model.objects.filter(name="new")] == [{"red"}, {"red"}]


def test_protected_tags_need_their_grant(w, call, client, policy, write):
    policy(w.model, protected_fields=["tags"])
    assert call(w.model, w.serializer).data == [{"name": "open-row"}]
    assert "green" not in client.get(f"{w.url}{w.row.pk}/change/").text
    write("red", "blue")
    assert stored(w.row) == {"green", "secret"}
    grant(w.alice, "change", w.row, fields=["tags"])
    assert write("red", "blue")
    assert stored(w.row) == {"red", "blue"}


def test_hidden_tags_are_not_shown(w, call, client, policy):
    hide_secret(w, policy)
    assert call(w.model, w.serializer, row=w.row).data["tags"] == ["green"]
    for url in (w.url, f"{w.url}{w.row.pk}/change/"):
        page = client.get(url).text
        assert "green" in page
        assert "secret" not in page
    assert "open-row" not in client.get(f"{w.url}?q=secret").text


def test_hidden_tags_stay(w, policy, write):
    w.other.tags.add("red")
    hide_secret(w, policy)
    assert write("red")
    assert stored(w.row) == {"red", "secret"}
