"""Whom `access()` asks about: the user, their request and their realm."""

import pytest
from django.contrib.auth.models import AnonymousUser
from django.test import RequestFactory

from accesscontrol import ConfigurationError, Principal, access, grant
from accesscontrol.models import Realm


@pytest.mark.parametrize("realm", ["north", Realm(slug="unsaved")])
def test_a_realm_must_be_a_saved_one(w, realm):
    with pytest.raises(ConfigurationError, match="saved Realm"):
        access(w.alice, realm=realm)


def test_a_principal_stands_for_its_user(w):
    assert {Principal(w.alice), w.alice, Principal(w.bob)} == {w.alice, w.bob}
    assert [repr(Principal(user)) for user in (w.alice, AnonymousUser())] == [
        f"<Principal {w.alice.pk}>",
        "<Principal anonymous>",
    ]


def test_a_user_who_signs_in_during_a_request_keeps_what_that_request_loaded(w, django_assert_num_queries):
    grant(w.alice, "view", on=w.a1)
    request = RequestFactory().get("/")
    request.user = w.alice
    assert access(w.alice).can("view", w.a1)
    with django_assert_num_queries(0):
        assert access(request).can("view", w.a1)
