"""`AccessMiddleware` makes the request's user the current principal."""

import pytest
from asgiref.sync import async_to_sync
from django.conf import settings
from django.http import HttpResponse
from django.test import AsyncClient
from django.urls import path

from accesscontrol import access, grant, unrestricted
from accesscontrol.decorators import requires_named
from tests.support import acting


class TestMiddleware:
    @pytest.fixture(autouse=True)
    def site(self, w, serve, settings):
        settings.MIDDLEWARE = [*settings.MIDDLEWARE, "accesscontrol.middleware.AccessMiddleware"]

        async def later(request):
            return HttpResponse()

        guard = requires_named("reports.generate")
        serve(
            path("sync/", guard(lambda request: HttpResponse())),
            path("async/", guard(later)),
            path("open/", lambda request: HttpResponse()),
            path("broken/", lambda request: 1 / 0),
        )
        grant(w.alice, "reports.generate")

    @pytest.mark.parametrize("url", ["/sync/", "/async/"])
    def test_the_requests_user_is_current_for_that_request_alone(self, w, client, url):
        for each, get in [(client, client.get), (other := AsyncClient(), async_to_sync(other.get))]:
            assert get(url).status_code == (302 if settings.ENFORCED else 403)
            each.force_login(w.alice)
            assert get(url).status_code == 200
            each.force_login(w.bob)
            with unrestricted():
                assert get(url).status_code == 403
        with pytest.raises(ZeroDivisionError):
            client.get("/broken/")
        assert acting() is None

    def test_it_asks_nothing_until_it_is_asked(self, w, client, django_assert_num_queries):
        client.force_login(w.alice)
        with django_assert_num_queries(0):
            client.get("/open/")

    def test_an_async_answer_that_depends_on_access_is_private(self, w, serve):
        serve(path("asks/", lambda request: HttpResponse(access(request).can("view", w.a1))))
        assert async_to_sync(AsyncClient().get)("/asks/").get("Cache-Control") == "private"
