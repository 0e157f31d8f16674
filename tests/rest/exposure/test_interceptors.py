import pytest
from django.contrib.auth.models import Group
from rest_framework.exceptions import Throttled

from accesscontrol import ConfigurationError
from tests.app.models import Doc
from tests.rest.support import viewset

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
