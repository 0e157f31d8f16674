"""Masks and keys beyond 32 bits, with psycopg's server-side binding, which sends each value with a type."""

from io import StringIO

import pytest
from django.core.management import call_command
from django.db import connection
from django.urls import include, path
from rest_framework.test import APIClient

from accesscontrol import access, assign, grant, restrict, revoke, unassign, unrestrict
from accesscontrol.granting import default_roles
from accesscontrol.models import Restriction
from tests import factories
from tests.app.models import Doc
from tests.granting.support import given
from tests.support import allowed


@pytest.fixture(autouse=True)
def server_side_binding(db, monkeypatch, configure):
    # An earlier test may have prepared some on this connection, which one with this option never does.
    configure(PREPARE_STATEMENTS=False)
    if connection.vendor == "postgresql":
        from django.db.backends.postgresql.base import ServerBindingCursor

        monkeypatch.setitem(connection.settings_dict["OPTIONS"], "server_side_binding", True)
        monkeypatch.setitem(vars(connection.features), "uses_server_side_binding", True)
        monkeypatch.setattr(connection.connection, "cursor_factory", ServerBindingCursor)


def test_share_is_merged_and_revoked(w):
    grant(w.alice, "view", on=w.a1)
    grant(w.alice, "share", on=w.a1)
    assert allowed(w.alice, "share", Doc) == {w.a1}
    assert revoke(w.alice, "share", on=w.a1) == 1
    assert (allowed(w.alice, "share", Doc), allowed(w.alice, "view", Doc)) == (set(), {w.a1})


def test_a_restriction_on_share_is_lifted(w):
    for action in ("view", "share"):
        restrict("viewer", action, on=Doc, where={"pages": 1})
    assert unrestrict("viewer", "share", on=Doc) == 1
    assert Restriction.objects.get().actions == ["view"]


def test_rest_filters_by_share_and_by_a_large_key(w, root, serve):
    serve(path("", include("accesscontrol.rest.urls")))
    large = factories.DocFactory(pk=2**40, project=w.pA)
    grant(w.alice, "share", on=large)
    grant(w.alice, "view", on=w.a2)
    client = APIClient()
    client.force_authenticate(root)
    for query in ("action=share", f"row={large.pk}"):
        assert [each["row"] for each in client.get(f"/grants/?model=app.doc&{query}").data["results"]] == [str(2**40)]


@pytest.mark.parametrize("limit", [0, 200])
def test_large_keys_are_given_and_taken(w, configure, limit):
    configure(INLINE_LIMIT=limit)
    project = factories.ProjectFactory(pk=2**41, org=w.A)
    large = factories.DocFactory(pk=2**40, project=project)
    grant(w.alice, "view", on=[large, w.a1])
    assign(w.bob, "viewer", on=project)
    assert (allowed(w.alice, "view", Doc), allowed(w.bob, "view", Doc)) == ({large, w.a1}, {large})
    assert revoke(w.alice, "view", on=large) == unassign(w.bob, "viewer", on=project) == 1
    assert not access(w.alice).can("view", large)


def test_a_high_custom_bit_is_dropped(w, policy):
    policy(Doc, actions={"publish": 32, "archive": 2**40})
    default_roles.after_migrate(connection.alias)
    grant(w.alice, ["view", "archive"], on=w.a1)
    policy(Doc, actions={"publish": 32})
    call_command("access_action", "app.doc", "archive", "--drop", stdout=StringIO())
    assert given().get().mask == 4
