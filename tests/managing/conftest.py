import pytest
from django.contrib import admin
from django.test import Client
from django.urls import include, path
from rest_framework.test import APIClient

from accesscontrol.admin import register_admins
from tests.admin.support import NamedAdmin
from tests.app.models import Desk, Paper


@pytest.fixture
def site(serve):
    """Our admin pages at /admin/, and our routes at /access/."""
    register_admins(site := admin.AdminSite())
    site.register([Desk, Paper], NamedAdmin)
    serve(path("admin/", site.urls), path("access/", include("accesscontrol.rest.urls")))
    return site


@pytest.fixture
def browse(site):
    def client_for(user):
        type(user).objects.filter(pk=user.pk).update(is_staff=True)
        (client := Client()).force_login(user)
        return client

    return client_for


@pytest.fixture
def api(site):
    def client_for(user):
        (client := APIClient()).force_authenticate(user)
        return client

    return client_for
