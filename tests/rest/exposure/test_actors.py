"""`IsExposed` and `exposed_by`: which actors may reach an operation."""

import pytest
from django.urls import path
from rest_framework import permissions, views
from rest_framework.decorators import action, api_view, permission_classes
from rest_framework.response import Response

from accesscontrol import ConfigurationError
from accesscontrol.rest import HasAccess, IsExposed, exposed_by
from tests.app.models import Product, Project
from tests.rest.exposure.support import BOTH
from tests.rest.support import DENIED, names, outcome, viewset

pytestmark = pytest.mark.usefixtures("actors")
NOT_EXPOSED = (403, "ACCESS_DENIED")
ANONYMOUS = (401, "AUTHENTICATION_REQUIRED")


class TestExposure:
    def test_a_public_actor_lets_everyone_reach_the_policy(self, w, serve):
        serve(products=viewset(Product, exposed_by={"*": ["guest"]}, **BOTH))
        assert names(w.anonymous.get("/products/")) == names(w.customer.get("/products/")) == ["advert"]
        assert outcome(w.customer.delete(f"/products/{w.advert.pk}/")) == DENIED

    @pytest.mark.parametrize(
        "declared", [{"exposed_by": {"*": ["staff"]}}, {"exposed_by": "staff"}, {"exposed_by": {"list": "staff"}}]
    )
    def test_an_operation_for_staff_is_closed_to_others(self, w, serve, declared):
        serve(docs=viewset(**declared, **BOTH))
        assert names(w.staff.get("/docs/")) == ["doc-a1", "doc-a2"]
        assert (outcome(w.customer.get("/docs/")), outcome(w.anonymous.get("/docs/"))) == (NOT_EXPOSED, ANONYMOUS)

    @pytest.mark.parametrize(
        "declared", [{}, {"exposed_by": {"create": ["staff"]}}, {"exposed_by": {"list": [], "*": ["staff"]}}]
    )
    def test_what_is_not_exposed_is_closed_to_superusers_too(self, w, serve, declared):
        serve(docs=viewset(**declared, **BOTH))
        w.alice.is_superuser = True
        assert (outcome(w.staff.get("/docs/")), outcome(w.anonymous.get("/docs/"))) == (NOT_EXPOSED, ANONYMOUS)

    @pytest.mark.parametrize(
        "classes",
        [
            [IsExposed, HasAccess],
            [HasAccess, IsExposed],
            [HasAccess & IsExposed],
            [HasAccess, IsExposed | permissions.IsAdminUser],
        ],
    )
    def test_exposure_answers_before_the_policy_in_any_order(self, w, serve, classes):
        serve(projects=viewset(Project, exposed_by="staff", permission_classes=classes))
        answers = [outcome(client.post("/projects/", {})) for client in (w.customer, w.staff, w.anonymous)]
        assert answers == [NOT_EXPOSED, DENIED, ANONYMOUS]

    def test_an_override_keeps_the_exposure_of_the_method_that_it_extends(self, w, serve):
        class Base(viewset(exposed_by={"*": ["guest"]}, **BOTH)):
            @exposed_by("staff")
            def list(self, request):
                return super().list(request)

        class Child(Base):
            def list(self, request):
                return super().list(request)

        serve(docs=Child)
        assert [client.get("/docs/").status_code for client in (w.staff, w.customer)] == [200, 403]

    def test_the_decorator_fits_function_views_and_classes(self, w, serve):
        @exposed_by("staff")
        @api_view()
        @permission_classes([IsExposed])
        def above(request):
            return Response({})

        @api_view()
        @permission_classes([IsExposed])
        @exposed_by("staff")
        def below(request):
            return Response({})

        serve(path("above/", above), path("below/", below), docs=exposed_by("staff")(viewset(**BOTH)))
        for url in ("/above/", "/below/", "/docs/"):
            assert [client.get(url).status_code for client in (w.staff, w.customer)] == [200, 403], url

    def test_the_browsable_api_shows_nothing_of_what_is_not_exposed(self, w, serve):
        serve(docs=viewset(exposed_by="staff", permission_classes=[HasAccess, IsExposed]))
        for url in ("/docs/", f"/docs/{w.a1.pk}/"):
            for method, status in [("get", 403), ("options", 200)]:
                page = getattr(w.customer, method)(url, HTTP_ACCEPT="text/html")
                assert page.status_code == status
                assert not [name for name in (w.a1.name, w.pA.name) if name in page.content.decode()]

    def test_an_inactive_user_has_no_actor(self, w, serve):
        serve(docs=viewset(exposed_by="staff", **BOTH))
        w.alice.is_active = False
        assert outcome(w.staff.get("/docs/")) == NOT_EXPOSED

    def test_update_covers_a_partial_update(self, w, serve):
        serve(docs=viewset(exposed_by={"update": ["staff"], "*": ["guest"]}, **BOTH))
        assert [client.patch(f"/docs/{w.a1.pk}/", {}).status_code for client in (w.staff, w.customer)] == [200, 403]

    def test_the_decorator_overrides_the_view(self, w, serve):
        class Docs(viewset(**BOTH)):
            @exposed_by("staff")
            @action(detail=True, methods=["post"])
            def publish(self, request, pk):
                return Response({})

        Docs.exposed_by = {"*": ["customer"]}
        serve(docs=Docs)
        assert [client.post(f"/docs/{w.a1.pk}/publish/").status_code for client in (w.staff, w.customer)] == [200, 403]

    def test_it_guards_a_plain_view_and_combines(self, w, serve):
        class Ping(views.APIView):
            permission_classes = [IsExposed | permissions.IsAdminUser]

            @exposed_by("staff")
            def get(self, request):
                return Response({})

        serve(path("ping/", Ping.as_view()))
        assert [w.staff.get("/ping/").status_code, w.customer.head("/ping/").status_code] == [200, 403]
        assert outcome(w.customer.get("/ping/")) == NOT_EXPOSED
        w.bob.is_staff = True
        assert w.customer.get("/ping/").status_code == 200

    def test_options_is_always_answered_and_reveals_nothing(self, w, serve):
        serve(docs=viewset(exposed_by="staff", **BOTH))
        for client in (w.anonymous, w.customer):
            response = client.options(f"/docs/{w.a1.pk}/")
            assert (response.status_code, "actions" in response.json()) == (200, False)

    def test_a_misspelt_operation_is_a_mistake(self, w, serve):
        serve(docs=viewset(exposed_by={"destory": ["staff"], "*": ["guest"]}, **BOTH))
        with pytest.raises(ConfigurationError, match="'destroy'"):
            w.customer.delete(f"/docs/{w.a1.pk}/")
        with pytest.raises(ConfigurationError, match="slugs"):
            exposed_by(lambda: None)
