"""A mistaken argument is named for what it is."""

import pytest
from django.urls import include, path
from rest_framework.test import APIClient

from accesscontrol import InvalidInput, access, assign, grant, restrict
from tests.app.models import Doc


@pytest.mark.parametrize(
    "call",
    [
        lambda w: assign(w.alice, "proofreader"),
        lambda w: grant("proofreader", "view", on=Doc),
        lambda w: restrict("proofreader", "view", on=Doc, where={"pages": 1}),
        lambda w: access(w.bob).save(Doc(name="new", project=w.pA)),
    ],
    ids=["assign", "grant", "restrict", "creator_role"],
)
def test_a_default_role_that_is_not_stored_yet_asks_for_migrate(w, policy, call):
    grant(w.bob, ["add", "view"], on=Doc)
    policy(Doc, default_roles={"proofreader": ["view"]}, creator_role="proofreader")
    with pytest.raises(InvalidInput, match=r"'proofreader'.*manage\.py migrate") as caught:
        call(w)
    assert "Did you mean" not in str(caught.value)


def test_rest_asks_for_migrate_too(w, root, policy, serve):
    serve(path("", include("accesscontrol.rest.urls")))
    policy(Doc, default_roles={"proofreader": ["view"]})
    client = APIClient()
    client.force_authenticate(root)
    for slug, said in [("proofreader", "migrate"), ("viewr", "There is no such role.")]:
        response = client.post("/assignments/", {"user": w.alice.pk, "role": slug})
        assert response.status_code == 400
        assert said in response.data["role"][0]


@pytest.mark.parametrize("give", [lambda: grant("alice", "view", on=Doc), lambda: assign("alice", "viewer")])
def test_a_username_is_no_holder(w, give):
    with pytest.raises(InvalidInput, match="pass the object itself") as caught:
        give()
    assert caught.value.argument == "holder"


def test_a_misspelt_role_as_holder_still_gets_its_suggestion(w):
    with pytest.raises(InvalidInput, match=r"Did you mean 'viewer'.*slug of a role"):
        grant("viewr", "view", on=Doc)
