"""A refusal is one error, whichever handler words it."""

import json

import pytest
from rest_framework import serializers, views
from rest_framework_json_api.renderers import JSONRenderer

from accesscontrol import grant
from accesscontrol.rest import RealmTokenAuthentication
from tests.packages.addons.models import Document

STANDARDIZED = "drf_standardized_errors.handler.exception_handler"
JSON_API = "rest_framework_json_api.exceptions.exception_handler"


class Documents(serializers.ModelSerializer):
    class Meta:
        model = Document
        fields = ["name", "budget"]


def envelope(error, context):
    response = views.exception_handler(error, context)
    response.data = {"errors": [response.data]}
    return response


@pytest.fixture
def refusal(w, call, settings):
    grant(w.alice, "view", w.a)

    def ask(handler, **attributes):
        settings.REST_FRAMEWORK = {**settings.REST_FRAMEWORK, "EXCEPTION_HANDLER": handler}
        response = call(Document, Documents, "delete", w.a, **attributes)
        assert response.status_code == 403
        return json.loads(response.content)

    return ask


@pytest.fixture
def stock(refusal):
    return refusal("rest_framework.views.exception_handler")


def test_standardized_errors(refusal, stock):
    error = {"code": "PERMISSION_DENIED", "detail": stock["detail"], "attr": None}
    assert refusal(STANDARDIZED) == {"type": "client_error", "errors": [error]}


def test_json_api(refusal, stock):
    [error] = refusal(JSON_API, renderer_classes=[JSONRenderer])["errors"]
    assert (error["code"], error["status"], error["detail"]) == ("PERMISSION_DENIED", "403", stock["detail"])


def test_a_handler_that_passes_the_body_on_gets_it_whole(refusal, stock):
    assert stock == {"detail": stock["detail"], "code": "PERMISSION_DENIED", "missing": ["delete"]}
    assert refusal(JSON_API) == stock
    assert refusal(f"{__name__}.envelope") == {"errors": [stock]}


def test_a_bad_token_is_one_error_in_any_view(db, rf, settings):
    settings.REST_FRAMEWORK = {"EXCEPTION_HANDLER": STANDARDIZED}
    view = views.APIView.as_view(authentication_classes=[RealmTokenAuthentication])
    response = view(rf.get("/", headers={"Authorization": "Bearer nonsense"}))
    assert (response.status_code, [error["code"] for error in response.data["errors"]]) == (401, ["INVALID_TOKEN"])
    assert "invalid_token" in response["WWW-Authenticate"]
