from types import SimpleNamespace

import pytest
from rest_framework.test import APIClient


@pytest.fixture
def u(db, django_user_model):
    """Five users."""
    names = ("ann", "ben", "cat", "dan", "eve")
    return SimpleNamespace(**{name: django_user_model.objects.create(username=name) for name in names})


@pytest.fixture
def client_of():
    def signed_in(user):
        client = APIClient()
        client.force_login(user)
        return client

    return signed_in
