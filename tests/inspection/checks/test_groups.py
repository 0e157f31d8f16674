"""The system check of the model that `groups` lead to."""

import pytest
from django.contrib.auth.models import Group, User

from tests.app.models import Crew, OwnKeyGroup, Tag
from tests.inspection.checks.support import assert_only, found


@pytest.fixture
def groups_are(monkeypatch):
    return lambda model: monkeypatch.setattr(User._meta.get_field("groups"), "related_model", model)


def test_a_subclass_with_a_key_of_its_own_is_an_error(groups_are):
    groups_are(OwnKeyGroup)
    assert_only("E021", "Make 'code' a unique field")


@pytest.mark.parametrize("model", [Group, Crew, Tag])
def test_other_models_pass(groups_are, model):
    groups_are(model)
    assert found() == {}
