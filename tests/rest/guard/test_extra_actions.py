"""A viewset's `@action` methods."""

import pytest
from django.conf import settings
from rest_framework import viewsets
from rest_framework.decorators import action
from rest_framework.response import Response

from accesscontrol import ConfigurationError, assign, grant
from accesscontrol.rest import HasAccess
from tests.app.models import Doc, Project
from tests.rest.support import DENIED, Full, names, outcome, serializer, stored, viewset


class Extras(viewset()):
    access_actions = {"everything": "list", "other": "view", "total": "list", "raw": "list", "own": "view"}
    access_actions |= {"publish_all": "publish", "rename": "view", "dicts": "list", "wrapped": "list"}

    @action(detail=True, methods=["post"])
    def publish(self, request, pk):
        Doc.objects.filter(pk=pk).update(status="published")
        return Response({})

    @action(detail=False, methods=["post"])
    def publish_all(self, request):
        return Response({"count": self.get_queryset().update(status="published")})

    @action(detail=True, methods=["post"])
    def rename(self, request, pk):
        given = self.get_serializer(self.get_object(), data=request.data, partial=True)
        given.is_valid(raise_exception=True)
        given.save()
        return Response(given.data)

    @action(detail=False)
    def everything(self, request):
        return Response(self.get_serializer(Doc.objects.order_by("pk"), many=True).data)

    @action(detail=False)
    def other(self, request):
        return Response(self.get_serializer(Doc.objects.get(name=request.query_params["name"])).data)

    @action(detail=False)
    def total(self, request):
        return Response(self.queryset.count())

    @action(detail=False)
    def raw(self, request):
        return Response(serializer()(Doc.objects.order_by("pk"), many=True).data)

    @action(detail=False)
    def wrapped(self, request):
        return Response({row.name: serializer()(row).data for row in Doc.objects.all()})

    @action(detail=True)
    def own(self, request, pk):
        data = serializer()(self.get_object()).data
        data["added"] = 1
        return Response(data)

    @action(detail=False)
    def dicts(self, request):
        rows = self.get_queryset().values("name", "secret")
        return Response(self.get_serializer(rows, many=True).data)

    @action(detail=True)
    def unnamed(self, request, pk):
        return Response({})


class TestExtraActions:
    @pytest.fixture(autouse=True)
    def extras(self, docs_and_products, serve):
        serve(docs=Extras)

    def test_one_needs_the_action_of_its_name_even_if_it_never_fetches_the_row(self, w, editor):
        assert outcome(editor.post(f"/docs/{w.a1.pk}/publish/")) == DENIED
        assert editor.post(f"/docs/{w.b1.pk}/publish/").status_code == 404
        assert not Doc.objects.filter(status="published")
        grant(w.alice, "publish", on=w.a1)
        assert editor.post(f"/docs/{w.a1.pk}/publish/").status_code == 200
        assert stored(w.a1).status == "published"

    def test_one_on_the_list_reaches_only_rows_that_allow_it(self, w, editor):
        assert outcome(editor.post("/docs/publish_all/")) == DENIED
        grant(w.alice, "publish", on=[w.a1, w.b1])
        assert editor.post("/docs/publish_all/").json() == {"count": 1}

    def test_one_that_only_needs_view_cannot_save_a_serializer(self, w, api, editor):
        assign(w.bob, "viewer", on=w.pA)
        assert outcome(api(w.bob).post(f"/docs/{w.a1.pk}/rename/", {"name": "x"})) == DENIED
        assert editor.post(f"/docs/{w.a1.pk}/rename/", {"name": "x"}).status_code == 200

    def test_one_with_no_action_is_a_mistake(self, w, editor):
        with pytest.raises(ConfigurationError, match="access_actions"):
            editor.get(f"/docs/{w.a1.pk}/unnamed/")

    @pytest.mark.parametrize("name", ["everything", "raw"])
    def test_rows_that_reach_a_serializer_another_way_are_post_filtered(self, editor, name):
        response = editor.get(f"/docs/{name}/")
        assert names(response) == ["doc-a1", "doc-a2"]
        assert b"secret" not in response.content

    def test_one_hidden_row_that_reaches_a_serializer_is_missing(self, editor):
        assert [editor.get(f"/docs/other/?name=doc-{name}").status_code for name in ("a1", "b1")] == [200, 404]

    def test_serializers_that_the_view_makes_itself_are_guarded(self, w, editor):
        own = editor.get(f"/docs/{w.a1.pk}/own/").json()
        assert (own["added"], "secret" in own) == (1, False)
        wrapped = editor.get("/docs/wrapped/").json()
        assert "secret" not in wrapped["doc-a1"]
        assert wrapped.get("doc-b1", "absent") == ("absent" if settings.ENFORCED else None)

    def test_the_queryset_attribute_is_filtered(self, editor):
        assert editor.get("/docs/total/").json() == 2

    def test_dicts_keep_only_what_no_row_hides(self, w, editor, serve):
        serve(docs=type("V", (Extras,), {"serializer_class": serializer(fields=["name", "secret"])}))
        grant(w.alice, "view", on=w.a1, fields="secret")
        assert editor.get("/docs/dicts/").json() == [{"name": "doc-a1"}, {"name": "doc-a2"}]
        grant(w.alice, "view", on=Doc, fields="secret")
        assert editor.get("/docs/dicts/").json()[1] == {"name": "doc-a2", "secret": "secret-a2"}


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


def test_an_extra_action_that_stands_for_change_is_checked_as_an_update(w, editor, serve):
    @action(detail=True, methods=["post"])
    def edit(self, request, pk):
        given = Full(self.get_object(), request.data, partial=True)
        given.is_valid(raise_exception=True)
        given.save()
        return Response(given.data)

    serve(docs=viewset(edit=edit, access_actions={"edit": "change"}))
    url = f"/docs/{w.a1.pk}/edit/"
    assert outcome(editor.post(url, {"secret": "x"})) == DENIED
    assert outcome(editor.post(url, {"project": w.pB.pk})) == ((400, None) if settings.ENFORCED else DENIED)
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


def test_an_action_that_lists_may_start_from_a_sliced_queryset(w, editor, serve):
    @action(detail=False)
    def publish(self, request):
        return Response([row.name for row in self.queryset])

    grant(w.alice, "publish", on=w.a1)
    serve(docs=viewset(queryset=Doc.objects.order_by("pk")[:3], publish=publish))
    assert editor.get("/docs/publish/").json() == ["doc-a1"]
