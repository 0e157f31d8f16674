import pytest
from django.contrib.auth.models import User
from rest_framework import serializers, viewsets
from rest_framework.test import APIRequestFactory, force_authenticate

from accesscontrol.rest import HasAccess


@pytest.fixture
def alice(db, client):
    """She is signed in to the admin, and has no access."""
    user = User.objects.create(username="alice", is_staff=True)
    client.force_login(user)
    return user


@pytest.fixture(params=["guarded", "enforced"])
def either_way(request, settings):
    """Runs the test without the middleware, and with it."""
    name = "accesscontrol.middleware.EnforcementMiddleware"
    settings.MIDDLEWARE = [each for each in settings.MIDDLEWARE if each != name]
    settings.MIDDLEWARE += [name] if request.param == "enforced" else []
    return request.param


@pytest.fixture
def call(alice):
    """call(Model, "patch", row, {...}) is the status of Alice's request to a guarded viewset, without enforcement."""

    def send(model, method, row=None, data=None, **methods):
        meta = type("Meta", (), {"model": model, "fields": ["name"]})
        declared = {
            "queryset": model.objects.all(),
            "serializer_class": type("Serializer", (serializers.ModelSerializer,), {"Meta": meta, **methods}),
            "permission_classes": [HasAccess],
        }
        request = getattr(APIRequestFactory(), method)("/", data)
        force_authenticate(request, alice)
        actions = {"patch": "partial_update", "delete": "destroy"} if row else {"post": "create"}
        view = type("ViewSet", (viewsets.ModelViewSet,), declared).as_view(actions)
        return view(request, **({"pk": row.pk} if row else {})).status_code

    return send
