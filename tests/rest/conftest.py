import pytest
from django.db.models.signals import post_save
from rest_framework.test import APIClient

from accesscontrol import assign
from tests.app.models import Product
from tests.rest.support import viewset

ENFORCEMENT = "accesscontrol.middleware.EnforcementMiddleware"


@pytest.fixture
def api():
    def client_for(user):
        client = APIClient()
        client.force_authenticate(user)
        return client

    return client_for


@pytest.fixture
def editor(w, api):
    """A client for alice, who is an editor of pA."""
    assign(w.alice, "editor", on=w.pA)
    return api(w.alice)


@pytest.fixture
def saves():
    """The rows of the test app for which post_save is sent from here on."""
    seen = []

    def note(instance, **kwargs):
        if instance._meta.app_label == "app":
            seen.append(instance)

    post_save.connect(note)
    yield seen
    post_save.disconnect(note)


@pytest.fixture
def docs_and_products(serve):
    serve(docs=viewset(), products=viewset(Product))


@pytest.fixture
def not_enforcing(request, settings, configure):
    """Takes "off", for no middleware, or "report"."""
    settings.MIDDLEWARE = [each for each in settings.MIDDLEWARE if each != ENFORCEMENT]
    if request.param == "report":
        settings.MIDDLEWARE = [*settings.MIDDLEWARE, ENFORCEMENT]
        configure(ENFORCEMENT="report")


@pytest.fixture
def enforcing(settings):
    settings.MIDDLEWARE = [*dict.fromkeys([*settings.MIDDLEWARE, ENFORCEMENT])]
