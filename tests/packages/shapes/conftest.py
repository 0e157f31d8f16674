import pytest
from rest_framework.test import APIClient

from tests.packages.shapes.models import Person


@pytest.fixture
def alice(db):
    return Person.objects.create(username="alice")


@pytest.fixture
def api(alice):
    client = APIClient()
    client.force_authenticate(alice)
    return client
