"""Which bearer tokens are accepted, how the others are refused, and the realm that a token is confined to."""

import base64
import hashlib
import hmac
import logging
import sys
import time

import pytest
from cryptography.hazmat.primitives.asymmetric import ec, ed25519
from django.contrib.auth.models import User
from django.core.exceptions import ValidationError
from django.views.debug import ExceptionReporter
from rest_framework.authentication import SessionAuthentication
from rest_framework.test import APIClient, APIRequestFactory

from accesscontrol import ConfigurationError, access, assign
from accesscontrol.models import Actor, Realm
from accesscontrol.rest import RealmTokenAuthentication
from accesscontrol.rest.api.me_actions_explain import MeView
from accesscontrol.tokens import members
from tests.app.models import Shop
from tests.rest.support import names, outcome
from tests.tokens.support import INVALID, bearing, jwk, mapping, pem, private_key, token, user_of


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
