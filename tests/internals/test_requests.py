"""Each test fails when the undocumented API behind one function of `internals.requests` changes."""

from django.http import HttpResponse
from django.views.decorators.cache import cache_page
from django_filters.filterset import filterset_factory
from rest_framework import serializers
from rest_framework.request import Request

from accesscontrol import internals
from tests.app.models import Doc


def test_forbid_page_cache_outlasts_the_cache_middlewares_own_note(rf):
    view = cache_page(60)(lambda request: HttpResponse())
    forbidden, other = rf.get("/forbidden/"), rf.get("/other/")
    internals.forbid_page_cache(forbidden)
    assert [view(request).has_header("Expires") for request in (forbidden, other)] == [False, True]


def test_http_request_looks_behind_drf(rf):
    request = rf.get("/")
    assert internals.http_request(Request(request)) is internals.http_request(request) is request


def test_has_errors_is_true_only_after_a_failed_validation():
    serializer = serializers.Serializer(data="not a dict")
    assert not internals.has_errors(serializer)
    serializer.is_valid()
    assert internals.has_errors(serializer)


def test_readable_fields_are_those_that_are_rendered():
    fields = {"shown": serializers.CharField(), "unshown": serializers.CharField(write_only=True)}
    serializer = type("Some", (serializers.Serializer,), fields)()
    assert [field.field_name for field in internals.readable_fields(serializer)] == ["shown"]


def test_set_filtered_replaces_a_filtersets_rows(db):
    filterset, rows = filterset_factory(Doc, fields=["name"])(), Doc.objects.none()
    internals.set_filtered(filterset, rows)
    assert filterset.qs is rows
