"""What `access_audit` finds in views and their serializers."""

from functools import partial

import pytest
from django.conf.urls.i18n import i18n_patterns
from django.contrib.auth.decorators import login_required
from django.urls import path
from django.utils.decorators import method_decorator
from django.views import generic
from django.views.decorators.cache import cache_page
from rest_framework import permissions, serializers, viewsets
from rest_framework.decorators import action, api_view

from accesscontrol import AccessMixin
from accesscontrol.rest import HasAccess, IsExposed
from tests.app.models import Doc, Note, Project, Tag
from tests.inspection.access_audit.support import findings, run
from tests.rest.support import serializer, viewset

pytestmark = pytest.mark.django_db


class Lenient(HasAccess):
    def has_permission(self, request, view):
        return request.method == "GET" or super().has_permission(request, view)


def by_action(self):
    return [permissions.AllowAny() if self.action == "list" else HasAccess()]


@pytest.mark.parametrize(
    ("attributes", "detail"),
    [
        ({"permission_classes": [permissions.IsAuthenticated]}, "GET, POST: no HasAccess"),
        ({"permission_classes": [], "queryset": None}, "GET, POST: no HasAccess"),
        (
            {
                "permission_classes": [],
                "queryset": None,
                "serializer_class": None,
                "get_queryset": lambda self: Tag.objects.all(),
            },
            "no HasAccess",
        ),
        ({"permission_classes": [HasAccess | permissions.IsAuthenticated]}, "lets callers past"),
        ({"permission_classes": [Lenient]}, "lets callers past"),
        ({"check_permissions": lambda self, request: None}, "overrides check_permissions"),
        ({"view_is_async": True}, "async view without enforcement"),
        ({"_ignore_model_permissions": True}, "turns HasAccess off"),
        (
            {
                "list": method_decorator(cache_page(60))(viewsets.ModelViewSet.list),
                "get_permissions": lambda self: [] if self.request.user.is_staff else [HasAccess()],
            },
            "GET: cache_page",
        ),
        (
            {
                "queryset": None,
                "serializer_class": None,
                "get_serializer_class": lambda self: {"create": serializer(Tag)}[self.action],
                "get_permissions": by_action,
            },
            "GET: no HasAccess",
        ),
        ({"get_permissions": by_action}, "GET: no HasAccess"),
        ({"get_permissions": lambda self: self.request.user.profile}, "failed for a visitor"),
        ({"exposed_by": "staff"}, "exposed_by does nothing without IsExposed"),
    ],
)
def test_an_unguarded_viewset_fails(serve, attributes, detail):
    serve(tags=viewset(Tag, **attributes))
    status, found = findings("view")["/tags/"]
    assert (status, detail in found) == ("unguarded", True)


def test_extra_actions_plain_views_and_combinations_are_told_apart(serve):
    class Tags(viewset(Tag, permission_classes=[IsExposed & HasAccess], exposed_by="staff")):
        @action(detail=False, permission_classes=[])
        def all(self, request):
            pass

    serve(
        path("list/", generic.ListView.as_view(model=Doc)),
        path("notes/", generic.ListView.as_view(model=Note)),
        path("function/", lambda request: None),
        path("api/", api_view()(lambda request: None)),
        path("plain/", viewset(Tag, base=viewsets.ViewSet, list=print).as_view({"get": "list"})),
        tags=Tags,
    )
    statuses = {url: status for url, (status, _) in findings("view").items() if "pk" not in url}
    assert statuses == {
        **dict.fromkeys(["/list/", "/tags/all/", "/plain/"], "unguarded"),
        **dict.fromkeys(["/function/", "/api/"], "note"),
        "/tags/": "guarded",
    }
    assert "WrappedAPIView" not in run()[0]


class Page(AccessMixin, generic.ListView):
    model = Doc


class Skipping(Page):
    def setup(self, request, *args, **kwargs):
        generic.View.setup(self, request, *args, **kwargs)


class Nested(Page):
    def setup(self, request, *args, **kwargs):
        self.project = Project.objects.get(pk=kwargs["project"])
        super().setup(request, *args, **kwargs)


class Mine(generic.ListView):
    def get_queryset(self):
        return Doc.objects.filter(owner=self.request.user)


class Lazy(generic.ListView):
    model = Doc
    queryset = property(lambda self: self.request.user.docs)


class Fussy(generic.View):
    def __init__(self):
        raise RuntimeError


class Peeking(viewset(Tag)):
    def peek(self, request):
        pass


def listing(**kwargs):
    return viewset(Tag).as_view({"get": "list"}, **kwargs)


@pytest.mark.parametrize(
    ("view", "status"),
    [
        (login_required(Page.as_view()), "guarded"),
        (login_required(listing()), "guarded"),
        (listing(permission_classes=[]), "unguarded"),
        (partial(generic.ListView.as_view(model=Doc)), "unguarded"),
        (cache_page(60)(Page.as_view()), "guarded"),
        (login_required(cache_page(60)(listing())), "guarded"),
        (cache_page(60)(listing(permission_classes=[])), "unguarded"),
        (method_decorator(cache_page(60), "dispatch")(type("Cached", (Page,), {})).as_view(), "guarded"),
        (Nested.as_view(), "guarded"),
        (Skipping.as_view(), "unguarded"),
        (Lazy.as_view(), "unguarded"),
        (Fussy.as_view(), "unguarded"),
        (Peeking.as_view({"head": "peek"}, permission_classes=[]), "unguarded"),
        (generic.CreateView.as_view(model=Note, fields=["doc"]), "unguarded"),
        (type("Other", (generic.ListView,), {"model": Note, "get_queryset": Doc.objects.all}).as_view(), "unguarded"),
        (Mine.as_view(), "note"),
        (type("Bare", (viewsets.GenericViewSet,), {"__module__": __name__}).as_view({"get": "list"}), "note"),
    ],
)
def test_no_way_of_routing_a_view_hides_it(serve, view, status):
    serve(*i18n_patterns(path("export/<format>/", view)))
    assert {url: found for url, (found, _) in findings("view").items()} == {"/en-us/export/<format>/": status}


@pytest.mark.parametrize("view", [Page.as_view(), listing()])
def test_a_guarded_view_is_told_that_cache_page_does_nothing(serve, view):
    serve(path("cached/", cache_page(60)(view)), path("plain/", view))
    found = findings("view")
    assert ("cache_page does nothing" in found["/cached/"][1], found["/plain/"]) == (True, ("guarded", ""))


def test_serializers_outside_a_guard_are_searched_by_source_and_in_depth(serve):
    class Nested(serializer(Note, ["doc", "alias", "more"], doc=serializer(fields=["name", "secret"])())):
        alias = serializers.CharField(source="doc.secret")

        def get_fields(self):
            self._declared_fields = {**self._declared_fields, "more": Nested(source="*")}
            return super().get_fields()

    serve(
        path("nested/", viewset(Note, Nested, permission_classes=[]).as_view({"get": "list"})),
        path("choice/", viewset(Note, permission_classes=[]).as_view({"get": "list"})),
        path(
            "key/",
            viewset(Note, serializer(Note, meta={"read_only_fields": ["doc"]}), permission_classes=[]).as_view(
                {"get": "list"}
            ),
        ),
        path(
            "guarded/",
            viewset(serializer_class=serializer(fields=["secret", "project", "owner"])).as_view({"get": "list"}),
        ),
    )
    found = findings("serializer")
    assert found["/choice/"] == ("unguarded", "doc exposes rows of app.Doc")
    assert found["/guarded/"] == ("note", "owner offers every auth.User, which has no policy")
    assert "/key/" not in found
    assert [
        name
        for name in ("doc.secret", "alias")
        if f"{name} exposes the protected field app.Doc.secret" not in found["/nested/"][1]
    ] == []
