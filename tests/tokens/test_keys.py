from unittest.mock import Mock

import pytest

from accesscontrol.models import Realm
from accesscontrol.tokens import keys
from tests.rest.support import outcome
from tests.tokens.support import DOWN, INVALID, bearing, jwk, key_server, private_key, token


def call(name="north", **headers):
    return bearing(token(key=private_key(name), headers={"kid": name} | headers)).get("/shops/")


def test_keys_are_fetched_once(provider):
    assert [call().status_code for _ in range(3)] == [200] * 3
    assert bearing(token()).get("/shops/").status_code == 200
    assert provider.hits == 1


def test_a_new_key_is_picked_up_at_once_and_the_old_one_dropped(provider):
    call()
    provider.body = {"keys": [jwk("new")]}
    assert (call("new").status_code, call().status_code) == (200, 401)


def test_a_withdrawn_key_stops_serving_when_the_cache_is_old(provider, configure):
    call()
    provider.body = {"keys": [jwk("new")]}
    assert call().status_code == 200
    configure(JWKS_MAX_AGE=0)
    assert call().status_code == 401


@pytest.mark.parametrize(
    "left",
    [[], [jwk("north", use="enc")], [jwk("short")], [1, {}, {"kty": "RSA"}, {"kty": "oct", "k": "c2VjcmV0"}]],
    ids=["none", "for encryption", "too short", "no public keys"],
)
def test_the_last_key_can_be_withdrawn(provider, configure, caplog, left):
    assert call().status_code == 200
    provider.body = {"keys": left}
    configure(JWKS_MAX_AGE=0)
    assert outcome(call()) == INVALID
    assert "no usable signing key" in caplog.text
    provider.status = 500
    assert call().status_code != 200
    vars(provider).update(status=200, body={"keys": [jwk("north")]})
    configure(JWKS_RETRY_AFTER=0)
    assert call().status_code == 200


def test_an_empty_set_is_cached_like_any_other(provider):
    provider.body = {"keys": []}
    assert ({outcome(call()) for _ in range(5)}, provider.hits) == ({INVALID}, 2)


@pytest.mark.parametrize("body", [{}, [], {"keys": None}, {"keys": {}}, {"error": "busy"}, b""], ids=repr)
def test_an_answer_that_is_no_key_set_withdraws_nothing(provider, configure, body):
    call()
    provider.body = body
    configure(JWKS_MAX_AGE=0)
    assert (call().status_code, provider.hits) == (200, 2)


def test_keys_are_fetched_again_after_a_day_whatever_the_setting(provider, configure):
    configure(JWKS_MAX_AGE=7 * keys.MAX_STALENESS)
    call()
    keys.key_set(provider.url).fetched -= keys.MAX_STALENESS
    assert (call().status_code, provider.hits) == (200, 2)


def test_unknown_key_ids_cannot_force_a_fetch_each(provider):
    assert {call(kid=f"unknown-{number}").status_code for number in range(20)} == {401}
    assert provider.hits == 2


def test_a_token_cannot_say_where_its_key_is(provider):
    with key_server() as other:
        other.body = {"keys": [jwk("new")]}
        assert (call("new", jku=other.url, x5u=other.url).status_code, other.hits) == (401, 0)


def test_while_the_provider_is_down_cached_keys_serve_for_a_day(provider, configure):
    call()
    provider.status = 500
    configure(JWKS_MAX_AGE=0)
    assert [call().status_code, call("new", kid="north").status_code, outcome(call("new"))] == [200, 401, DOWN]
    assert provider.hits == 2
    keys.key_set(provider.url).fetched -= keys.MAX_STALENESS
    assert outcome(call()) == DOWN


def test_a_provider_that_comes_back_is_noticed(provider, configure):
    provider.status = 500
    response = call()
    assert (outcome(response), response["Retry-After"]) == (DOWN, "10")
    provider.status = 200
    assert (outcome(call()), provider.hits) == (DOWN, 1)
    configure(JWKS_RETRY_AFTER=0)
    assert call().status_code == 200


@pytest.mark.parametrize(
    "answer",
    [
        {"status": 302},
        {"delay": 0.5},
        {"body": b"<html>"},
        {"body": b"[" * 100_000},
        {"body": {"keys": [jwk("north")], "padding": "x" * keys.MAX_BYTES}},
        {"body": b'{"keys": []}' + b" " * keys.MAX_BYTES},
        {"body": {"keys": "none"}},
    ],
)
def test_an_unusable_answer_gives_503(provider, configure, answer):
    configure(JWKS_TIMEOUT=0.2)
    vars(provider).update(answer)
    assert (outcome(call()), provider.hits) == (DOWN, 1)


def test_a_keys_own_algorithm_binds_it(provider):
    provider.body = {"keys": [jwk("north", alg="PS256")]}
    assert [bearing(token(algorithm=name)).get("/shops/").status_code for name in ("PS256", "RS256")] == [200, 401]


def test_plain_http_to_another_machine_is_never_tried(trusted, monkeypatch):
    monkeypatch.setattr(keys, "build_opener", opener := Mock())
    Realm.objects.update(public_key="", jwks_url="http://keys.test/")
    assert (outcome(call()), opener.called) == (DOWN, False)


def test_an_entry_that_is_no_key_does_not_spoil_the_others(provider):
    provider.body = {"keys": [jwk("south", alg="none"), {"kty": "RSA", "n": "AA", "e": "AA"}, 7, jwk("north")]}
    assert bearing(token()).get("/shops/").status_code == 200
