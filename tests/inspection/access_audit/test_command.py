"""When `access_audit` passes and when it fails."""

import json

import pytest
from django.contrib import admin
from django.contrib.auth.models import User
from django.urls import include, path
from django.views import generic
from rest_framework.decorators import action

from accesscontrol import AccessMixin, restrict
from accesscontrol.admin import AccessAdminMixin, AccessUserAdmin
from accesscontrol.models import Restriction
from accesscontrol.rest import HasAccess
from tests.app.models import Doc, Tag
from tests.inspection.access_audit.support import findings, run, statuses
from tests.rest.support import viewset

pytestmark = pytest.mark.django_db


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


@pytest.fixture
def open_project(serve):
    site = admin.AdminSite()
    site.register([Doc, Tag])
    serve(path("admin/", site.urls), docs=viewset(permission_classes=[]), tags=viewset(Tag))


def report():
    return json.loads(run("--format=json")[0])


def test_the_json_has_each_url_with_the_released_keys(open_project):
    found = report()
    assert (found["enforcement"], found["failures"]) == ("off", 6)
    assert {tuple(each) for each in found["findings"]} == {("status", "kind", "name", "url", "model", "detail")}


def test_the_middleware_enforces_what_declares_nothing(open_project, middleware):
    found = report()
    assert (found["enforcement"], found["failures"]) == ("enforce", 0)
    assert {each["status"] for each in found["findings"]} == {"enforced"}


@pytest.mark.parametrize(("value", "mode"), [("report", "report"), ("Enforce", "off")])
def test_report_mode_is_not_enforcement(open_project, middleware, configure, value, mode):
    configure(ENFORCEMENT=value)
    assert (report()["enforcement"], report()["failures"]) == (mode, 6)
    assert ("Report mode" in run()[0]) == (mode == "report")


def test_the_table_has_each_view_and_each_reason_once(open_project):
    text = run()[0]
    assert (text.count("no AccessAdminMixin"), "the 2 above: no AccessAdminMixin" in text) == (1, True)
    assert (text.count("TagViewSet"), "/tags/ (+1)" in text, "unguarded (6)" in text) == (1, True, True)
    assert run("--verbosity=2")[0].count("TagViewSet") == 2


def test_mistakes_fail_under_enforcement_too(serve, middleware):
    class Tags(viewset(Tag, queryset=None, get_queryset=lambda self: Tag.objects.all())):
        def get_permissions(self):
            return [HasAccess()]

        @action(detail=False)
        def archive(self, request):
            pass

    serve(tags=Tags, docs=viewset(exposed_by="staff"))
    found = statuses()
    assert (found["/tags/"], found["/tags/archive/"], found["/docs/"]) == ("enforced", "broken", "unguarded")
    Tags.access_actions = {"archive": "change"}
    assert statuses()["/tags/archive/"] == "enforced"
