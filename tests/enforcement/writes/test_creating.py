"""Creating a row where the principal cannot view it, or the row that is in its way."""

import pytest
from django.contrib.auth.models import Group
from django.db import IntegrityError

from accesscontrol import AccessDenied, enforced, grant


def test_a_hidden_row_in_the_way_is_a_refusal(w, policy):
    policy(Group)
    Group.objects.create(name="covert")
    grant(w.alice, "add", on=Group)
    with enforced(w.alice):
        with pytest.raises(AccessDenied):
            Group.objects.get_or_create(name="covert")
        with pytest.raises(IntegrityError):
            Group.objects.get_or_create(pk=10**6, defaults={"name": "covert"})
        assert Group.objects.get_or_create(name="new")[1]


def test_only_a_row_that_was_just_created_is_refreshed_without_view(w, policy):
    policy(Group)
    other = Group.objects.create(name="covert")
    grant(w.alice, "add", on=Group)
    with enforced(w.alice):
        Group.objects.create(name="new").refresh_from_db()
        with pytest.raises(Group.DoesNotExist):
            other.refresh_from_db()
