from contextlib import contextmanager

import pytest
from django.apps import apps

from accesscontrol import AccessDenied, enforced

SECRET = 71001


def everything():
    models = apps.get_app_config("model_addons").get_models()
    return [list(model._base_manager.order_by("pk").values()) for model in models]


@contextmanager
def refused(user):
    """The block runs enforced, raises AccessDenied and stores nothing."""
    before = everything()
    with enforced(user), pytest.raises(AccessDenied):
        yield
    assert everything() == before


def get(model, name):
    return model.objects.get(name=name)


def named(model, names):
    return list(model._base_manager.filter(name__in=names.split()))
