"""Views that find their model, row or filter backends in their own way, or that refuse by themselves."""

import pytest
from django.core.exceptions import PermissionDenied
from django.shortcuts import get_object_or_404
from django.urls import path
from rest_framework import filters, generics, pagination
from rest_framework.decorators import action
from rest_framework.response import Response

from accesscontrol import ConfigurationError, grant
from accesscontrol.rest import HasAccess
from tests.app.models import Doc, Folder, Project
from tests.rest.support import DENIED, Full, names, outcome, serializer, viewset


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


def test_djangos_own_denial_has_a_code(w, editor, serve):
    def perform_update(self, given):
        raise PermissionDenied("Not today.")

    serve(docs=viewset(perform_update=perform_update))
    assert editor.patch(f"/docs/{w.a1.pk}/", {}).json() == {"detail": "Not today.", "code": "PERMISSION_DENIED"}


def test_a_list_of_another_models_rows_can_be_paged(w, editor, serve):
    @action(detail=False)
    def publish(self, request):
        return Response([row.name for row in self.paginate_queryset(list(Project.objects.all()))])

    grant(w.alice, "publish", on=w.a1)
    serve(docs=viewset(publish=publish, pagination_class=pagination.LimitOffsetPagination))
    assert editor.get("/docs/publish/?limit=5").json() == ["project-A"]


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


def test_a_lookup_across_a_relation_finds_nothing_by_a_hidden_value(w, api, serve):
    grant(w.alice, "view", on=w.b1)
    serve(docs=viewset(lookup_field="project__name"))
    assert api(w.alice).get("/docs/project-B/").status_code == 404
    grant(w.alice, "view", on=w.pB)
    assert api(w.alice).get("/docs/project-B/").status_code == 200


class TestSettingUpTheGuard:
    def test_the_model_may_be_known_only_to_get_serializer_class(self, w, editor, api, serve):
        class Create(generics.CreateAPIView):
            permission_classes = [HasAccess]

            def get_serializer_class(self):
                return serializer()

        serve(path("", Create.as_view()))
        body = {"name": "x", "project": w.pA.pk}
        assert [client.post("/", body).status_code for client in (api(w.bob), editor)] == [403, 201]

    def test_an_async_handler_is_a_mistake(self, w, editor, serve):
        async def listing(self, request):
            pytest.fail()

        serve(docs=viewset(list=listing))
        with pytest.raises(ConfigurationError, match="async"):
            editor.get("/docs/")
