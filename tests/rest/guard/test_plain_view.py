import pytest
from django.core.checks import run_checks
from django.urls import path
from rest_framework import views, viewsets
from rest_framework.decorators import action, api_view, permission_classes
from rest_framework.generics import get_object_or_404
from rest_framework.response import Response

from accesscontrol import ConfigurationError, grant
from accesscontrol.rest import HasAccess
from tests.app.models import Doc
from tests.rest.support import DENIED, Full, names, outcome, stored


def listing(request):
    return Response(Full(Doc.objects.order_by("pk"), many=True).data)


function = api_view(["GET"])(permission_classes([HasAccess])(listing))


class Rename(views.APIView):
    permission_classes = [HasAccess]

    def get(self, request):
        return listing(request)

    def post(self, request):
        for key in request.data["ids"]:
            doc = get_object_or_404(Doc, pk=key)
            doc.name = "renamed"
            doc.save()
        return Response()


class Docs(viewsets.ViewSet):
    permission_classes = [HasAccess]
    queryset = Doc.objects.all()

    def list(self, request):
        return listing(request)

    @action(["post"], detail=True)
    def publish(self, request, pk):
        self.check_object_permissions(request, doc := get_object_or_404(Doc, pk=pk))
        doc.status = "published"
        doc.save()
        return Response()


URLS = ["/function/", "/class/", "/docs/"]


@pytest.fixture(autouse=True)
def routes(serve):
    serve(path("function/", function), path("class/", Rename.as_view()), docs=Docs)


@pytest.mark.parametrize("not_enforcing", ["off", "report"], indirect=True)
@pytest.mark.parametrize("url", URLS)
def test_it_is_a_mistake_without_enforcement(editor, not_enforcing, url):
    with pytest.raises(ConfigurationError, match=r"not a GenericAPIView.*EnforcementMiddleware"):
        editor.get(url)


@pytest.mark.usefixtures("enforcing")
class TestEnforced:
    @pytest.mark.parametrize("url", URLS)
    def test_it_shows_what_is_visible(self, editor, api, url):
        response = editor.get(url)
        assert names(response) == ["doc-a1", "doc-a2"]
        assert "secret" not in response.json()[0]
        assert "private" in response["Cache-Control"]
        assert outcome(api(None).get(url)) == (401, "AUTHENTICATION_REQUIRED")

    def test_an_inactive_user_is_refused(self, w, api):
        w.alice.is_active = False
        assert api(w.alice).get("/class/").status_code in (401, 403)

    def test_a_refusal_undoes_the_whole_request(self, w, editor):
        grant(w.alice, "view", on=w.b1)
        assert outcome(editor.post("/class/", {"ids": [w.a1.pk, w.b1.pk]}, format="json")) == DENIED
        assert stored(w.a1).name == "doc-a1"
        assert editor.post("/class/", {"ids": [w.a1.pk]}, format="json").status_code == 200
        assert (stored(w.a1).name, stored(w.a1).secret) == ("renamed", "secret-a1")

    def test_a_checked_row_needs_the_action_which_then_stands_in_for_change(self, w, api, editor):
        grant(w.bob, ["view", "publish"], on=w.a1)
        assert outcome(editor.post(f"/docs/{w.a1.pk}/publish/")) == DENIED
        assert api(w.bob).post(f"/docs/{w.a2.pk}/publish/").status_code == 404
        assert api(w.bob).post(f"/docs/{w.a1.pk}/publish/").status_code == 200
        assert stored(w.a1).status == "published"

    def test_the_system_checks_warn_of_actions_that_nothing_checks(self, db, serve):
        assert not [each for each in run_checks() if each.obj in (Rename, Docs)]
        view = type("V", (Rename,), {"access_actions": {"post": "publish"}})
        serve(path("x/", view.as_view()))
        assert [each.id for each in run_checks() if each.obj is view] == ["accesscontrol.W010"]
