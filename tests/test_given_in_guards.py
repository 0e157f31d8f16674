"""The values of the `GIVEN` setting reach every kind of guard."""

import pytest
from django.core.cache import cache
from django.http import HttpResponse
from django.shortcuts import get_object_or_404
from django.urls import include, path
from django.views import generic
from django.views.decorators.cache import cache_page
from rest_framework.test import APIClient

from accesscontrol import assign, given, grant, where
from accesscontrol.shortcuts import get_allowed_or_404
from tests.app.models import Sheet
from tests.rest.support import viewset
from tests.views.support import printing

ENFORCEMENT = "accesscontrol.middleware.EnforcementMiddleware"


def from_request(request):
    return {"share": request.headers.get("X-Share"), "quota": request.headers.get("X-Quota")}


def plain(request, pk):
    return HttpResponse(get_object_or_404(Sheet, pk=pk).name)


def with_shortcut(request, pk):
    return HttpResponse(get_allowed_or_404(request, "view", Sheet, pk=pk).name)


@pytest.fixture(params=[[], [ENFORCEMENT]], ids=["guards", "middleware"])
def site(request, t, policy, configure, serve, settings):
    """The sheet `plan` has a share link. The values come in headers, which no page cache tells apart."""
    settings.MIDDLEWARE = [*(each for each in settings.MIDDLEWARE if each != ENFORCEMENT), *request.param]
    configure(GIVEN=from_request)
    policy(Sheet, public={"view": where(token=given.share)}, require={"add": where(size__lte=given.quota)})
    Sheet.objects.filter(pk=t.plan.pk).update(token="open")
    rows, sheets = {"queryset": Sheet.objects.order_by("pk")}, viewset(Sheet)
    views = {
        "api/": sheets.as_view({"get": "list", "post": "create"}),
        "api/<pk>/": sheets.as_view({"get": "retrieve"}),
        "page/": printing("{{ object_list|join:',' }}", **rows),
        "page/<pk>/": printing("{{ object }}", generic.DetailView, **rows),
        "new/": printing("{{ form.errors }}", generic.CreateView, fields=["name", "binder", "size"], **rows),
        "shortcut/<pk>/": with_shortcut,
        "plain/<pk>/": plain,
    }
    cached = (path(route, cache_page(60)(view)) for route, view in views.items())
    serve(*cached, path("access/", include("accesscontrol.rest.urls")))
    yield bool(request.param)
    cache.clear()


def test_a_share_link_opens_one_row_to_whoever_has_it(t, site, client):
    rows = [f"/{kind}/{t.plan.pk}/" for kind in ("api", "page", "shortcut", *(["plain"] if site else []))]
    for url in ("/api/", "/page/", *rows):
        opened = client.get(url, headers={"X-Share": "open"})
        assert (opened.status_code, "sheet-plan" in opened.text, "sheet-memo" in opened.text) == (200, True, False)
        assert "private" in opened.get("Cache-Control", "") or (not site and "shortcut" in url)
        for headers in ({}, {"X-Share": ""}, {"X-Share": "wrong"}):
            refused = client.get(url, headers=headers)
            assert (refused.status_code < 500, "sheet-" in refused.text) == (True, False)


def test_a_quota_from_the_request_limits_a_create(t, site, client):
    assign(t.ann, "writer", on=t.top)
    api = APIClient()
    api.force_authenticate(t.ann)
    client.force_login(t.ann)
    body = {"name": "new", "binder": t.top.pk, "size": 5}
    for sender, url, made in [(api, "/api/", 201), (client, "/new/", 302)]:
        quotas = [{}, {"X-Quota": "4"}, {"X-Quota": "many"}, {"X-Quota": "5"}]
        assert [sender.post(url, body, headers=each).status_code for each in quotas] == [403, 403, 403, made]
    assert Sheet.objects.filter(name="new").count() == 2


def test_explain_does_not_lend_the_callers_values_to_another_user(t, site):
    grant(t.ann, "share", on=t.plan)
    api = APIClient(headers={"X-Share": "open"})
    api.force_authenticate(t.ann)
    question = {"model": "app.sheet", "id": t.plan.pk, "action": "view"}
    answers = [api.get("/access/explain/", question | more).json() for more in ({}, {"user": t.ben.pk})]
    assert [each["allowed"] for each in answers] == [True, False]
