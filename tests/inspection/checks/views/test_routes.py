from functools import partial
from types import ModuleType

import pytest
from django.contrib.auth import mixins
from django.contrib.auth.decorators import login_required
from django.urls import include, path, re_path
from django.utils.functional import SimpleLazyObject
from django.utils.translation import gettext_lazy
from django.views import generic
from rest_framework import views, viewsets
from rest_framework.decorators import action, api_view, permission_classes
from rest_framework.permissions import AllowAny, BasePermission, IsAdminUser, IsAuthenticated
from rest_framework.views import APIView

from accesscontrol import AccessMixin
from accesscontrol.rest import HasAccess, IsExposed, exposed_by
from tests.app.models import Doc, Note
from tests.inspection.checks.support import assert_only, found
from tests.rest.support import viewset

BOTH = {"permission_classes": [IsExposed, HasAccess]}
OPEN = {"permission_classes": [IsAuthenticated]}


def handler(name="publish"):
    def function(self, request, pk=None):
        pass

    function.__name__ = name
    return function


def extra(name="publish", **options):
    return action(detail=True, methods=["post"], **options)(handler(name))


def page(*bases, **attributes):
    return type("Page", bases or (AccessMixin, generic.UpdateView), {"model": Doc} | attributes).as_view()


@pytest.mark.parametrize(
    ("attributes", "code", "text"),
    [
        ({"expose_by": ["staff"]}, "E013", "Did you mean 'exposed_by'"),
        ({"exposed_to": "staff"}, "E013", "'exposed_by'"),
        ({"signed_id": True}, "E013", "'signed_ids'"),
        ({"SIGNED_IDS": True}, "E013", "'signed_ids'"),
        ({"crud_flag": {"update": False}}, "E013", "'crud_flags'"),
        ({"require_flags": {"retrieve": ["update"]}}, "E013", "'required_flags'"),
        ({"acces_actions": {"destroy": "publish"}}, "E013", "'access_actions'"),
        ({"parent_url_kwargs": "project"}, "E013", "'parent_url_kwarg'"),
        ({"get_permission": lambda self: [HasAccess()], **OPEN}, "E013", "'get_permissions'"),
        ({"permission_class": [IsAdminUser]}, "W009", "'permission_classes'"),
        ({"access_actions": {"destory": "publish"}}, "E013", "Did you mean 'destroy'"),
        ({"access_actions": {"change": "publish"}}, "E013", "Did you mean 'update'"),
        ({"access_actions": {"POST": "publish"}}, "E013", "Did you mean 'post'"),
        ({"access_actions": {"*": "publish"}}, "E013", "'*'"),
        ({"access_actions": {"gone": "publish"}}, "W009", "'gone'"),
        ({"access_actions": {"perform_destroy": "publish"}}, "W009", "'perform_destroy'"),
        ({"access_actions": {"destroy": "pubilsh"}}, "E013", "'publish'"),
        ({"access_actions": ["publish"]}, "E013", "a dict"),
        ({"exposed_by": {"pubish": "staff", "*": "guest"}, "publish": extra(), **BOTH}, "E013", "'publish'"),
        ({"crud_flags": {"lsit": ["update"]}}, "E013", "'list'"),
        ({"crud_flags": ["updte"]}, "E013", "'update'"),
        ({"crud_flags": False}, "E013", "False"),
        ({"signed_ids": True, "required_flags": {"retrieve": ["updte"]}}, "E013", "'update'"),
        ({"signed_ids": True, "parent_url_kwarg": "project"}, "W009", "no URL"),
        ({"exposed_by": "staff"}, "E014", "exposed_by does nothing without IsExposed"),
        ({"exposed_by": []}, "E014", "exposed_by"),
        ({"signed_ids": True, **OPEN}, "E014", "signed_ids"),
        ({"crud_flags": [], **OPEN}, "E014", "crud_flags"),
        ({"access_actions": {"destroy": "publish"}, **OPEN}, "E014", "without HasAccess"),
        ({"required_flags": {"retrieve": ["update"]}}, "E014", "without signed_ids or crud_flags"),
        ({"access_action": "publish"}, "E014", "generic views of Django"),
        ({"access_view": "reports.generate"}, "E014", "access_view"),
        ({"publish": exposed_by("staff")(extra())}, "E014", "@exposed_by on publish()"),
        ({"perform_create": exposed_by("staff")(handler()), **BOTH}, "E014", "not a handler"),
        ({"exposed_by": "staff", "publish": extra(permission_classes=[HasAccess]), **BOTH}, "W010", "/publish/"),
        ({"exposed_by": {"publish": "a"}, "publish": extra(permission_classes=[]), **BOTH}, "W010", "/publish/"),
    ],
)
def test_a_mistake_on_a_viewset_is_named(serve, attributes, code, text):
    serve(docs=viewset(**attributes))
    assert_only(code, text)


class ReadsFlags(BasePermission):
    def has_permission(self, request, view):
        return bool(view.required_flags)


@pytest.mark.parametrize(
    "attributes",
    [
        {"exposed_by": {"publish": "a", "get": "b", "*": "c"}, "publish": extra(), "crud_flags": ["update"], **BOTH},
        {"required_tags": ["a"], "required_scopes": ["read"], "success_actions": {"a": 1}, "exposed": True},
        {"signed_id": True, "list": lambda self, request: self.signed_id},
        {"permission_class": HasAccess},
        {"required_flags": {"list": "beta"}, "permission_classes": [ReadsFlags, HasAccess]},
        {"required_flags": ["beta"]},
        {"exposed_by": "staff", "publish": extra(permission_classes=[AllowAny]), **BOTH},
        {"exposed_by": {"publish": "staff"}, "publish": extra(**BOTH)},
        {"exposed_by": "staff", "get_permissions": lambda self: Doc.objects.get()},
        {"exposed_by": "staff", "permission_classes": property(lambda self: 1 / 0)},
        {"exposed_by": "staff", "permission_classes": [partial(IsExposed)]},
        {"exposed_by": None, "signed_ids": False, "access_actions": {}, **OPEN},
        {"access_actions": property(lambda self: 1 / 0)},
    ],
)
def test_a_sound_viewset_has_no_message(serve, attributes):
    serve(docs=viewset(**attributes))
    assert found() == {}


def test_a_base_may_declare_for_all_its_subclasses(serve):
    base = viewset(access_actions={"archive": "archive", "destroyed": "view"}, exposed_by="staff", **BOTH)
    other = type("Other", (base,), {"destroyed": extra("destroyed")})
    public = type("Public", (base,), {"permission_classes": [AllowAny]})
    listing = {"get": "list"}
    serve(path("a/", other.as_view(listing)), path("b/", public.as_view(listing)), docs=type("Docs", (base,), {}))
    assert found() == {}


def rest(*bases, **attributes):
    return type("Docs", bases, {"queryset": Doc.objects.all()} | attributes).as_view({"get": "list"})


def marked(function, **attributes):
    vars(function).update(attributes)
    return function


GUARDED = type("Guarded", (), {"permission_classes": [HasAccess]})
REPORT = type("Report", (), {"access_view": "reports.generate"})


@pytest.mark.parametrize(
    ("view", "code", "text"),
    [
        (rest(viewsets.ModelViewSet, permission_class=[HasAccess]), "E013", "'permission_classes'"),
        (rest(viewsets.ModelViewSet, permissions=[HasAccess]), "E013", "'permission_classes'"),
        (rest(viewsets.ModelViewSet, GUARDED), "E014", "Guarded.permission_classes is ignored"),
        (rest(HasAccess, viewsets.ModelViewSet), "E014", "among the bases"),
        (rest(AccessMixin, viewsets.ModelViewSet), "E014", "AccessMixin does nothing on a viewset"),
        (type("Rest", (AccessMixin, APIView), {}).as_view(), "E014", "cannot guard a DRF view"),
        (type("Page", (mixins.AccessMixin, generic.ListView), {}).as_view(), "W010", "Django's AccessMixin"),
        (page(acces_action="publish"), "E013", "Did you mean 'access_action'"),
        (page(access_views="reports.generate"), "E013", "'access_view'"),
        (page(access_action="pubilsh"), "E013", "'publish'"),
        (page(access_view="reports.generat"), "E013", "'reports.generate'"),
        (page(access_actions={"post": "publish"}), "E014", "DRF views"),
        (page(permission_classes=[HasAccess]), "E014", "outside DRF"),
        (login_required(page(generic.TemplateView, model=None, access_view="reports.generate")), "E014", "AccessMixin"),
        (page(generic.TemplateView, model=Note, access_view="wide"), "W010", "access_view"),
        (page(AccessMixin, REPORT, generic.ListView), "E014", "Report.access_view is ignored"),
        (page(setup=lambda self, request: None), "W010", "setup()"),
        (exposed_by("staff")(lambda request: None), "E014", "outside DRF"),
        (exposed_by("staff")(api_view()(lambda request: None)), "E014", "IsExposed"),
        (api_view()(exposed_by("staff")(lambda request: None)), "E014", "IsExposed"),
        (marked(api_view()(lambda request: None), permission_classes=[IsExposed]), "E014", "below @api_view"),
    ],
)
def test_a_mistake_on_any_other_view_is_named(serve, view, code, text):
    serve(path("x/", view))
    assert_only(code, text)


@pytest.mark.parametrize(
    "view",
    [
        rest(GUARDED, viewsets.ModelViewSet),
        page(REPORT, AccessMixin, generic.UpdateView, access_action="publish", success_action="view"),
        page(queryset=SimpleLazyObject(Doc.objects.first)),
        page(generic.ListView, model=Note, access_views="wide"),
        api_view()(permission_classes([IsExposed])(exposed_by("staff")(lambda request: None))),
        viewset(signed_ids=True, parent_url_kwarg="project").as_view({"get": "list"}),
    ],
)
def test_a_sound_view_has_no_message(serve, view):
    serve(path("<int:project>/", view))
    assert found() == {}


class IsOwner(BasePermission):
    def has_object_permission(self, request, view, obj):
        return obj.owner == request.user


UNSAFE = IsAdminUser | IsOwner | HasAccess


@pytest.mark.parametrize(
    "combination",
    [
        UNSAFE,
        (IsAuthenticated & IsOwner) | HasAccess,
        IsOwner | (IsAuthenticated & HasAccess),
        (IsAdminUser & HasAccess) | IsOwner,
        ~IsOwner | HasAccess,
        IsAuthenticated & (IsAdminUser | UNSAFE),
    ],
)
def test_a_combination_that_can_stop_before_the_policy_is_an_error(serve, combination):
    serve(docs=viewset(permission_classes=[combination]))
    assert_only("E015", "IsOwner is joined")


def test_so_is_one_on_an_action_or_in_the_settings_and_a_negation(serve, settings):
    serve(docs=viewset(publish=extra(permission_classes=[UNSAFE])))
    assert_only("E015", "of publish()")
    serve(docs=viewset(permission_classes=[IsAdminUser | ~HasAccess]))
    assert_only("E015", "~HasAccess")
    serve()
    settings.REST_FRAMEWORK = {"DEFAULT_PERMISSION_CLASSES": [f"{__name__}.UNSAFE"]}
    assert_only("E015", "DEFAULT_PERMISSION_CLASSES")


@pytest.mark.parametrize(
    "classes",
    [
        [IsOwner | HasAccess],
        [HasAccess | IsAdminUser | IsOwner],
        [IsAdminUser | IsAuthenticated | HasAccess],
        [IsOwner & HasAccess],
        [IsAdminUser | (IsOwner & HasAccess)],
        [HasAccess, UNSAFE],
        [IsAdminUser | IsOwner],
    ],
)
def test_other_combinations_are_not(serve, classes):
    serve(docs=viewset(permission_classes=classes))
    assert found() == {}


def test_an_odd_urlconf_hides_no_view_and_stops_no_check(serve, settings):
    class Endless:
        def __call__(self, request):
            pass

        def __getattr__(self, name):
            if name.startswith("view_"):
                raise AttributeError(name)
            return self

    circle = []
    circle.append(path("again/", include(circle)))
    serve(
        ("old/", print),
        "text",
        re_path("(", print),
        path("circle/", include(circle)),
        path("empty/", include(ModuleType("empty"))),
        path("endless/", Endless()),
        path("plain/", views.APIView.as_view(permission_classes=None)),
        path(gettext_lazy("page/"), partial(page(acces_action="publish"))),
    )
    assert_only("E013", "acces_action")
    for missing in ("no.such.urls", None):
        settings.ROOT_URLCONF = missing
        assert found() == {}


@pytest.mark.parametrize(
    "attributes",
    [
        {"archive": extra("archive")},
        {"archive": extra("archive"), "queryset": None},
        {"archive": extra("archive", permission_classes=[HasAccess]), **OPEN},
        {"archive": extra("archive"), "access_actions": {"get": "view"}},
        {"publish": (publish := extra()), "archive": publish.mapping.delete(handler("archive"))},
    ],
)
def test_an_extra_action_needs_an_action_of_the_policy(serve, attributes):
    serve(docs=viewset(**attributes))
    assert_only("E018", "archive() needs the action 'archive', which the policy of app.Doc")


@pytest.mark.parametrize(
    "attributes",
    [
        {"access_actions": {"archive": "change"}},
        {"access_actions": {"post": "change"}},
        {"access_actions": property(lambda self: {"archive": "change"})},
        {"archive": extra("archive", access_actions={"archive": "change"}), "access_actions": {}},
        {"archive": extra("archive", **OPEN)},
        {"get_permissions": lambda self: []},
    ],
)
def test_unless_it_is_given_another_or_may_not_be_guarded(serve, attributes):
    serve(docs=viewset(**{"archive": extra("archive")} | attributes))
    assert found() == {}


def test_an_async_twin_of_a_standard_handler_needs_no_action_of_its_own(serve):
    serve(path("", viewset(view_is_async=True, alist=handler("alist")).as_view({"get": "alist"})))
    assert found() == {}
