"""What a token's claims give: roles, values for rules, and the actor."""

import pytest

from accesscontrol import access, granted, me, where
from accesscontrol.models import Actor, Membership
from tests.app.models import Doc, Product
from tests.rest.support import names
from tests.tokens.support import bearing, mapping, token, user_of


@pytest.mark.parametrize(
    ("path", "value", "claims", "matches"),
    [
        ("age", "30", {"age": 30}, False),
        ("age", 30, {"age": 30}, True),
        ("flag", 1, {"flag": True}, False),
        ("roles", "boss", {"roles": ["x", "boss"]}, True),
        ("roles", "boss", {"roles": "bosses"}, False),
        ("roles", "boss", {"roles": {"boss": 1}}, False),
        ("roles", "boss", {}, False),
        ("realm_access.roles", "boss", {"realm_access": {"roles": ["boss"]}}, True),
        ("realm_access.roles", "boss", {"realm_access": "roles"}, False),
        ("resource_access.my.app.roles", "boss", {"resource_access": {"my.app": {"roles": ["boss"]}}}, True),
        ("https://example.test/roles", "boss", {"https://example.test/roles": ["boss"]}, True),
    ],
)
def test_a_claim_gives_its_role_for_the_request(w, path, value, claims, matches):
    mapping(w.north, path, value)
    assert bearing(token(**claims)).patch(f"/products/{w.north_product.pk}/", {}).status_code == (
        200 if matches else 403
    )
    assert not access(w.alice).can("change", w.north_product)


def test_a_claims_role_stays_in_the_realm_unless_the_mapping_says_everywhere(w):
    mapping(w.south, everywhere=True)
    stored = mapping(w.north)
    assert not access(user_of(token(roles="boss"))).filter("view", Doc)
    stored.everywhere = True
    stored.save()
    assert access(user_of(token(roles="boss"))).filter("view", Doc).count() == 3


def test_rules_can_read_claims(w, policy):
    policy(Product, require={"view": where(name=me.claims["only"])}, rules={"view": granted()})
    assert names(bearing(token(only="advert")).get("/products/")) == ["advert"]
    assert names(bearing(token()).get("/products/")) == []


@pytest.mark.parametrize(
    ("claims", "actors"),
    [
        ({"azp": "web"}, ["customer"]),
        ({"client_id": "web"}, ["customer"]),
        ({"appid": "web"}, ["customer"]),
        ({"cid": "web"}, ["customer"]),
        ({"azp": "other", "cid": "web"}, []),
        ({"azp": "web "}, []),
        ({"azp": "other", "client_id": "web"}, []),
        ({"azp": "WEB"}, []),
        ({"azp": "desk"}, []),
        ({"azp": ["web"]}, []),
        ({}, []),
    ],
)
def test_the_actor_is_the_tokens_client_in_its_own_realm(w, claims, actors):
    Actor.objects.create(slug="customer", realm=w.north, client_id="web")
    Actor.objects.create(slug="staff", realm=w.south, client_id="desk")
    Membership.objects.filter(realm=w.north).update(actor=Actor.objects.create(slug="staff", realm=w.north))
    body = bearing(token(**claims)).get("/me/").json()
    assert (body["actors"], body["realm"], body["realms"]) == (actors, "north", ["north"])


@pytest.mark.parametrize("value", ["\0", "\ud800", {"a": 1}, [["x"]], 10**30, float("nan")], ids=ascii)
def test_a_claim_that_no_column_could_hold_matches_no_row(policy, value):
    policy(Product, require={"view": where(name=me.claims["only"]) | where(pk=me.claims["only"])})
    assert names(bearing(token(only=value)).get("/products/")) == []
