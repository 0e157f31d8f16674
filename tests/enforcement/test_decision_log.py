import logging

import pytest
from django.urls import path
from django.views import generic
from rest_framework import views
from rest_framework.exceptions import Throttled
from rest_framework.permissions import IsAdminUser
from rest_framework.response import Response
from rest_framework.test import APIClient

from accesscontrol import AccessDenied, AccessMixin, acting_as, assign
from accesscontrol.decorators import requires, requires_on_return
from accesscontrol.engine.principal import BEARER, Bearer
from accesscontrol.models import Actor, Membership
from accesscontrol.rest import HasAccess, IsExposed
from tests.app.models import Doc
from tests.rest.support import viewset


@pytest.fixture
def lines(w, caplog):
    """The lines since the last call, with alice's name in place of all that is said of her."""
    assign(w.alice, "editor", on=w.pA)
    caplog.set_level(logging.DEBUG, "accesscontrol")

    def read():
        found = [record.getMessage() for record in caplog.records if record.name == "accesscontrol"]
        caplog.clear()
        return [line.replace(f"user {w.alice.pk} 'alice'", "alice") for line in found]

    return read


@pytest.fixture
def rest(w, serve):
    serve(docs=viewset())
    client = APIClient()
    client.force_authenticate(w.alice)
    return client


def test_each_rest_request_has_one_line(w, rest, lines):
    rest.get(f"/docs/{w.a1.pk}/", HTTP_ACCEPT="text/html")
    rest.get(f"/docs/{w.b1.pk}/")
    rest.patch(f"/docs/{w.a1.pk}/", {"secret": "x"})
    rest.patch(f"/docs/{w.a1.pk}/", {"pages": "x"})
    APIClient().get("/docs/")
    assert lines() == [
        "Policy allowed DocViewSet.retrieve for alice: 200.",
        "Policy refused DocViewSet.retrieve for alice: NOT_FOUND.",
        "Policy refused DocViewSet.partial_update for alice: PERMISSION_DENIED.",
        "Policy allowed DocViewSet.partial_update for alice: 400.",
        "Policy refused DocViewSet.list for an anonymous caller: AUTHENTICATION_REQUIRED.",
    ]


class Limit:
    def is_suitable(self, operation, principal):
        return True

    def before_handler(self, operation, principal, request):
        raise Throttled


def test_the_line_names_the_actor_and_the_step(shops, rest, lines, serve, configure):
    Membership.objects.update(actor=Actor.objects.create(slug="staff", realm=shops.north))
    attributes = {"permission_classes": [IsExposed], "exposed_by": "staff", "get": lambda *args: Response()}
    serve(path("ping/", type("Ping", (views.APIView,), attributes).as_view()), docs=viewset(crud_flags=[]))
    rest.get("/ping/")
    rest.post("/docs/", {})
    configure(INTERCEPTORS=[f"{__name__}.Limit"])
    rest.get("/docs/")
    assert lines() == [
        "Exposure allowed Ping.list for alice as staff: 200.",
        "Flags refused DocViewSet.create for alice as staff: PERMISSION_DENIED.",
        "Interceptor refused DocViewSet.list for alice as staff: THROTTLED.",
    ]


def test_a_caller_whom_another_class_admits_is_logged(w, rest, lines, serve):
    serve(docs=viewset(permission_classes=[IsAdminUser | HasAccess]))
    w.alice.is_staff = True
    rest.get("/docs/", HTTP_ACCEPT="text/html")
    assert lines() == ["Policy skipped DocViewSet.list for alice: another permission class admits them."]


def test_a_token_leaves_nothing_of_its_claims(shops, rest, lines):
    setattr(shops.alice, BEARER, Bearer(shops.north.pk, {"preferred_username": "alice"}, "staff"))
    rest.get("/docs/")
    assert lines() == [
        f"Policy allowed DocViewSet.list for user {shops.alice.pk} as staff in realm {shops.north.pk}: 200."
    ]


def test_generic_views_log(w, client, lines, serve):
    view = type("Page", (AccessMixin, generic.DetailView), {"model": Doc, "template_name": "app/row.html"})
    serve(path("<pk>/", view.as_view()))
    client.force_login(w.alice)
    for row in (w.a1, w.b1):
        client.get(f"/{row.pk}/")
    assert lines() == ["Policy allowed Page.get for alice: 200.", "Policy refused Page.get for alice: NOT_FOUND."]


def service(row):
    return row


@pytest.mark.parametrize("guard", [requires(["view", "change"], on="row"), requires_on_return(["view", "change"])])
def test_decorators_log(w, lines, guard):
    with acting_as(w.alice), pytest.raises(AccessDenied):
        guard(service)(w.a1)
        guard(service)(w.b1)
    with pytest.raises(AccessDenied):
        guard(service)(w.a1)
    assert lines() == [
        "Policy allowed service for alice: view, change.",
        "Policy refused service for alice: PERMISSION_DENIED.",
        "Policy refused service for nobody: AUTHENTICATION_REQUIRED.",
    ]


def test_no_text_of_a_users_can_start_a_line(shops, rest, lines):
    forged = "x\r\n\u2028\x1bPolicy allowed"
    shops.alice.username = forged
    setattr(shops.bob, BEARER, Bearer(shops.north.pk, {}, forged))
    for user in (shops.alice, shops.bob):
        rest.force_authenticate(user)
        rest.get("/docs/")
    assert [line.isprintable() for line in lines()] == [True, True]


def test_nothing_is_worked_out_while_the_log_is_off(w, rest, monkeypatch):
    monkeypatch.setattr("accesscontrol.enforcement.decision_log.engine_of", None)
    monkeypatch.setattr("accesscontrol.enforcement.decision_log._one_line", None)
    assert [rest.get(url).status_code for url in ("/docs/", "/docs/0/")] == [200, 404]
