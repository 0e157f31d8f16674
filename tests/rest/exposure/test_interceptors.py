"""Interceptors, and their `before_handler` hook."""

import pytest
from django.contrib.auth.models import Group, User
from django.urls import path
from rest_framework import exceptions, views
from rest_framework.exceptions import Throttled
from rest_framework.response import Response

from accesscontrol import AccessDenied, ConfigurationError
from accesscontrol.rest import IsExposed
from accesscontrol.rest.api.me_actions_explain import ActionsView, MeView
from tests.app.models import Doc
from tests.rest.exposure.support import Docs
from tests.rest.support import DENIED, outcome, stored, viewset

calls = []


class Limit:
    """Allows two attempts to create, and counts them in the database."""

    def is_suitable(self, operation, principal):
        calls.append("is_suitable")
        return operation.name == "create"

    def before_handler(self, operation, principal, request):
        self.count = Group.objects.count()
        if self.count >= 2:
            raise Throttled(60)
        Group.objects.create(name=str(self.count))


class Both(Limit):
    def success(self, operation, principal, request):
        calls.append(("success", self.count))


class Released:
    is_suitable = Limit.is_suitable

    def success(self, operation, principal, request):
        calls.append("success")


class Answering(Limit):
    def before_handler(self, operation, principal, request):
        return False


class Async(Limit):
    async def success(self, operation, principal, request):
        pass


@pytest.fixture
def create(w, editor, serve, configure):
    calls.clear()
    serve(docs=viewset(perform_create=lambda self, given: calls.append("handler") or given.save()))

    def post(interceptor, client=editor, **body):
        configure(INTERCEPTORS=[f"{__name__}.{interceptor}"])
        return client.post("/docs/", {"name": "x", "project": w.pA.pk} | body)

    return post


def test_a_rate_limiter_refuses_before_any_work_and_keeps_its_count_when_a_request_fails(create, editor):
    answers = [create("Limit"), create("Limit", secret="x"), create("Limit")]
    assert [answer.status_code for answer in answers] == [201, 403, 429]
    assert (answers[2]["Retry-After"], calls.count("handler"), Doc.objects.count()) == ("60", 1, 4)
    assert editor.get("/docs/").status_code == 200


def test_one_instance_gets_both_hooks_and_is_asked_once(create):
    create("Both")
    assert calls == ["is_suitable", "handler", ("success", 0)]


def test_one_without_the_hook_is_not_asked_before_the_handler(create):
    create("Released")
    assert calls == ["handler", "is_suitable", "success"]


def test_it_does_not_run_for_a_caller_whom_no_row_could_allow(w, create, api):
    assert (create("Limit", api(w.bob)).status_code, calls) == (403, [])


@pytest.mark.parametrize(("name", "cause"), [("Answering", "To refuse, raise"), ("Async", "async")])
def test_a_hook_that_could_never_refuse_is_a_mistake(create, name, cause):
    with pytest.raises(ConfigurationError, match=cause):
        create(name)
    assert Doc.objects.count() == 3


class Recorder:
    calls = []
    error = None

    def is_suitable(self, operation, principal):
        return operation.name != "list"

    def success(self, operation, principal, request):
        self.calls.append((operation.name, principal.user, request.method))
        if self.error:
            raise self.error


class TestInterceptors:
    @pytest.fixture(autouse=True)
    def recorder(self, actors, serve, configure, monkeypatch):
        class Ping(views.APIView):
            permission_classes = [IsExposed]
            exposed_by = "staff"

            def post(self, request):
                User.objects.create(username="pinged")
                return Response({})

        monkeypatch.setattr(Recorder, "calls", [])
        configure(INTERCEPTORS=[f"{__name__}.Recorder"])
        serve(path("ping/", Ping.as_view()), docs=type("V", (Docs,), {"signed_ids": False}))

    def test_they_run_once_for_a_suitable_request(self, w):
        w.staff.get("/docs/")
        w.staff.get(f"/docs/{w.a1.pk}/", HTTP_ACCEPT="text/html")
        w.staff.patch(f"/docs/{w.a1.pk}/", {})
        w.staff.post(f"/docs/{w.a1.pk}/publish/")
        w.staff.post("/ping/")
        expected = [("retrieve", "GET"), ("partial_update", "PATCH"), ("publish", "POST"), ("create", "POST")]
        assert Recorder.calls == [(name, w.alice, method) for name, method in expected]

    def test_they_do_not_run_for_a_refused_one(self, w):
        w.staff.get(f"/docs/{w.b1.pk}/")
        w.staff.post(f"/docs/{w.b1.pk}/publish/")
        w.staff.patch(f"/docs/{w.a1.pk}/", {"secret": "x"})
        w.customer.post("/ping/")
        w.anonymous.options("/docs/")
        assert Recorder.calls == []

    @pytest.mark.parametrize("error", [AccessDenied(), exceptions.PermissionDenied()])
    def test_one_that_raises_refuses_and_nothing_is_saved(self, w, monkeypatch, error):
        monkeypatch.setattr(Recorder, "error", error)
        url = f"/docs/{w.a1.pk}/"
        answers = [w.staff.get(url), w.staff.patch(url, {"name": "x"}), w.staff.delete(url), w.staff.post("/ping/")]
        assert [outcome(answer) for answer in answers] == [DENIED] * 4
        assert (stored(w.a1).name, User.objects.filter(username="pinged").exists()) == ("doc-a1", False)

    def test_a_refusal_undoes_what_a_views_own_get_handler_wrote(self, w, serve, monkeypatch):
        class Counting(viewset()):
            def retrieve(self, request, pk):
                User.objects.create(username="counted")
                return super().retrieve(request, pk)

        serve(docs=Counting)
        monkeypatch.setattr(Recorder, "error", AccessDenied())
        assert outcome(w.staff.get(f"/docs/{w.a1.pk}/")) == DENIED
        assert not User.objects.filter(username="counted")

    def test_they_may_refuse_our_own_questions(self, w, serve, monkeypatch):
        serve(path("me/", MeView.as_view()), path("actions/", ActionsView.as_view()))
        monkeypatch.setattr(Recorder, "is_suitable", lambda *args: True)
        monkeypatch.setattr(Recorder, "error", AccessDenied())
        assert [outcome(w.staff.get(url)) for url in ("/me/", "/actions/?model=app.doc&id=1")] == [DENIED] * 2
        assert outcome(w.anonymous.get("/me/")) == (401, "INVALID_TOKEN")

    @pytest.mark.parametrize("name", ["no.such.Thing", "tests.factories.UserFactory"])
    def test_one_that_cannot_be_loaded_is_a_mistake(self, w, configure, name):
        configure(INTERCEPTORS=[name])
        with pytest.raises(ConfigurationError, match=name):
            w.staff.get("/docs/")
