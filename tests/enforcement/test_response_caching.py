"""No cache gives one caller's guarded response to another, or outlives a revoke."""

import pytest
from django.contrib.auth.models import User
from django.core.cache import cache
from django.http import HttpResponse, StreamingHttpResponse
from django.urls import include, path
from django.utils.decorators import method_decorator
from django.views import generic
from django.views.decorators.cache import cache_control, cache_page
from rest_framework import authentication, generics, permissions, views
from rest_framework.response import Response
from rest_framework.test import APIClient

from accesscontrol import AccessMixin, access, assign, unassign
from accesscontrol.decorators import requires_on_return
from accesscontrol.rest import HasAccess, IsExposed
from tests.app.models import Product
from tests.rest.support import viewset


class ByHeader(authentication.BaseAuthentication):
    def authenticate(self, request):
        name = request.headers.get("X-User")
        return name and (User.objects.get(username=name), None)


def plain(self, request):
    return HttpResponse(" ".join(row.name for row in self.get_queryset()))


AUTHENTICATORS = {"authentication_classes": [ByHeader, authentication.SessionAuthentication]}
REST = viewset(Product, base=generics.ListAPIView, **AUTHENTICATORS)
PAGE = type("Page", (AccessMixin, generic.ListView), {"model": Product, "template_name": "app/rows.html"})
VIEWS = {
    "rest": REST,
    "rest-plain": type("Plain", (REST,), {"get": plain}),
    "page": PAGE,
    "page-plain": type("Plain", (PAGE,), {"get": plain}),
}


@pytest.fixture(autouse=True)
def site(shops):
    cache.clear()
    assign(shops.alice, "viewer", on=shops.north)
    yield
    cache.clear()


def cached(view, place, settings):
    if place == "site":
        update, fetch = (f"django.middleware.cache.{name}CacheMiddleware" for name in ("Update", "FetchFrom"))
        settings.MIDDLEWARE = [update, *settings.MIDDLEWARE, fetch]
        return view.as_view()
    if place == "url":
        return cache_page(60)(view.as_view())
    if place == "public":
        return cache_page(60)(cache_control(public=True)(view.as_view()))
    return method_decorator(cache_page(60), place)(type("Cached", (view,), {})).as_view()


def get(user, by_header=False, url="/x/"):
    client = APIClient(headers={"X-User": user.username} if user and by_header else {})
    if user and not by_header:
        client.force_login(user)
    return client.get(url)


@pytest.mark.parametrize("place", ["url", "public", "dispatch", "get", "site"])
@pytest.mark.parametrize(("kind", "by_header"), [*((kind, False) for kind in VIEWS), ("rest-plain", True)])
def test_each_caller_gets_their_own_rows(w, serve, settings, kind, by_header, place):
    serve(path("x/", cached(VIEWS[kind], place, settings)))

    def sees(user):
        text = get(user, by_header).text
        assert "advert" in text
        return "product-north" in text

    assert [sees(user) for user in (None, w.alice, w.bob, None, w.alice)] == [False, True, False, False, True]
    unassign(w.alice, "viewer", on=w.north)
    assert not sees(w.alice)


@pytest.mark.parametrize("place", ["url", "get"])
@pytest.mark.parametrize("ours", [HasAccess, IsExposed])
def test_what_another_class_lets_a_caller_see_is_not_stored_either(w, serve, settings, ours, place):
    User.objects.filter(pk=w.carol.pk).update(is_staff=True)
    w.south.members.add(w.carol)
    assign(w.carol, "viewer", on=w.south)
    view = type("V", (VIEWS["rest-plain"],), {"permission_classes": [permissions.IsAdminUser | ours]})
    serve(path("x/", cached(view, place, settings)))
    assert ["product-south" in get(user, True).text for user in (w.carol, w.bob)] == [True, False]


def test_proxies_and_browsers_are_told_on_every_kind_of_response(w, serve, settings):
    settings.MIDDLEWARE = [*settings.MIDDLEWARE, "accesscontrol.middleware.AccessMiddleware"]
    stream = {"get": lambda self, request: StreamingHttpResponse(["x"], headers={"Cache-Control": "public"})}
    serve(
        path("rest/", type("V", (REST,), stream).as_view()),
        path("page/", type("V", (PAGE,), stream).as_view()),
        path("one/<pk>/", type("V", (AccessMixin, generic.DetailView), {"model": Product}).as_view()),
        path("access/", include("accesscontrol.rest.urls")),
    )
    for url in ("/rest/", "/page/", "/one/0/", "/access/me/", "/access/actions/", "/access/grants/"):
        for user in (w.alice, None):
            response = get(user, url=url)
            assert response["Cache-Control"] == "private", url
            assert {"Cookie", "Authorization"} <= set(response["Vary"].split(", "))


@pytest.mark.parametrize(
    "rows",
    [
        lambda request: access(request).filter("list", Product),
        requires_on_return("list")(lambda request: Product.objects.all()),
    ],
)
def test_nor_is_the_page_of_a_function_that_asks_for_itself(w, serve, settings, rows):
    settings.MIDDLEWARE = [*settings.MIDDLEWARE, "accesscontrol.middleware.AccessMiddleware"]
    serve(path("x/", cache_page(60)(lambda request: HttpResponse(map(str, rows(request))))))
    pages = [get(user) for user in (w.alice, w.bob)]
    assert [("product-north" in page.text, page["Cache-Control"]) for page in pages] == [
        (True, "private"),
        (False, "private"),
    ]


def test_a_view_without_a_guard_is_still_cached(serve, settings):
    settings.MIDDLEWARE = [*settings.MIDDLEWARE, "accesscontrol.middleware.AccessMiddleware"]
    count = iter(range(9))
    attributes = {"permission_classes": [permissions.IsAdminUser | permissions.AllowAny]}
    view = type("V", (views.APIView,), {"get": lambda self, request: Response(next(count)), **attributes})
    serve(path("x/", cache_page(60)(view.as_view())))
    assert [get(None).json(), get(None).json()] == [0, 0]
