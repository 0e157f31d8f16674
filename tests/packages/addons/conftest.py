from types import SimpleNamespace

import pytest
from django.contrib.auth.models import User
from rest_framework import viewsets
from rest_framework.test import APIRequestFactory, force_authenticate

from accesscontrol import Policy
from accesscontrol.models import Realm
from accesscontrol.policy.registry import registry
from accesscontrol.rest import HasAccess
from tests.packages.addons.models import Document, Project


@pytest.fixture
def w(db, client):
    """Two realms with a project and a document each. Alice is in A, is signed in to the admin, and has no access."""
    w = SimpleNamespace(alice=User.objects.create(username="alice", is_staff=True))
    w.A, w.B = (Realm.objects.create(slug=slug, name=slug) for slug in "ab")
    w.A.members.add(w.alice)
    w.pA, w.pB = (Project.objects.create(name=f"project-{realm.slug}", realm=realm) for realm in (w.A, w.B))
    w.a = Document.objects.create(name="doc-a", project=w.pA, budget=71001)
    w.b = Document.objects.create(name="doc-b", project=w.pB, budget=72002)
    client.force_login(w.alice)
    return w


@pytest.fixture
def policy():
    """policy(Document, rules=...) changes attributes of a model's policy, or gives it one, for one test."""
    before = {}

    def change(model, **attributes):
        before.setdefault(model, registry.declared(model))
        registry.put(model, type("Changed", (registry.declared(model) or Policy,), attributes))

    yield change
    for model, declared in before.items():
        registry.put(model, declared)


@pytest.fixture
def call(w):
    """call(Model, Serializer, "patch", row, {...}) is Alice's request to a guarded viewset, rendered."""

    def send(model, serializer, method="get", row=None, data=None, **attributes):
        declared = {"queryset": model.objects.all(), "serializer_class": serializer, "permission_classes": [HasAccess]}
        viewset = type("ViewSet", (viewsets.ModelViewSet,), declared | attributes)
        on_row = {"get": "retrieve", "put": "update", "patch": "partial_update", "delete": "destroy"}
        request = getattr(APIRequestFactory(), method)("/", data)
        force_authenticate(request, w.alice)
        view = viewset.as_view(on_row if row else {"get": "list", "post": "create"})
        return view(request, **({"pk": row.pk} if row else {})).render()

    return send
