"""JSON:API, drf-flex-fields, drf-writable-nested, and DRF's own bulk create and many-to-many fields."""

import pytest
from drf_writable_nested import WritableNestedModelSerializer
from rest_flex_fields import FlexFieldsModelSerializer
from rest_framework import routers, serializers, viewsets
from rest_framework_json_api import renderers
from rest_framework_json_api import serializers as json_api
from rest_framework_json_api import views as json_api_views

from accesscontrol import grant
from accesscontrol.rest import HasAccess
from tests.packages.apis.models import Comment, Document, Draft, Filing, Tag
from tests.packages.running import needs_postgres


def serializer(base, model, fields, options=(), **members):
    meta = type("Meta", (), {"model": model, "fields": ["id", "name", *fields], **dict(options)})
    return type(f"{model.__name__}Serializer", (base,), {"Meta": meta, **members})


def route(prefix, serializer_class, base=viewsets.ModelViewSet, **members):
    members |= {"queryset": Document.objects.all(), "serializer_class": serializer_class}
    router.register(f"open/{prefix}", type("Open", (base,), members), f"open-{prefix}")
    router.register(prefix, type("Guarded", (base,), {**members, "permission_classes": [HasAccess]}), prefix)


class BulkList(serializers.ListSerializer):
    def create(self, validated_data):
        return Document.objects.bulk_create([Document(**item) for item in validated_data])


class BulkViewSet(viewsets.ModelViewSet):
    def get_serializer(self, *args, **kwargs):
        return super().get_serializer(*args, many=True, **kwargs)


Plain = serializers.ModelSerializer
JsonTag = serializer(
    json_api.ModelSerializer, Tag, ["documents"], included_serializers={"documents": f"{__name__}.Json"}
)
Json = serializer(json_api.ModelSerializer, Document, ["budget", "tags"], included_serializers={"tags": JsonTag})
_documents = {"documents": (serializer(FlexFieldsModelSerializer, Document, ["budget"]), {"many": True})}
FlexTag = serializer(FlexFieldsModelSerializer, Tag, [], {"expandable_fields": _documents})
_tags = {"tags": (FlexTag, {"many": True})}
_nested = {"comments": serializer(Plain, Comment, [])(many=True), "tags": serializer(Plain, Tag, [])(many=True)}
_drafts = serializer(Plain, Draft, [])(many=True)
_topics = serializers.PrimaryKeyRelatedField(many=True, queryset=Tag.objects.all())

router = routers.SimpleRouter()
route("json", Json, json_api_views.ModelViewSet, renderer_classes=[renderers.JSONRenderer])
route("flex", serializer(FlexFieldsModelSerializer, Document, ["budget"], {"expandable_fields": _tags}))
route("nested", serializer(WritableNestedModelSerializer, Document, ["budget", *_nested], **_nested))
route("drafts", serializer(WritableNestedModelSerializer, Document, ["drafts"], drafts=_drafts))
route("bulk", serializer(Plain, Document, ["project"], {"list_serializer_class": BulkList}), BulkViewSet)
route("topics", serializer(Plain, Document, ["topics"], topics=_topics))
urlpatterns = router.urls


@pytest.fixture(params=["enforced", "enforced and guarded", "guarded"])
def root(request, settings):
    if request.param == "guarded":
        settings.MIDDLEWARE = [name for name in settings.MIDDLEWARE if name != settings.ENFORCEMENT]
    return "/open" if request.param == "enforced" else ""


@pytest.mark.parametrize("prefix", ["/open", ""])
@pytest.mark.parametrize("query", ["json/?include=tags.documents", "flex/?expand=tags.documents"])
def test_related_rows_that_the_caller_asks_for_are_the_visible_ones(w, alice, prefix, query):
    def shown():
        text = alice.get(f"{prefix}/{query}").content.decode()
        return [word for word in ("doc-a", "open", "doc-b", "secret", "71001", "72002") if word in text]

    assert shown() == ["doc-a", "open"]
    grant(w.alice, "view", on=w.a, fields=["budget"])
    assert shown() == ["doc-a", "open", "71001"]


def test_putting_back_what_was_got_keeps_hidden_children(w, alice, root):
    seen, hidden = (Comment.objects.create(name=name, document=w.a) for name in ("seen", "hidden"))
    grant(w.alice, "view", on=seen)
    grant(w.alice, "change", on=w.a)
    url = f"{root}/nested/{w.a.pk}/"
    got = alice.get(url).json()
    assert (len(got["comments"]), len(got["tags"])) == (1, 1)
    assert alice.put(url, got | {"name": "new"}).status_code == 200
    for edit in ({"comments": []}, {"tags": [{"id": w.tag.pk, "name": "edited"}]}):
        assert alice.put(url, got | edit).status_code == 403
    taken = {"comments": [*got["comments"], {"id": hidden.pk, "name": "taken"}]}
    assert alice.put(url, got | taken).status_code in (400, 403)
    assert [row.name for row in (*w.a.comments.all(), *w.a.tags.all())] == ["seen", "hidden", "open", "secret"]
    grant(w.alice, "delete", on=seen)
    assert alice.put(url, got | {"comments": []}).status_code == 200
    assert list(w.a.comments.all()) == [hidden]
    assert Document.objects.get(pk=w.a.pk).budget == 71001


def test_a_hidden_child_is_not_unlinked_either(w, alice, root):
    seen, hidden = (Draft.objects.create(name=name, document=w.a) for name in ("seen", "hidden"))
    for row in (seen, w.a):
        grant(w.alice, ["view", "change"], on=row)
    assert alice.patch(f"{root}/drafts/{w.a.pk}/", {"drafts": []}).status_code == 200
    assert list(w.a.drafts.all()) == [hidden]


@needs_postgres
def test_bulk_create_is_checked_behind_pghistory(w, alice, root, settings):
    settings.MIDDLEWARE = [*settings.MIDDLEWARE, "pghistory.middleware.HistoryMiddleware"]
    writable = type(w.pA).objects.create(name="writable", realm=w.A)
    grant(w.alice, ["view", "change"], on=writable)
    grant(w.alice, ["view", "add"], on=Document, where={"project": writable.pk})
    for project, status, count in [(w.pA, 403, 2), (writable, 201, 3)]:
        assert alice.post(f"{root}/bulk/", [{"name": "new", "project": project.pk}]).status_code == status
        assert Document.objects.count() == count


def test_a_through_models_policy_counts(w, alice, root):
    grant(w.alice, "change", on=w.a)
    url, data = f"{root}/topics/{w.a.pk}/", {"topics": [w.tag.pk]}
    assert (alice.patch(url, data).status_code, Filing.objects.count()) == (403, 0)
    grant(w.alice, ["view", "add"], on=Filing)
    assert (alice.patch(url, data).status_code, Filing.objects.count()) == (200, 1)
