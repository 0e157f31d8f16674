"""A mistaken argument is named for what it is."""

from datetime import UTC, datetime

import pytest
from django.contrib.auth.models import AnonymousUser, User
from django.urls import include, path
from rest_framework.test import APIClient

from accesscontrol import EVERYONE, ConfigurationError, InvalidInput, access, assign, grant, restrict, unassign
from accesscontrol.models import Grant, Role
from tests.app.models import Doc, Note, Product
from tests.granting.support import DRAFT, given, kind, refused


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


BAD = {
    "Did you mean 'view'": lambda w: grant(w.alice, ["change", "veiw"], on=w.a1),
    "Unknown action 'publish'": lambda w: grant(w.alice, "publish", on=[w.a1, w.pA]),
    "one name or several": lambda w: grant(w.alice, [], on=w.a1),
    "actions takes": lambda w: grant(w.alice, 4, on=w.a1),
    "on=None": lambda w: grant(w.alice, "view", on=None),
    "never means everywhere": lambda w: assign(w.alice, "viewer", on=None),
    "names nothing": lambda w: unassign(w.alice, "viewer", on=None),
    "add on=": lambda w: grant(w.alice, "view"),
    "Did you mean 'reports.generate'": lambda w: grant(w.alice, "reports.generat"),
    "need on=": lambda w: grant(w.alice, "reports.generate", where=DRAFT),
    "Doc is unsaved": lambda w: grant(w.alice, "view", on=[w.a1, Doc()]),
    "has been deleted": lambda w: assign(w.alice, "viewer", on=[w.a1, Doc(pk=10**9)]),
    "on takes": lambda w: grant(w.alice, "view", on=[w.a1.pk]),
    "has no policy": lambda w: grant(w.alice, "view", on=Note),
    "not on single rows": lambda w: grant(w.alice, "view", on=Grant.objects.all()),
    "User is unsaved": lambda w: grant(User(), "view", on=w.a1),
    "A holder is": lambda w: grant(AnonymousUser(), "view", on=w.a1),
    "or a role, for a grant": lambda w: assign("viewer", "editor"),
    "no public rule": lambda w: grant(EVERYONE, "view", on=w.a1),
    "public rule for 'change'": lambda w: grant(EVERYONE, ["view", "change"], on=Product),
    "Did you mean 'viewer'": lambda w: assign(w.alice, "veiwer"),
    "Role is unsaved": lambda w: assign(w.alice, Role(slug="new")),
    "not a model": lambda w: assign(w.alice, "viewer", on=Doc),
    "naive": lambda w: grant(w.alice, "view", on=w.a1, expires=datetime(2100, 1, 1)),
    "takes a datetime": lambda w: assign(w.alice, "viewer", expires="tomorrow"),
    "9999": lambda w: assign(w.alice, "viewer", expires=datetime.max.replace(tzinfo=UTC)),
    "Did you mean 'secret'": lambda w: grant(w.alice, "view", on=Doc, fields=["secert"]),
    "protected field 'name'": lambda w: grant(w.alice, "view", on=Doc, fields=["secret", "name"]),
    "on=Model": lambda w: restrict("viewer", "view", on=w.a1, where=DRAFT),
    "A condition is": lambda w: restrict("viewer", "view", on=Doc, where=None),
}


@pytest.mark.parametrize("cause", BAD)
def test_bad_input_names_its_cause_and_writes_nothing(w, cause):
    with refused(ConfigurationError, cause):
        BAD[cause](w)


def test_a_field_grant_must_use_the_name_of_the_field(w, policy):
    policy(Doc, protected_fields=["owner"])
    assign(w.alice, "permission-manager")
    with refused(InvalidInput):
        access(w.alice).save(Grant(user=w.bob, content_type=kind(Doc), mask=4, field="owner_id"))
    access(w.alice).save(Grant(user=w.bob, content_type=kind(Doc), mask=4, field="owner"))
    assert given().get().field == "owner"
