"""`get_or_create()` where a unique column meets a hidden row."""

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
