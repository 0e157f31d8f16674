import base64
import hashlib
import hmac
import logging
import sys
import threading
import time

import pytest
from cryptography.hazmat.primitives.asymmetric import ec, ed25519
from django.contrib.auth.models import User
from django.core.exceptions import ValidationError
from django.db import IntegrityError, connections
from django.views.debug import ExceptionReporter
from rest_framework.authentication import SessionAuthentication
from rest_framework.test import APIClient, APIRequestFactory

from accesscontrol import ConfigurationError, access, assign, granted, me, where
from accesscontrol.models import Actor, ClaimMapping, Membership, Realm, Role
from accesscontrol.rest import RealmTokenAuthentication
from accesscontrol.rest.api.me_actions_explain import MeView
from accesscontrol.tokens import members
from tests.app.models import Doc, Product, Shop
from tests.rest.support import names, outcome
from tests.tokens.support import INVALID, bearing, jwk, pem, private_key, token, user_of

NOBODY = (403, "AUTHENTICATED_ENTITY_NOT_FOUND")


def mapping(realm, claim="roles", value="boss", role="editor", **more):
    return ClaimMapping.objects.create(realm=realm, claim=claim, value=value, role=Role.objects.get(slug=role), **more)


@pytest.mark.parametrize("superuser", [False, True])
def test_a_token_reaches_no_row_of_another_realm(w, superuser):
    User.objects.update(is_superuser=superuser)
    assign(w.alice, "editor")
    mapping(w.north, everywhere=True)
    mapping(w.south)
    client = bearing(token(roles=["boss"], realm_id=w.south.pk))
    assert names(client.get("/shops/")) == ["shop-north"]
    assert names(client.get("/products/")) == ["product-north", "advert"]
    assert client.get(f"/products/{w.south_product.pk}/").status_code == 404
    assert client.patch(f"/products/{w.advert.pk}/", {"name": "x"}).status_code == 403
    assert client.post("/products/", {"name": "x", "shop": w.south_shop.pk}).status_code == 400
    assert client.post("/products/", {"name": "x", "shop": w.north_shop.pk}).status_code == 201
    assert names(bearing(token("south")).get("/shops/")) == ["shop-south"]


def test_the_user_stays_confined_however_they_are_asked_about(w):
    user = user_of(token())
    assert [user.has_perm("app.view_shop", shop) for shop in (w.north_shop, w.south_shop)] == [True, False]
    assert not access(user, realm=w.south).filter("view", Shop)


def unsigned(header, secret=b""):
    body = base64.urlsafe_b64encode(header).rstrip(b"=") + b"." + token().split(".")[1].encode()
    signature = hmac.new(secret, body, hashlib.sha256).digest() if secret else b""
    return (body + b"." + base64.urlsafe_b64encode(signature).rstrip(b"=")).decode()


BAD = {
    "expired": lambda: token(exp=int(time.time()) - 120),
    "not yet valid": lambda: token(nbf=int(time.time()) + 600),
    "unsigned": lambda: unsigned(b'{"alg":"none"}'),
    "public key as a secret": lambda: unsigned(b'{"alg":"HS256"}', pem(private_key("north")).encode()),
    "algorithm is a list": lambda: unsigned(b'{"alg":["RS256"]}'),
    "another realm's key": lambda: token(key=private_key("south")),
    "another type of key": lambda: token(key=ed25519.Ed25519PrivateKey.generate(), algorithm="EdDSA"),
    "its own key in the header": lambda: token(key=private_key("south"), headers={"jwk": jwk("south")}),
    "wrong audience": lambda: token(aud="other"),
    "wrong issuer": lambda: token(iss="https://north.test"),
    "issuer in capitals": lambda: token(iss="https://NORTH.test/"),
    "issuer with a space": lambda: token(iss="https://north.test/ "),
    **{f"no {name}": lambda name=name: token(**{name: None}) for name in ("iss", "aud", "exp", "sub")},
    **{
        f"odd {name} {value!r}": lambda name=name, value=value: token(**{name: value})
        for name in ("iss", "aud", "exp", "sub")
        for value in ("", "\0", "\ud800", {"a": 1}, [[]])
    },
    **{f"endless {name}": lambda name=name: token(**{name: float("inf")}) for name in ("exp", "nbf", "iat")},
    "too many audiences": lambda: token(aud=["api", *map(str, range(60))]),
    "too large": lambda: token(padding="x" * 17_000),
    "empty": lambda: "",
    "garbled": lambda: token()[:-20] + "é !",
    "three dots": lambda: "a.b.c",
    "deeply nested": lambda: unsigned(b"[" * 5000),
}


@pytest.mark.parametrize("kind", BAD)
def test_a_bad_token_gets_401_with_a_challenge(kind):
    response = bearing(BAD[kind]()).get("/products/")
    assert outcome(response) == INVALID
    assert response["WWW-Authenticate"] == 'Bearer realm="api", error="invalid_token"'


def test_no_token_gets_a_challenge_without_an_error():
    response = APIClient().get("/shops/")
    assert (outcome(response), response["WWW-Authenticate"]) == ((401, "AUTHENTICATION_REQUIRED"), 'Bearer realm="api"')


def test_the_token_is_read_from_the_authorization_header_alone():
    for scheme in ("bearer ", "BEARER   "):
        assert APIClient().get("/shops/", HTTP_AUTHORIZATION=scheme + token()).status_code == 200
    for response in (
        APIClient().get("/shops/", {"access_token": token()}),
        APIClient().post("/shops/", {"access_token": token()}, format="multipart"),
        APIClient().get("/shops/", HTTP_AUTHORIZATION=f"DPoP {token()}"),
    ):
        assert outcome(response) == (401, "AUTHENTICATION_REQUIRED")


def test_nobody_at_me_gets_401_whatever_the_authenticators():
    view = MeView.as_view(authentication_classes=[SessionAuthentication])
    response = view(APIRequestFactory().get("/"))
    assert (response.status_code, response.data["code"]) == INVALID
    assert view(APIRequestFactory().options("/")).status_code == 200


def test_options_is_answered_whatever_the_token():
    assert bearing("garbled").options("/shops/").status_code == 200


def test_clocks_may_differ_a_little_and_tokens_may_last_long():
    assert bearing(token(exp=int(time.time()) - 5)).get("/shops/").status_code == 200
    assert bearing(token(exp=10**30)).get("/shops/").status_code == 200


@pytest.mark.parametrize(
    ("key", "algorithm"),
    [
        (ec.generate_private_key(ec.SECP256R1()), "ES256"),
        (ed25519.Ed25519PrivateKey.generate(), "EdDSA"),
        (private_key("new"), "PS512"),
    ],
)
def test_a_realm_may_list_several_keys_of_any_asymmetric_kind(key, algorithm):
    Realm.objects.filter(slug="north").update(public_key=pem(private_key("north")) + pem(key))
    assert [bearing(text).get("/shops/").status_code for text in (token(), token(key=key, algorithm=algorithm))] == [
        200,
        200,
    ]


def test_a_realm_without_a_usable_key_accepts_nothing():
    Realm.objects.update(public_key="")
    assert outcome(bearing(token()).get("/shops/")) == INVALID
    Realm.objects.update(public_key="-----BEGIN PUBLIC KEY-----\nnot one")
    assert outcome(bearing(token()).get("/shops/")) == (503, "PROVIDER_UNAVAILABLE")


def test_realms_of_one_issuer_are_told_apart_by_audience():
    Realm.objects.filter(slug="south").update(
        issuer="https://north.test/", audience="south", public_key=pem(private_key("north"))
    )
    assert names(bearing(token(aud=["south", "account"])).get("/shops/")) == ["shop-south"]
    assert outcome(bearing(token(aud=["south", "api"])).get("/shops/")) == INVALID


@pytest.mark.parametrize("subject", ["alice", "ALICE-SUB", "alice-sub ", "alice@example.test"])
def test_users_are_found_by_their_subject_alone(subject):
    User.objects.update(email="alice@example.test")
    assert (
        outcome(bearing(token(sub=subject, preferred_username="alice", email="alice@example.test")).get("/shops/"))
        == NOBODY
    )


def test_an_inactive_user_is_nobody():
    User.objects.update(is_active=False)
    assert outcome(bearing(token()).get("/shops/")) == NOBODY


def test_a_realm_may_create_users_on_first_sight(w):
    Realm.objects.filter(slug="north").update(create_users=True)
    first, again = (user_of(token(sub="new", preferred_username="alice", email="a@example.test")) for _ in range(2))
    assert first == again != w.alice
    assert (first.has_usable_password(), first.email, first.is_staff) == (False, "", False)
    assert list(first.access_realms.all()) == [w.north]
    assert outcome(bearing(token("south", sub="new")).get("/shops/")) == NOBODY


def named_after_claims(realm, claims):
    return User.objects.create(username=f"{realm.slug}/{claims['sub']}")


def test_the_application_may_make_the_users(configure):
    Realm.objects.update(create_users=True)
    configure(CREATE_USER=f"{__name__}.named_after_claims")
    assert user_of(token(sub="new")).username == "north/new"


def named_alice(realm, claims):
    return User.objects.create(username="alice")


def test_a_user_that_the_database_refuses_is_reported(configure, caplog):
    Realm.objects.update(create_users=True)
    configure(CREATE_USER=f"{__name__}.named_alice")
    response = bearing(token(sub="new")).get("/shops/")
    assert outcome(response) == (403, "USER_NOT_CREATED")
    assert "username" not in response.text
    (record,) = [record for record in caplog.records if record.name == "accesscontrol"]
    assert (record.levelname, record.exc_info[0]) == ("ERROR", IntegrityError)
    assert "CREATE_USER" in record.getMessage() and "north" in record.getMessage()
    assert not Membership.objects.filter(subject="new")


@pytest.mark.django_db(transaction=True)
def test_two_first_requests_at_once_create_one_user(monkeypatch):
    Realm.objects.update(create_users=True)
    both_looked, found, look = threading.Barrier(2), [], members._member

    def slow(*args):
        user = look(*args)
        if user is None:
            both_looked.wait(10)
        return user

    def request():
        try:
            found.append(user_of(token(sub="new")).pk)
        finally:
            connections.close_all()

    monkeypatch.setattr(members, "_member", slow)
    threads = [threading.Thread(target=request) for _ in range(2)]
    for step in ("start", "join"):
        for thread in threads:
            getattr(thread, step)()
    assert found == [Membership.objects.get(subject="new").user_id] * 2
    assert User.objects.count() == 4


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


def test_a_thousand_realms_cost_two_queries(w, django_assert_num_queries):
    Realm.objects.bulk_create(Realm(slug=f"r{n}", issuer=f"https://r{n}.test/", audience="api") for n in range(1000))
    for value in ("boss", "other"):
        mapping(w.north, value=value)
    Actor.objects.create(slug="customer", realm=w.north, client_id="web")
    with django_assert_num_queries(2):
        assert user_of(token(roles=["boss"], azp="web")) == w.alice


def test_the_log_names_the_step_and_never_the_token(caplog):
    texts = [token(exp=1), token(sub="nobody"), token(aud="x\nforged"), "garbled-token", token()]
    with caplog.at_level(logging.DEBUG, "accesscontrol"):
        for text in texts:
            bearing(text).post("/shops/", {})
    messages = [record.getMessage() for record in caplog.records if record.name == "accesscontrol"]
    assert [message.split()[0] for message in messages] == ["Authentication"] * 4 + ["Policy"]
    assert not [part for text in texts for part in text.split(".") if part in caplog.text]


def test_the_report_of_a_crash_does_not_hold_the_token(monkeypatch):
    monkeypatch.setattr(members, "_member", None)
    with pytest.raises(TypeError) as error:
        user_of(token(exp=2**32))
    frames = ExceptionReporter(None, error.type, error.value, error.tb).get_traceback_frames()
    assert token(exp=2**32) not in str([frame["vars"] for frame in frames if "/tests/" not in frame["filename"]])


@pytest.mark.parametrize("value", ["\0", "\ud800", {"a": 1}, [["x"]], 10**30, float("nan")], ids=ascii)
def test_a_claim_that_no_column_could_hold_matches_no_row(policy, value):
    policy(Product, require={"view": where(name=me.claims["only"]) | where(pk=me.claims["only"])})
    assert names(bearing(token(only=value)).get("/products/")) == []


def test_without_the_extra_the_error_names_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "jwt", None)
    monkeypatch.delitem(sys.modules, "accesscontrol.tokens.verification", raising=False)
    with pytest.raises(ConfigurationError, match=r"\[tokens\]"):
        RealmTokenAuthentication()


@pytest.mark.parametrize(
    ("values", "field"),
    [
        ({"jwks_url": "http://keys.test/"}, "jwks_url"),
        ({"jwks_url": "file:///keys"}, "jwks_url"),
        ({"jwks_url": "http://localhost@keys.test/"}, "jwks_url"),
        ({"jwks_url": "https://["}, "jwks_url"),
        ({"public_key": "secret"}, "public_key"),
        ({"public_key": "-----BEGIN PRIVATE KEY-----"}, "public_key"),
        ({"jwks_url": "https://keys.test/", "audience": ""}, "audience"),
        ({"jwks_url": "https://keys.test/", "issuer": ""}, "issuer"),
        ({"jwks_url": "https://keys.test/", "public_key": pem(private_key("north"))}, "jwks_url"),
        ({}, "jwks_url"),
    ],
)
def test_a_realms_trust_settings_are_validated(values, field):
    with pytest.raises(ValidationError) as error:
        Realm(**{"slug": "new", "issuer": "https://new.test/", "audience": "api"} | values).full_clean()
    assert list(error.value.message_dict) == [field]
    Realm(slug="new").full_clean()
    Realm(slug="new", issuer="i", audience="a", jwks_url="http://[::1]:8080/keys").full_clean()
