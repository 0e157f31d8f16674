import pytest
from django.contrib.admin import AdminSite
from django.urls import path

from accesscontrol.admin import register_admins
from tests.admin.browser.support import browser, page, sign_in  # noqa: F401 - fixtures
from tests.admin.support import NamedAdmin
from tests.app.models import Desk, Paper


@pytest.fixture
def extra_middleware():
    return ["tests.admin.browser.support.strict_policy"]


@pytest.fixture
def mia(page, m, serve):  # noqa: F811
    """A tab in which the bakery's manager is signed in."""
    register_admins(site := AdminSite())
    site.register([Desk, Paper], NamedAdmin)
    serve(path("admin/", site.urls))
    sign_in(page, m.mia)
    return page
