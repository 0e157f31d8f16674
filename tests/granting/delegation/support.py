from contextlib import contextmanager

from rest_framework.test import APIClient

from accesscontrol.policy.registry import registry

FIELDS = ["username", "email", "password", "first_name", "is_active", "is_staff", "is_superuser"]


def api(user):
    client = APIClient()
    client.force_authenticate(user)
    return client


@contextmanager
def without_policy(model):
    declared = registry.declared(model)
    registry.put(model, None)
    try:
        yield
    finally:
        registry.put(model, declared)
