"""What `access_audit` says of the routes that add-ons put in a guarded admin."""

from types import ModuleType

import pytest
from django.contrib import admin
from django.urls import path
from import_export.admin import ImportExportModelAdmin

from accesscontrol.admin import AccessAdminMixin
from tests.inspection.access_audit.support import run, statuses
from tests.packages.addons.admin import DocumentAdmin
from tests.packages.addons.models import Document

pytestmark = pytest.mark.django_db

MIDDLEWARE = "accesscontrol.middleware.EnforcementMiddleware"
ROUTES = [f"/addons/document/{name}/" for name in ("import", "process_import", "export")]


class ImportingAdmin(AccessAdminMixin, ImportExportModelAdmin):
    pass


@pytest.fixture
def serve(settings):
    def route(model_admin):
        site = admin.AdminSite()
        site.register(Document, model_admin)
        settings.ROOT_URLCONF = urls = ModuleType("urls")
        urls.urlpatterns = [path("", site.urls)]

    settings.MIDDLEWARE = [each for each in settings.MIDDLEWARE if each != MIDDLEWARE]
    return route


def test_import_and_export_are_open_until_they_are_enforced(serve, settings):
    serve(ImportingAdmin)
    assert (statuses(), run()[1]) == (dict.fromkeys(ROUTES, "unguarded"), True)
    settings.MIDDLEWARE = [*settings.MIDDLEWARE, MIDDLEWARE]
    assert (statuses(), run()[1]) == (dict.fromkeys(ROUTES, "enforced"), False)
    settings.ACCESSCONTROL = {"ENFORCEMENT": "report"}
    assert (statuses(), run()[1]) == (dict.fromkeys(ROUTES, "unguarded"), True)


def test_the_pages_of_simple_history_are_covered_by_the_mixin(serve):
    serve(DocumentAdmin)
    assert (statuses(), statuses("admin")) == ({}, {"/addons/document/": "guarded"})
