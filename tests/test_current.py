"""A block that names a realm confines the guards that run in it."""

import pytest
from django.contrib import admin
from django.contrib.auth.models import User
from django.http import HttpResponse
from django.template import engines
from django.urls import path
from django.views import generic
from rest_framework.authentication import SessionAuthentication

from accesscontrol import AccessMixin, access, acting_as, assign, current_access
from accesscontrol.admin import AccessAdminMixin
from tests.app.models import Shop
from tests.rest.support import viewset


@pytest.fixture
def alice(shops, client):
    shops.south.members.add(shops.alice)
    assign(shops.alice, "viewer")
    User.objects.update(is_staff=True)
    client.force_login(shops.alice)
    return shops.alice


def test_every_guard_inherits_it(shops, alice, client, serve):
    class Page(AccessMixin, generic.ListView):
        model = Shop

        def get_template_names(self):
            return engines["django"].from_string("{{ object_list|join:' ' }}")

    class Service(AccessMixin, generic.ListView):
        model = Shop

        def get(self, request):
            return HttpResponse(" ".join(map(str, current_access().filter("view", Shop))))

    site = admin.AdminSite()
    site.register(Shop, type("ShopAdmin", (AccessAdminMixin, admin.ModelAdmin), {}))
    pages = [path("page/", Page.as_view()), path("service/", Service.as_view()), path("admin/", site.urls)]
    serve(*pages, shops=viewset(Shop, authentication_classes=[SessionAuthentication]))
    for url in ("/page/", "/service/", "/admin/app/shop/", "/shops/"):
        with acting_as(alice, realm=shops.north):
            text = client.get(url).text
        assert "shop-north" in text and "shop-south" not in text, url
        assert "shop-south" in client.get(url).text


def test_the_innermost_realm_counts_and_only_for_requests(shops, alice, rf):
    request = rf.get("/")
    request.user = alice

    def seen(*arguments):
        return set(access(*arguments).filter("view", Shop))

    with acting_as(alice, realm=shops.north):
        assert len(seen(alice)) == 2
        assert seen(request, shops.south) == set()
        with acting_as(shops.bob):
            assert seen(request) == {shops.north_shop}
        with acting_as(alice, realm=shops.south):
            assert seen(request) == {shops.south_shop}
    assert len(seen(request)) == 2


def test_a_template_that_is_rendered_after_the_block_is_still_confined(shops, alice, rf):
    class Page(AccessMixin, generic.ListView):
        model = Shop

        def get_template_names(self):
            return engines["django"].from_string("{{ others }}")

        def get_context_data(self):
            return {"others": lambda: access(self.request).filter("view", Shop).count()}

    request = rf.get("/")
    request.user = alice
    with acting_as(alice, realm=shops.north):
        response = Page.as_view()(request)
    assert response.render().text == "1"
