"""Rows that go by `DB_CASCADE` are checked and cleaned up like those that go by `CASCADE`."""

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext

from accesscontrol import AccessDenied, access, grant
from accesscontrol.models import Grant
from tests.app.models import Bottle, Carton, Crate


def new_bottle():
    return Bottle.objects.create(carton=Carton.objects.create(crate=Crate.objects.create()))


def test_a_cascade_to_a_row_that_may_not_be_deleted_is_refused(w, policy):
    policy(Crate)
    policy(Bottle)
    bottle = new_bottle()
    grant(w.alice, "delete", on=Crate)
    with pytest.raises(AccessDenied):
        access(w.alice).delete(bottle.carton.crate)
    grant(w.alice, "delete", on=bottle)
    access(w.alice).delete(bottle.carton.crate)
    assert not Bottle.objects.exists()


def test_the_grants_go_with_the_rows(w, policy):
    policy(Bottle)
    gone, kept = new_bottle(), new_bottle()
    grant(w.alice, "view", on=[gone, kept])
    gone.carton.crate.delete()
    assert [each.key for each in Grant.objects.filter(user=w.alice)] == [kept.pk]


def test_a_bulk_delete_has_no_query_for_each_row(w, policy):
    policy(Bottle)
    counts = []
    for size in (2, 2, 8):
        grant(w.alice, "view", on=[new_bottle() for _ in range(size)])
        with CaptureQueriesContext(connection) as queries:
            Crate.objects.all().delete()
        counts.append(len(queries))
        assert not Grant.objects.filter(user=w.alice).exists()
    assert counts[1] == counts[2]
