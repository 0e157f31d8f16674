"""Which keys may verify a token, by RFC 7517, 7518 and 8037, whether they are fetched or stored."""

import sys
from datetime import UTC, datetime
from unittest.mock import Mock

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, rsa, x25519
from django.contrib.auth.models import User
from django.core.exceptions import ValidationError
from jwt.algorithms import ECAlgorithm, OKPAlgorithm, RSAAlgorithm

from accesscontrol import InvalidInput, access
from accesscontrol.models import Realm
from accesscontrol.models.validators.public_keys import algorithms_for
from accesscontrol.tokens import keys
from tests.tokens.support import encoded, jwk, pem, private_key, status, token

P256, P384, P521, K256 = (
    ec.generate_private_key(curve()) for curve in (ec.SECP256R1, ec.SECP384R1, ec.SECP521R1, ec.SECP256K1)
)
ED25519, ED448 = ed25519.Ed25519PrivateKey.generate(), ed448.Ed448PrivateKey.generate()


def entry(key, **more):
    """The JWK of a public or a private key on a curve."""
    return (ECAlgorithm if hasattr(key, "curve") else OKPAlgorithm).to_jwk(key, as_dict=True) | more


def certificate(key):
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "north")])
    day = datetime(2020, 1, 1, tzinfo=UTC)
    made = x509.CertificateBuilder(name, name, key.public_key(), 1, day, day).sign(key, hashes.SHA256())
    return made.public_bytes(serialization.Encoding.PEM).decode()


def store(text):
    keys.pem_keys.cache_clear()
    Realm.objects.filter(slug="north").update(public_key=text)


@pytest.mark.parametrize("algorithm", ["RS256", "PS256"])
def test_a_short_rsa_key_in_a_set_verifies_nothing(provider, algorithm):
    provider.body = {"keys": [jwk("short"), jwk("north")]}
    assert [status(token(key=private_key(name), algorithm=algorithm)) for name in ("short", "north")] == [401, 200]


@pytest.mark.parametrize("form", [pem, certificate])
def test_a_short_rsa_key_on_a_realm_verifies_nothing(form, caplog):
    store(form(private_key("short")))
    assert status(token(key=private_key("short"))) == 401
    assert "2048" in caplog.text
    store(form(private_key("short")) + form(private_key("north")))
    assert [status(token(key=private_key(name))) for name in ("short", "north")] == [401, 200]


@pytest.mark.parametrize(
    "members",
    [
        *({"use": value} for value in ("enc", "SIG", "", ["sig"])),
        *({"key_ops": value} for value in (["encrypt"], ["sign"], [], "verify", {"verify": 1})),
        {"use": "sig", "key_ops": ["wrapKey"]},
        {"use": "enc", "key_ops": ["verify"]},
        *({"alg": value} for value in ("RSA-OAEP", "ES256", "HS256", "", ["RS256"])),
        *({"kid": value} for value in (7, ["north"], False)),
        *({"kty": value} for value in ("EC", "rsa", None, ["RSA"])),
        *({name: "AQAB"} for name in ("p", "q", "dp", "dq", "qi", "oth")),
        *({"e": value} for value in ("AQ", "", 65537)),
        {"n": encoded(b"\xff" * 4096)},
    ],
    ids=lambda members: repr(members)[:40],
)
def test_a_key_that_is_not_fit_to_verify_is_ignored(provider, members):
    provider.body = {"keys": [jwk("north", **members), jwk("new")]}
    assert [status(token(key=private_key(name))) for name in ("north", "new")] == [401, 200]


@pytest.mark.parametrize(
    "members",
    [
        {"use": "sig", "key_ops": ["verify"], "alg": "RS256"},
        {"key_ops": ["sign", "verify"]},
        {"x5t": "abc", "issuer": "unknown members are ignored"},
        dict.fromkeys(["kid", "use", "key_ops", "alg", "d", "p"]),
    ],
    ids=repr,
)
def test_a_key_that_is_meant_to_verify_does(provider, members):
    provider.body = {"keys": [jwk("north", **members)]}
    assert status(token(headers={"kid": "north"})) == 200


def test_a_key_whose_private_part_is_published_is_ignored(provider):
    whole = RSAAlgorithm.to_jwk(private_key("north"), as_dict=True) | {"key_ops": ["verify"]}
    provider.body = {"keys": [whole, entry(P256), entry(ED25519)]}
    for key, algorithm in [(private_key("north"), "RS256"), (P256, "ES256"), (ED25519, "EdDSA")]:
        assert status(token(key=key, algorithm=algorithm)) == 401


def test_every_key_with_the_tokens_id_is_tried_and_no_other(provider):
    provider.body = {"keys": [entry(P256.public_key(), kid="a"), jwk("new", kid="a"), jwk("north", kid="a")]}
    assert [status(token(headers={"kid": kid})) for kid in ("a", "A", "")] == [200, 401, 401]


@pytest.mark.parametrize(
    ("key", "algorithm"), [(P256, "ES256"), (P384, "ES384"), (P521, "ES512"), (ED25519, "EdDSA"), (ED448, "EdDSA")]
)
def test_a_curve_has_one_algorithm(provider, key, algorithm):
    provider.body = {"keys": [entry(key.public_key())]}
    tried = ["ES256", "ES384", "ES512"] if hasattr(key, "curve") else ["EdDSA"]
    assert [name for name in tried if status(token(key=key, algorithm=name)) == 200] == [algorithm]


def test_a_key_on_the_wrong_curve_or_on_none_is_ignored(provider):
    point = entry(P256.public_key())
    provider.body = {
        "keys": [
            entry(K256.public_key(), alg="ES256"),
            entry(P384.public_key(), alg="ES256"),
            point | {"crv": "P-384"},
            point | {"y": point["x"]},
            entry(ED25519.public_key(), crv="X25519"),
        ]
    }
    for key, algorithm in [(K256, "ES256"), (P384, "ES256"), (P384, "ES384"), (P256, "ES256"), (ED25519, "EdDSA")]:
        assert status(token(key=key, algorithm=algorithm)) == 401


UNSAFE = {
    "short": (lambda: pem(private_key("short")), "2040 bits.*2048"),
    "short, in a certificate": (lambda: certificate(private_key("short")), "2048"),
    "short, after others": (lambda: f"{pem(P256)}-----BEGIN PUBLIC KEY-----\n{pem(private_key('short'))}", "2048"),
    "another curve": (lambda: pem(K256), "P-256"),
    "not for signing": (lambda: pem(x25519.X25519PrivateKey.generate()), "Ed25519"),
}


@pytest.mark.parametrize("kind", UNSAFE)
def test_saving_an_unfit_key_says_what_is_wrong_with_it(w, kind):
    text, message = UNSAFE[kind]
    realm = Realm.objects.get(slug="north")
    realm.public_key = text()
    with pytest.raises(ValidationError, match=f"public_key.*{message}"):
        realm.full_clean()
    with pytest.raises(InvalidInput, match=message):
        access(User.objects.create(username="root", is_superuser=True)).save(realm)


def test_an_rsa_key_with_the_exponent_one_is_unfit():
    """A stand-in, since only older versions of `cryptography` load such a key."""
    public = Mock(rsa.RSAPublicKey, key_size=2048, public_numbers=lambda: Mock(e=1))
    with pytest.raises(ValidationError, match="exponent"):
        algorithms_for(public)


def test_validation_reads_every_key():
    realm = Realm.objects.get(slug="north")
    realm.public_key += certificate(P256) + pem(ED448)
    realm.full_clean()
    realm.public_key += "-----BEGIN PUBLIC KEY-----\ncut short"
    with pytest.raises(ValidationError, match="PEM"):
        realm.full_clean()


def test_a_realm_can_be_validated_without_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "cryptography", None)
    monkeypatch.delitem(sys.modules, "accesscontrol.models.validators.public_keys", raising=False)
    Realm.objects.get(slug="north").full_clean()
