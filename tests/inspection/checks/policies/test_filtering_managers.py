"""W012: a path that leads to rows which their default manager leaves out."""

import pytest

from accesscontrol import granted, may, where
from tests.app.models import LiveManager, SoftDeleted, Sticker
from tests.inspection.checks.support import assert_only, found

JOIN = where(on__stickers__id=1)


@pytest.mark.parametrize(
    "attributes",
    [
        {"rules": {"view": JOIN}},
        {"rules": {"view": JOIN, "change": where(on__deleted=False)}},
        {"rules": {"view": granted(on="on")}},
        {"public": {"view": may("view", on="on")}},
        {"parent": "on"},
    ],
)
def test_a_path_to_such_a_model_is_reported(policy, attributes):
    policy(SoftDeleted)
    policy(Sticker, **attributes)
    assert_only("W012", "leads to app.SoftDeleted")


@pytest.mark.parametrize(
    "attributes",
    [
        {"rules": {"view": JOIN & where(on__deleted=False)}},
        {"parent": "on", "rules": {"view": JOIN}, "require": {"*": where(on__deleted=False)}},
        {"rules": {"view": where(on=1)}},
    ],
)
def test_not_if_the_column_is_tested_or_nothing_is_joined(policy, attributes):
    policy(SoftDeleted)
    policy(Sticker, **attributes)
    assert found() == {}


def test_a_manager_that_needs_a_request_does_not_stop_the_checks(policy, monkeypatch):
    policy(Sticker, rules={"view": JOIN})
    monkeypatch.setattr(LiveManager, "get_queryset", lambda self: {}["tenant"])
    assert found() == {}
