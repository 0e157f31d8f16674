import json
import subprocess
import sys
from urllib.parse import urlencode

import pytest
from django.urls import include, path
from drf_spectacular.drainage import GENERATOR_STATS
from drf_spectacular.generators import SchemaGenerator
from drf_spectacular.validation import validate_schema
from rest_framework import serializers

from accesscontrol import assign, grant, restrict
from accesscontrol.rest import ActionsField, RealmTokenAuthentication
from tests.app.models import Doc, Project
from tests.rest.support import serializer, viewset


def generate():
    GENERATOR_STATS.reset()
    return SchemaGenerator().get_schema(request=None, public=True)


def test_the_schema_needs_no_user_and_no_query(serve):
    # This test has no database, so a query would fail it.
    shown = serializer(
        secret=serializers.CharField(), project=serializer(Project)(read_only=True), actions=ActionsField()
    )
    serve(
        path("access/", include("accesscontrol.rest.urls")),
        docs=viewset(serializer_class=shown, authentication_classes=[RealmTokenAuthentication]),
    )
    schema = generate()
    assert not GENERATOR_STATS
    validate_schema(schema)
    doc = schema["components"]["schemas"]["Doc"]
    assert ("name" in doc["required"], "secret" in doc["required"], "secret" in doc["properties"]) == (
        True,
        False,
        True,
    )
    assert doc["properties"]["project"]["nullable"]
    assert doc["properties"]["actions"]["additionalProperties"] == {"type": "boolean"}
    assert {"/access/me/", "/access/actions/", "/access/grants/{id}/"} <= set(schema["paths"])
    export = schema["paths"]["/access/events/export/"]["get"]
    assert list(export["responses"]["200"]["content"]) == ["text/csv"]
    assert {"recipient", "since"} <= {each["name"] for each in export["parameters"]}


DEFAULT_CLASS = """
import sys, django
from django.conf import settings
sys.modules["drf_spectacular"] = sys.modules["jwt"] = None
settings.configure(
    INSTALLED_APPS=["django.contrib.auth", "django.contrib.contenttypes", "accesscontrol"],
    REST_FRAMEWORK={"DEFAULT_PERMISSION_CLASSES": ["accesscontrol.rest.HasAccess"]},
)
django.setup()
from rest_framework.viewsets import ModelViewSet
import accesscontrol.rest.urls
print(ModelViewSet.permission_classes[0].__name__)
"""


def test_it_can_be_the_default_class_and_needs_no_optional_package():
    done = subprocess.run([sys.executable, "-c", DEFAULT_CLASS], capture_output=True, text=True)
    assert done.stdout.strip() == "HasAccess", done.stderr


@pytest.mark.slow
def test_generated_requests_find_no_500(w, api):
    schemathesis = pytest.importorskip("schemathesis")
    from hypothesis import HealthCheck, given, seed, settings
    from hypothesis import strategies as st

    assign(w.alice, "permission-manager")
    grant(w.bob, "view", on=w.a1)
    restrict("viewer", "view", on=Doc, where={"pages": 1})
    document = generate()
    # Values that exist, so that requests get past the first check.
    known = {
        "model": ["app.doc", "app.project"],
        "role": ["viewer"],
        "row": [str(w.a1.pk)],
        "user": [w.bob.pk],
        "actions": [["view"]],
    }
    client, statuses = api(w.alice), set()
    for result in schemathesis.openapi.from_dict(document).get_all_operations():
        operation = result.ok()

        @seed(7)
        @settings(max_examples=12, deadline=None, database=None, suppress_health_check=list(HealthCheck))
        @given(
            st.one_of([operation.as_strategy(generation_mode=mode) for mode in schemathesis.GenerationMode]), st.data()
        )
        def send(case, data):
            body, query = case.body, dict(case.query or {})
            for part in (body, query):
                if isinstance(part, dict):
                    part.update(
                        data.draw(st.fixed_dictionaries({}, optional={k: st.sampled_from(v) for k, v in known.items()}))
                    )
            response = client.generic(
                case.method,
                f"{case.formatted_path}?{urlencode(query, doseq=True, errors='surrogatepass')}",
                json.dumps(body if isinstance(body, dict | list | str | int) else None, default=repr),
                "application/json",
            )
            statuses.add(response.status_code)
            assert response.status_code < 500

        send()
        assign(w.alice, "permission-manager")
    assert {200, 201, 400, 404} <= statuses
