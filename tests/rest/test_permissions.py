"""`HasAccess` as a permission class: on which views it works, and beside which other classes."""

import pytest
from django.conf import settings
from django.urls import path
from rest_framework import generics, permissions, views
from rest_framework.response import Response

from accesscontrol import ConfigurationError, assign
from accesscontrol.rest import HasAccess
from tests import factories
from tests.app.models import Doc, Note
from tests.rest.support import names, viewset

pytestmark = pytest.mark.usefixtures("docs_and_products")


class Plain(views.APIView):
    permission_classes = [HasAccess]

    def get(self, request):
        return Response("open")


@pytest.mark.parametrize(
    ("view", "cause"),
    [
        (viewset(Note).as_view({"get": "list"}), "no policy"),
        (type("V", (generics.GenericAPIView, Plain), {}).as_view(), "give it a queryset"),
        (viewset(permission_classes=[HasAccess & ~HasAccess]).as_view({"get": "list"}), "~HasAccess"),
        (viewset(get_queryset=lambda self: Doc.objects.values()[:2]).as_view({"get": "list"}), "values"),
    ],
)
def test_a_view_that_cannot_be_guarded_is_a_mistake(editor, serve, view, cause):
    serve(path("x/", view))
    with pytest.raises(ConfigurationError, match=cause):
        editor.get("/x/")


def test_a_routers_root_needs_only_a_signed_in_caller(editor, api, serve):
    from rest_framework.routers import APIRootView

    serve(path("x/", APIRootView.as_view(api_root_dict={}, permission_classes=[HasAccess])))
    assert (editor.get("/x/").status_code, api(None).get("/x/").status_code) == (200, 401)


ALL, OWN = ["doc-a1", "doc-a2", "doc-b1"], ["doc-a1", "doc-a2"]
Admin = permissions.IsAdminUser


class AnyRow(permissions.BasePermission):
    def has_object_permission(self, request, view, obj):
        return False


@pytest.mark.parametrize(
    ("classes", "as_staff", "as_other"),
    [
        ([HasAccess | Admin], ALL, OWN),
        ([Admin | HasAccess], ALL, OWN),
        ([HasAccess & Admin], OWN, None),
        ([Admin & HasAccess], OWN, None),
        ([Admin, HasAccess], OWN, None),
        ([HasAccess, HasAccess | Admin], OWN, OWN),
        ([(HasAccess & permissions.IsAuthenticated) | Admin], ALL, OWN),
        ([permissions.IsAuthenticated & (HasAccess | ~Admin)], OWN, ALL),
        ([HasAccess | AnyRow], OWN, OWN),
        ([AnyRow | HasAccess], OWN, OWN),
    ],
)
def test_it_combines_with_other_classes(w, api, serve, classes, as_staff, as_other):
    serve(docs=viewset(permission_classes=classes))
    for user, expected in [(factories.UserFactory(is_staff=True), as_staff), (w.alice, as_other)]:
        assign(user, "viewer", on=w.pA)
        client = api(user)
        details = [client.get(f"/docs/{row.pk}/").status_code for row in (w.a1, w.b1)]
        if settings.ENFORCED and expected == ALL:
            expected = OWN
        if expected is None:
            assert (client.get("/docs/").status_code, details) == (403, [403, 403])
        else:
            assert (names(client.get("/docs/")), details) == (expected, [200, 200 if expected == ALL else 404])


def test_no_class_is_changed_and_no_request_sees_anothers_guard(w, editor, api, serve):
    view = viewset()
    before = dict(vars(view)), dict(vars(view.serializer_class))
    serve(docs=view)
    editor.get("/docs/")
    assert names(api(w.bob).get("/docs/")) == []
    assert view.queryset is before[0]["queryset"]
    assert dict(vars(view.serializer_class)) == before[1]
    assert view.serializer_class(w.a1).data["secret"] == "secret-a1"
