"""Past INLINE_LIMIT, the holdings keep a sample of row keys. Which rows are in it decides what is asked later."""

import pytest
from django.contrib.auth.models import AnonymousUser, User
from django.db import connection
from django.test.utils import CaptureQueriesContext

from accesscontrol import EVERYONE, access, assign, grant, granted
from accesscontrol.models import Assignment, Grant
from tests.app.models import Doc

pytestmark = pytest.mark.skipif(connection.vendor != "postgresql", reason="It steers PostgreSQL's planner.")


def store_against_the_index(model, *columns):
    """An update puts a row at the end of the table, as reusing the room that a vacuum has freed can."""
    for key in model.objects.filter(key_int__isnull=False).order_by(*columns).reverse().values_list("pk", flat=True):
        model.objects.filter(pk=key).update(batch=1)


def costs(question):
    """How many queries it takes when the planner reads the indexes, and when it reads the tables."""
    found = []
    for by_index in (True, False):
        with connection.cursor() as cursor:
            for scan, on in [("index", by_index), ("indexonly", by_index), ("seq", not by_index), ("bitmap", False)]:
                cursor.execute(f"SET LOCAL enable_{scan}scan = {on}")
        with CaptureQueriesContext(connection) as queries:
            question()
        found.append(len(queries))
    return found


def test_the_planner_does_not_choose_which_grants_are_sampled(w, policy, configure):
    configure(INLINE_LIMIT=0, PREPARE_STATEMENTS=False)
    policy(Doc, public={"view": granted(), "change": granted()})
    grant(EVERYONE, "view", on=w.a1)
    grant(EVERYONE, "change", on=w.a2)
    store_against_the_index(Grant, "key_int")
    by_index, by_table = costs(lambda: list(access(AnonymousUser()).filter("view", Doc)))
    assert by_index == by_table


def test_the_planner_does_not_choose_which_assignments_are_sampled(w, configure):
    configure(INLINE_LIMIT=0, PREPARE_STATEMENTS=False)
    assign(w.alice, "editor", on=w.pA)
    assign(w.alice, "viewer", on=w.pB)
    store_against_the_index(Assignment, "role")
    by_index, by_table = costs(lambda: list(access(User.objects.get(pk=w.alice.pk)).filter("change", Doc)))
    assert by_index == by_table
