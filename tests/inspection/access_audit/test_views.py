import json
from functools import partial
from io import StringIO

import pytest
from django.conf.urls.i18n import i18n_patterns
from django.contrib import admin
from django.contrib.auth.admin import GroupAdmin
from django.contrib.auth.decorators import login_required
from django.contrib.auth.models import Group, User
from django.core.management import CommandError, call_command
from django.urls import include, path
from django.utils.decorators import method_decorator
from django.views import generic
from django.views.decorators.cache import cache_page
from rest_framework import permissions, serializers, viewsets
from rest_framework.decorators import action, api_view

from accesscontrol import AccessMixin, restrict
from accesscontrol.admin import AccessAdminMixin, AccessUserAdmin
from accesscontrol.models import Restriction
from accesscontrol.rest import HasAccess, IsExposed
from tests.app.models import Doc, Note, Profile, Project, Tag
from tests.rest.support import serializer, viewset

pytestmark = pytest.mark.django_db


def run(*arguments):
    """The output, and whether the command failed."""
    out = StringIO()
    try:
        call_command("access_audit", *arguments, stdout=out)
    except CommandError as error:
        assert error.returncode == 1
        return out.getvalue(), True
    return out.getvalue(), False


def findings(kind, *arguments):
    text, failed = run("--format=json", *arguments)
    report = json.loads(text)
    assert failed == bool(report["failures"])
    return {each["url"]: (each["status"], each["detail"]) for each in report["findings"] if each["kind"] == kind}


def test_a_guarded_project_passes(serve, django_assert_num_queries):
    site = admin.AdminSite()
    site.register(Doc, type("Guarded", (AccessAdminMixin, admin.ModelAdmin), {}))
    site.register(User, AccessUserAdmin)
    page = type("Page", (AccessMixin, generic.ListView), {"model": Doc})
    serve(
        path("admin/", site.urls),
        path("access/", include("accesscontrol.rest.urls")),
        path("page/", page.as_view()),
        tags=viewset(Tag),
    )
    with django_assert_num_queries(0):
        text, failed = run("--skip-stored")
    assert not failed
    assert {line.split()[0] for line in text.splitlines()} == {"STATUS", "guarded"}
    assert [url for url in ("/admin/app/doc/", "/access/grants/", "/page/", "/tags/") if url not in text] == []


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


def test_each_site_is_audited_and_a_mixin_counts_only_if_it_is_reached(serve):
    class Unarmed(AccessAdminMixin, admin.ModelAdmin):
        def __init__(self, *args):
            admin.ModelAdmin.__init__(self, *args)

    notes = type("Notes", (admin.TabularInline,), {"model": Note})
    first, second = admin.AdminSite(), admin.AdminSite(name="second")
    first.register(Doc, type("Guarded", (AccessAdminMixin, admin.ModelAdmin), {}))
    second.register(Doc, Unarmed)
    second.register(Profile, get_inlines=lambda self, request, obj: [notes])
    serve(path("first/", first.urls), path("second/", second.urls))
    assert {url: status for url, (status, _) in findings("admin").items()} == {
        "/first/app/doc/": "guarded",
        "/second/app/doc/": "unguarded",
        "/second/app/profile/": "unguarded",
    }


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


def test_admin_pages_and_their_inlines_are_found(serve):
    site = admin.AdminSite()
    site.register([Doc, Note, Profile])
    site.register(Group, GroupAdmin)
    site.register(User, inlines=[type("Led", (admin.TabularInline,), {"model": Project})])
    serve(path("back/", site.urls))
    text = run()[0]
    assert "the inline Led has no AccessAdminMixin" in text
    found = findings("admin")
    assert found["/back/app/doc/"] == ("unguarded", "no AccessAdminMixin")
    assert found["/back/app/note/"] == ("unguarded", "doc names rows of app.Doc")
    assert (found["/back/auth/group/"][0], "/back/app/profile/" in found) == ("note", False)


def test_a_stored_condition_that_no_longer_compiles_fails(serve, django_assert_num_queries):
    serve()
    restrict("viewer", "view", on=Doc, where={"pages": 1})
    assert not run()[1]
    Restriction.objects.update(condition={"gone": 1})
    assert (findings("stored")[""][0], "'gone'" in run()[0]) == ("broken", True)
    with django_assert_num_queries(0):
        assert not run("--skip-stored")[1]


@pytest.mark.parametrize("pattern", ["/list/", "django.views.*"])
def test_what_is_meant_to_be_open_can_be_ignored(serve, pattern):
    serve(path("list/", generic.ListView.as_view(model=Doc)))
    assert findings("view", "--ignore", pattern) == {"/list/": ("ignored", "no AccessMixin")}
    assert (run("--ignore", pattern)[1], run("--ignore", "/other/")[1]) == (False, True)
