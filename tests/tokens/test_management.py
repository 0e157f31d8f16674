"""Our own models, as the bearer of one realm's token reaches them."""

import pytest
from django.contrib.auth.models import User
from rest_framework.test import APIClient

from accesscontrol import assign, grant
from accesscontrol.models import Actor, Assignment, ClaimMapping, Grant, Membership, Realm, Role
from accesscontrol.rest import RealmTokenAuthentication
from accesscontrol.rest.api import viewsets
from tests.rest.support import serializer, stored, viewset
from tests.tokens.support import bearing, token

TOKENS = {"authentication_classes": [RealmTokenAuthentication]}


@pytest.fixture(autouse=True)
def routes(trusted, serve):
    def ours(view):
        return type(view.__name__, (view,), TOKENS)

    trust = ["id", "slug", "name", "issuer", "audience", "jwks_url", "public_key", "create_users"]
    serve(
        grants=ours(viewsets.GrantViewSet),
        assignments=ours(viewsets.AssignmentViewSet),
        restrictions=ours(viewsets.RestrictionViewSet),
        roles=ours(viewsets.RoleViewSet),
        realms=viewset(Realm, serializer(Realm, trust, {"validators": []}), **TOKENS),
        actors=viewset(Actor, serializer(Actor, meta={"validators": []}), **TOKENS),
        mappings=viewset(ClaimMapping, **TOKENS),
        memberships=viewset(Membership, **TOKENS),
    )


@pytest.fixture(params=["manager", "superuser"])
def mighty(request, w):
    """Alice's token of the north. Without it, she could manage every realm."""
    assign(w.alice, "permission-manager")
    User.objects.filter(pk=w.alice.pk).update(is_superuser=request.param == "superuser")
    return bearing(token())


@pytest.fixture
def manager(w):
    assign(w.alice, "permission-manager")
    client = APIClient()
    client.force_authenticate(w.alice)
    return client


@pytest.fixture
def admin():
    client = APIClient()
    client.force_authenticate(User.objects.create(username="admin", is_superuser=True))
    return client


def send(client, method, url, **body):
    return getattr(client, method)(url, body, format="json").status_code


def test_a_token_neither_sees_nor_ends_another_realms_records(w, mighty):
    grant(w.bob, "view", on=w.south_product)
    assign(w.bob, "editor", on=w.south)
    theirs = {
        "grants": Grant.objects.get(user=w.bob),
        "assignments": Assignment.objects.get(user=w.bob),
        "realms": w.south,
        "actors": Actor.objects.create(slug="staff", realm=w.south),
        "mappings": ClaimMapping.objects.create(realm=w.south, claim="a", value="b", role=Role.objects.first()),
        "memberships": Membership.objects.get(realm=w.south),
    }
    for route, row in theirs.items():
        assert {send(mighty, method, f"/{route}/{row.pk}/") for method in ("get", "patch", "delete")} == {404}, route


def test_a_token_gives_nothing_beyond_its_realm(w, mighty):
    bob = {"user": w.bob.pk}
    for route, body in [
        ("grants", bob | {"model": "app.product", "actions": ["view"]}),
        ("grants", bob | {"model": "app.product", "row": w.south_product.pk, "actions": ["view"]}),
        ("grants", bob | {"permission": "accesscontrol.escalate"}),
        ("grants", {"role": "editor", "model": "app.product", "actions": ["delete"]}),
        ("assignments", bob | {"role": "editor"}),
        ("assignments", bob | {"role": "editor", "model": "accesscontrol.realm", "row": w.south.pk}),
        ("restrictions", {"role": "editor", "model": "app.product", "actions": ["view"], "where": {"name": "x"}}),
        ("roles", {"slug": "new"}),
        ("realms", {"slug": "new"}),
        ("actors", {"slug": "new", "realm": w.south.pk}),
        ("actors", {"slug": "new", "realm": None, "public": True}),
    ]:
        assert send(mighty, "post", f"/{route}/", **body) in (400, 403), (route, body)
    inside = bob | {"role": "editor", "model": "accesscontrol.realm", "row": w.north.pk}
    assert send(mighty, "post", "/assignments/", **inside) == 201


def test_a_token_leaves_the_public_actors_alone(w, mighty):
    url = f"/actors/{Actor.objects.create(slug='guest', public=True).pk}/"
    assert {send(mighty, "patch", url, slug="staff"), send(mighty, "delete", url)} <= {403, 404}
    own = f"/actors/{Actor.objects.create(slug='staff', realm=w.north).pk}/"
    assert send(mighty, "patch", own, realm=None, public=True) == 403


@pytest.mark.parametrize(
    "change",
    [
        {"issuer": "https://other.test/"},
        {"audience": "other"},
        {"public_key": "-----BEGIN PUBLIC KEY-----"},
        {"public_key": "", "jwks_url": "https://other.test/"},
        {"create_users": True},
    ],
)
def test_only_superusers_edit_trust_settings(w, manager, admin, change):
    url = f"/realms/{w.north.pk}/"
    assert [send(manager, "patch", url, name="North"), send(manager, "patch", url, **change)] == [200, 403]
    assert send(manager, "post", "/realms/", slug="new", **change) == 403
    assert send(admin, "patch", url, **change) == 200


def test_only_superusers_edit_actors(w, manager, admin):
    url = f"/actors/{Actor.objects.create(slug='staff', realm=w.north).pk}/"
    for client, expected in [(manager, [403, 403, 403]), (admin, [201, 200, 204])]:
        created = send(client, "post", "/actors/", slug="new", realm=w.north.pk)
        assert [created, send(client, "patch", url, client_id="web"), send(client, "delete", url)] == expected


def test_only_superusers_edit_mappings_that_hold_everywhere(w, manager, admin):
    role = Role.objects.get(slug="editor")
    body = {"realm": w.north.pk, "claim": "roles", "value": "boss", "role": role.pk}
    assert send(manager, "post", "/mappings/", **body, everywhere=True) == 403
    assert send(manager, "post", "/mappings/", **body) == 201
    url = f"/mappings/{ClaimMapping.objects.get().pk}/"
    assert [send(client, "patch", url, everywhere=True) for client in (manager, admin)] == [403, 200]
    assert [send(manager, "patch", url, everywhere=False), send(manager, "delete", url)] == [403, 403]


def test_settings_that_cannot_work_are_bad_input(w, admin):
    Actor.objects.create(slug="guest", public=True)
    for body in [{"slug": "guest", "realm": w.north.pk}, {"slug": "x", "realm": w.north.pk, "public": True}]:
        assert send(admin, "post", "/actors/", **body) == 400
    assert send(admin, "post", "/actors/", slug="x", realm=None) == 400
    for change in [{"public_key": "-----BEGIN PRIVATE KEY-----"}, {"public_key": "", "jwks_url": "file:///keys"}]:
        assert send(admin, "patch", f"/realms/{w.north.pk}/", **change) == 400
    assert stored(w.north).public_key.startswith("-----BEGIN PUBLIC KEY")
