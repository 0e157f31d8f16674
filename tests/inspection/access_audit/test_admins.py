"""What `access_audit` finds in admin sites."""

import pytest
from django.contrib import admin
from django.contrib.auth.admin import GroupAdmin
from django.contrib.auth.models import Group, User
from django.urls import path

from accesscontrol.admin import AccessAdminMixin
from tests.app.models import Doc, Note, Profile, Project
from tests.inspection.access_audit.support import findings, run

pytestmark = pytest.mark.django_db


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
