"""How `access_audit` judges views that declare no model, and the decorators on any view."""

from uuid import uuid4

import pytest
from django.contrib.auth.decorators import login_required, permission_required
from django.http import HttpResponse
from django.urls import path
from django.utils.decorators import method_decorator
from django.views import generic
from django.views.decorators.cache import cache_page
from ninja import NinjaAPI
from rest_framework.decorators import action, api_view

from accesscontrol import AccessMixin, access, grant, unrestricted
from accesscontrol.decorators import public_view, requires, requires_named, requires_on_return, requires_role
from tests.app import models
from tests.app.models import Doc, Note, Tag
from tests.inspection.access_audit.support import findings, run, statuses
from tests.rest.support import viewset

pytestmark = pytest.mark.django_db


def listing():
    """A new function each time, since `public_view` marks the one that it is given."""
    return lambda request, pk=None: list(Doc.objects.all())


def rows():
    return models.Doc.objects.all()


def importing(request):
    from tests.app.models import Project

    return Project.objects.all()


@requires("change", on="doc")
def service(doc):
    pass


def without_wraps(view):
    return lambda *args, **kwargs: view(*args, **kwargs)


def page(*bases, **members):
    return type("Page", bases or (generic.View,), {"__module__": __name__, **members})


def ninja(*functions):
    api = NinjaAPI(openapi_url=None, urls_namespace=uuid4().hex)
    for method, function in zip(("get", "post"), functions, strict=False):
        getattr(api, method)("/docs")(function)
    return api.urls[0][0].callback


bypass = unrestricted()

CASES = {
    "names a model": (listing(), "unguarded", "enforced"),
    "through a helper": (lambda request: rows(), "unguarded", "enforced"),
    "imports it": (importing, "unguarded", "enforced"),
    "needs only a login": (login_required(listing()), "unguarded", "enforced"),
    "api_view": (api_view()(listing()), "unguarded", "enforced"),
    "a plain class": (page(get=listing()).as_view(), "unguarded", "enforced"),
    "ninja": (ninja(listing()), "unguarded", "enforced"),
    "no policy": (lambda request: Note.objects.all(), "note", "enforced"),
    "asks": (lambda request: access(request).filter("view", Doc), "note", "enforced"),
    "calls a service": (lambda request: service(Doc()), "note", "enforced"),
    "by hand": (lambda request: Doc.objects.filter(owner=request.user), "note", "enforced"),
    "permission_required": (permission_required("app.view_doc")(listing()), "note", "enforced"),
    "requires": (login_required(requires("view", "pk", model=Doc)(listing())), "guarded", "enforced"),
    "requires_named": (api_view()(requires_named("reports")(listing())), "guarded", "enforced"),
    "requires_role": (ninja(requires_role("editor")(listing())), "guarded", "enforced"),
    "requires_on_return": (requires_on_return("view")(listing()), "guarded", "enforced"),
    "one handler of two": (
        page(get=requires_named("reports")(listing()), post=listing()).as_view(),
        "unguarded",
        "enforced",
    ),
    "public": (public_view(listing()), "public", "enforced"),
    "public class": (public_view(page(generic.ListView, model=Doc)).as_view(), "public", "enforced"),
    "public route": (public_view(viewset(permission_classes=[]).as_view({"get": "list"})), "public", "enforced"),
    "its subclass": (page(public_view(page(generic.ListView, model=Doc))).as_view(), "unguarded", "enforced"),
    "one public operation": (ninja(public_view(listing()), listing()), "unguarded", "enforced"),
    "bypass": (bypass(lambda request: None), "unguarded", "unguarded"),
    "guarded bypass": (requires_named("reports")(bypass(listing())), "unguarded", "unguarded"),
    "bypass without wraps": (without_wraps(bypass(listing())), "unguarded", "unguarded"),
    "bypass in api_view": (api_view()(bypass(listing())), "unguarded", "unguarded"),
    "bypass in ninja": (ninja(listing(), bypass(listing())), "unguarded", "unguarded"),
    "bypass of a library's view": (bypass(generic.TemplateView.as_view()), "unguarded", "unguarded"),
    "bypass in dispatch": (
        method_decorator(bypass, "dispatch")(page(AccessMixin, generic.ListView, model=Doc)).as_view(),
        "unguarded",
        "unguarded",
    ),
    "bypass in a method": (
        viewset(perform_create=bypass(listing())).as_view({"post": "create"}),
        "unguarded",
        "unguarded",
    ),
    "bypass beside a public one": (
        page(get=public_view(bypass(listing())), post=bypass(listing())).as_view(),
        "unguarded",
        "unguarded",
    ),
    "meant bypass": (public_view(bypass(listing())), "public", "public"),
    "meant bypass, turned around": (api_view()(bypass(public_view(listing()))), "public", "public"),
}


@pytest.fixture
def judged(serve):
    serve(*(path(name, view) for name, (view, *_) in CASES.items()))
    return lambda: {url[1:]: status for url, status in statuses().items()}


def test_without_enforcement_a_view_is_judged_by_its_decorators_and_its_code(judged):
    assert judged() == {name: status for name, (_, status, _) in CASES.items()}


def test_with_enforcement_only_a_bypass_is_open(judged, middleware):
    assert judged() == {name: status for name, (_, _, status) in CASES.items()}


def test_a_bypass_in_one_action_leaves_the_other_routes_alone(serve, middleware):
    class Tags(viewset(Tag)):
        @action(detail=False, permission_classes=[])
        @unrestricted()
        def everything(self, request):
            pass

    serve(tags=Tags)
    assert [url for url, status in statuses().items() if status != "enforced"] == ["/tags/everything/"]


def test_a_public_handler_does_not_excuse_the_others(serve):
    serve(path("", page(get=public_view(bypass(listing())), post=listing()).as_view()))
    assert run()[1]


def test_a_bypass_inside_an_enforced_view_is_pointed_out(serve, middleware):
    def view(request):
        with unrestricted():
            pass

    serve(path("", view))
    assert findings("view")["/"] == ("enforced", "but for what it does inside unrestricted()")


def test_strict_fails_on_what_cannot_be_judged(serve):
    serve(path("health/", lambda request: None), path("about/", public_view(lambda request: None)))
    assert not run()[1]
    assert statuses("view", "--strict") == {"/health/": "unguarded", "/about/": "public"}
    assert not run("--strict", "--ignore=/health/")[1]


def test_the_public_mark_changes_no_answer(serve, middleware, client, w):
    class Site:
        def count(self, request):
            return HttpResponse(Doc.objects.count())

    serve(path("", public_view(Site().count)))
    assert client.get("/").text == "0"


def test_an_enforced_view_under_cache_page_is_truly_closed(serve, middleware, client, w):
    grant(w.alice, "view", on=w.a1)
    serve(path("cached/", cache_page(60)(lambda request: HttpResponse(Doc.objects.count()))))
    assert statuses() == {"/cached/": "enforced"}
    for user, count in [(w.alice, "1"), (w.bob, "0")]:
        client.force_login(user)
        assert client.get("/cached/").text == count
