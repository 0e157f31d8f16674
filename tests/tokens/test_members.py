"""Finding the user that a token names, or creating one."""

import threading

import pytest
from django.contrib.auth.models import User
from django.db import IntegrityError, connections

from accesscontrol.models import Membership, Realm
from accesscontrol.tokens import members
from tests.rest.support import outcome
from tests.tokens.support import bearing, token, user_of

NOBODY = (403, "AUTHENTICATED_ENTITY_NOT_FOUND")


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


def test_a_realm_may_create_users_at_their_first_request(w):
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
