"""`access_action` renames and removes custom actions."""

import pytest
from django.core.management import CommandError

from accesscontrol import grant, restrict
from accesscontrol.models import Restriction
from tests.app.models import Doc
from tests.granting.support import given, migrate, refused
from tests.management.support import run
from tests.support import allowed


def test_a_renamed_action_keeps_its_grants(w, policy):
    grant(w.alice, "publish", on=w.a1)
    policy(Doc, actions={"release": 32})
    with refused(CommandError, "access_action app.doc publish --rename"):
        migrate()
    run("access_action", "app.doc", "publish", "--rename")
    migrate()
    assert allowed(w.alice, "release", Doc) == {w.a1}


def test_swapped_names_are_renamed_one_by_one(w, policy):
    policy(Doc, actions={"publish": 32, "archive": 64})
    migrate()
    grant(w.alice, "publish", on=w.a1)
    grant(w.alice, "archive", on=w.a2)
    policy(Doc, actions={"publish": 64, "archive": 32})
    for name in ("archive", "publish"):
        run("access_action", "app.doc", name, "--rename")
    migrate()
    assert allowed(w.alice, "archive", Doc) == {w.a1}


def test_a_later_action_does_not_inherit_a_removed_ones_bit(w, policy):
    grant(w.alice, ["view", "publish"], on=w.a1)
    grant(w.alice, "publish", on=w.a2)
    restrict("viewer", "publish", on=Doc, where={"pages": 1})
    policy(Doc, actions={})
    migrate()
    policy(Doc, actions={"destroy": 32})
    with refused(CommandError, "--drop"):
        migrate()
    assert "out of 3" in run("access_action", "app.doc", "publish", "--drop")
    migrate()
    assert (allowed(w.alice, "destroy", Doc), allowed(w.alice, "view", Doc)) == (set(), {w.a1})
    assert (given().count(), Restriction.objects.count()) == (1, 0)


@pytest.mark.parametrize(
    ("model", "action", "cause"),
    [
        ("app.dok", "publish", "app.doc"),
        ("app.doc", "publsh", "'publish'"),
        ("app.doc", "publish", "still has its bit"),
    ],
)
def test_access_action_refuses_what_it_cannot_mean(w, model, action, cause):
    grant(w.alice, "publish", on=w.a1)
    with refused(CommandError, cause):
        run("access_action", model, action, "--drop")
