from types import SimpleNamespace

import pytest
from django.contrib.auth.models import User
from rest_framework.test import APIClient

from accesscontrol import grant
from accesscontrol.models import Realm
from tests.packages.apis.models import Document, Project, Tag


@pytest.fixture
def w(db):
    """Two realms with a project and a document each. Alice views A's, but for its budget, and one of its two tags."""
    w = SimpleNamespace(alice=User.objects.create_user("alice", "alice@example.com", "first"))
    w.A, w.B = (Realm.objects.create(slug=slug, name=slug) for slug in "ab")
    w.A.members.add(w.alice)
    w.pA, w.pB = (Project.objects.create(name=f"project-{realm.slug}", realm=realm) for realm in (w.A, w.B))
    w.a = Document.objects.create(name="doc-a", project=w.pA, budget=71001)
    w.b = Document.objects.create(name="doc-b", project=w.pB, budget=72002)
    w.tag, w.secret = (Tag.objects.create(name=name) for name in ("open", "secret"))
    w.a.tags.add(w.tag, w.secret)
    w.b.tags.add(w.tag)
    for row in (w.pA, w.a, w.tag):
        grant(w.alice, "view", on=row)
    return w


@pytest.fixture
def visitor(w, settings, request):
    """A client for the `urlpatterns` of the test's own module."""
    settings.ROOT_URLCONF = request.module.__name__
    return APIClient()


@pytest.fixture
def alice(w, visitor):
    client = APIClient()
    client.force_login(w.alice)
    return client
