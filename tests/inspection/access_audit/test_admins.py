"""What `access_audit` finds in admin sites."""

import pytest
from django.contrib import admin
from django.contrib.auth.admin import GroupAdmin
from django.contrib.auth.models import Group, User
from django.urls import path

from accesscontrol import access, unrestricted
from accesscontrol.admin import AccessAdminMixin
from accesscontrol.decorators import public_view
from tests.app.models import Doc, Note, Profile, Project
from tests.inspection.access_audit.support import findings, run, statuses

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


class Extended(AccessAdminMixin, admin.ModelAdmin):
    def get_urls(self):
        views = {"export/": self.export, "help/": public_view(self.export), "mine/": self.mine, "again/": self.add_view}
        patterns = [path(url, self.admin_site.admin_view(view)) for url, view in views.items()]
        for each in patterns:
            each.callback.model_admin = self
        return patterns + super().get_urls()

    def export(self, request):
        return request.user.has_perm("app.export") and self.model.objects.all()

    def mine(self, request):
        return access(request).filter("view", self.model)


def test_a_route_that_is_added_to_an_admin_needs_enforcement(serve, request):
    site = admin.AdminSite()
    site.register(Doc, Extended)
    serve(path("", site.urls))
    assert statuses() == {"/app/doc/export/": "unguarded", "/app/doc/help/": "public", "/app/doc/mine/": "note"}
    request.getfixturevalue("middleware")
    assert {*statuses().values(), *statuses("admin").values()} == {"enforced"}


def test_enforcement_excuses_neither_a_bypass_nor_an_uncapped_admin(serve, middleware):
    site = admin.AdminSite()
    site.register(Doc, save_model=unrestricted()(lambda *args: None))
    site.register(Group, GroupAdmin)
    serve(path("", site.urls))
    assert statuses("admin") == {"/app/doc/": "unguarded", "/auth/group/": "note"}
