"""When `access_audit` passes and when it fails."""

import pytest
from django.contrib import admin
from django.contrib.auth.models import User
from django.urls import include, path
from django.views import generic

from accesscontrol import AccessMixin, restrict
from accesscontrol.admin import AccessAdminMixin, AccessUserAdmin
from accesscontrol.models import Restriction
from tests.app.models import Doc, Tag
from tests.inspection.access_audit.support import findings, run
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
