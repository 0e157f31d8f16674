from datetime import timedelta

import pytest
from django.contrib.auth.models import User

from accesscontrol import (
    AccessDenied,
    enforced,
)
from tests.app.models import Binder, Guild, Seat, Squad

Link = Squad.users.through
DAY = timedelta(days=1)


def state():
    return [list(model.objects.order_by("pk").values()) for model in (Seat, Squad, Link, Binder, Guild, User)]


def refused(user, write, block=enforced):
    before = state()
    with block(user), pytest.raises(AccessDenied, match="cannot give") as raised:
        write()
    assert state() == before
    assert not any(name in str(raised.value) for name in ("binder-", "squad-", "acme"))


def allowed(user, write, block=enforced):
    before = state()
    with block(user):
        write()
    assert state() != before


def edited(row, **values):
    row = type(row)._base_manager.get(pk=row.pk)
    vars(row).update(values)
    return row


def seats(t):
    return Seat.objects.filter(user=t.ann.pk)
