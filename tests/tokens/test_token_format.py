"""What RFC 7515, 7519 and 8725 ask of a token. It holds under every supported version of PyJWT."""

import json
import string
import time

import pytest

from accesscontrol.models import Realm
from tests.rest.support import outcome
from tests.tokens.support import INVALID, bearing, payload, signed, status, token

HEADER = b'{"alg":"RS256"}'


def body(encoding="utf-8", **claims):
    """A claim that is None is sent as null."""
    return json.dumps(payload() | claims).encode(encoding)


def refused(text):
    return outcome(bearing(text).get("/shops/")) == INVALID


@pytest.mark.parametrize(
    "headers",
    [
        {"crit": ["policy"], "policy": 1},
        {"crit": []},
        {"crit": "policy"},
        {"crit": ["alg"]},
        {"crit": ["b64"], "b64": True},
        {"crit": ["b64"], "b64": False},
        {"b64": False},
        {"b64": 0},
        {"kid": 7},
        {"kid": ["north"]},
        {"alg": "rs256"},
        {"alg": None},
    ],
    ids=repr,
)
def test_a_header_that_cannot_be_honoured_is_refused(headers):
    assert refused(token(headers=headers))


def test_other_headers_are_ignored():
    assert status(token(headers={"policy": 1, "x5t": "abc", "nonce": "abc", "kid": "any", "b64": True})) == 200


def with_spare_bits(text):
    """The last character of a 256-byte signature has four bits that encode nothing."""
    alphabet = string.ascii_uppercase + string.ascii_lowercase + string.digits + "-_"
    return text[:-1] + alphabet[alphabet.index(text[-1]) + 1]


SPELLINGS = {
    "padding": lambda text: text + "==",
    "other characters": lambda text: text[:-8] + "!!!!" + text[-8:],
    "spaces": lambda text: text[:-8] + "    " + text[-8:],
    "spare bits": with_spare_bits,
    "five parts": lambda text: text + ".AAAA.AAAA",
    "two parts": lambda text: text.rpartition(".")[0],
}


@pytest.mark.parametrize("kind", SPELLINGS)
def test_a_token_has_one_spelling(kind):
    assert refused(SPELLINGS[kind](token()))


def test_header_and_claims_are_json_objects_in_utf_8():
    assert status(signed(HEADER, body())) == 200
    assert refused(signed(HEADER, body("utf-16")))
    assert refused(signed(HEADER.decode().encode("utf-16"), body()))
    assert refused(signed(b"[]", body()))
    assert refused(signed(HEADER, b"[]"))
    assert refused(signed(b'{"alg":"RS256","cty":"JWT"}', token().encode()))


def test_of_a_repeated_name_the_last_counts():
    assert status(signed(HEADER, b'{"aud":"other",' + body()[1:])) == 200
    assert refused(signed(HEADER, body()[:-1] + b',"aud":"other"}'))
    assert refused(signed(b'{"alg":"RS256","alg":"none"}', body()))


@pytest.mark.parametrize("name", ["exp", "nbf", "iat"])
def test_a_time_is_a_finite_number(name):
    good = int(time.time()) + (600 if name == "exp" else -600)
    assert [status(token(**{name: value})) for value in (good, good + 0.5)] == [200, 200]
    for value in (str(good), True, False, None, [good], float("nan"), float("inf"), float("-inf")):
        assert refused(signed(HEADER, body(**{name: value}))), value


def test_a_time_may_be_too_large_for_a_float():
    assert [status(token(**{name: 10**400})) for name in ("exp", "nbf", "iat")] == [200, 401, 401]


@pytest.mark.parametrize(
    "audience", [[], ["api", 7], ["api", None], [["api"]], {"api": 1}, "API", "api ", "ap", "a api"]
)
def test_the_audience_is_text_or_a_list_of_texts_and_is_compared_exactly(audience):
    assert refused(token(aud=audience))


def test_the_other_audiences_of_a_token_do_not_matter():
    Realm.objects.filter(slug="south").update(issuer="https://north.test/", audience="south")
    assert status(token(aud=["", "x" * 300, "south ", "api", "api"])) == 200


@pytest.mark.parametrize("issuer", ["https://north.test/ ", "https://north.test/x", "north", ["https://north.test/"]])
def test_the_issuer_is_compared_exactly(issuer):
    assert refused(token(iss=issuer))


def test_a_stored_issuer_with_a_trailing_space_is_another_issuer():
    Realm.objects.filter(slug="north").update(issuer="https://north.test/ ")
    assert refused(token())


@pytest.mark.parametrize("claims", [{"sub": 7}, {"sub": "x" * 256}, {"jti": 7}])
def test_the_subject_and_the_tokens_id_are_text(claims):
    assert refused(token(**claims))
