"""Each test fails when the undocumented API behind one function of `internals.connections` changes."""

from unittest.mock import Mock

import pytest
from django.db import connection, transaction
from django.db.backends.utils import CursorDebugWrapper, CursorWrapper

from accesscontrol import internals


@pytest.mark.django_db(transaction=True)
def test_transaction_marks_change_at_a_rollback_and_at_the_end():
    with transaction.atomic():
        first = internals.transaction_marks(connection)
        assert internals.transaction_marks(connection)[0] is first[0]
        with transaction.atomic():
            transaction.set_rollback(True)
        second = internals.transaction_marks(connection)
    last = internals.transaction_marks(connection)
    assert first[0] is not second[0] is not last[0]
    assert first[1] is second[1] is not last[1]


def test_wrap_cursor_methods_reaches_djangos_methods_and_the_drivers_once():
    plain, debug = type("Plain", (CursorWrapper,), {}), type("Debug", (CursorDebugWrapper,), {"own": lambda self: 1})
    database = Mock(make_cursor=lambda raw: plain(raw, database), make_debug_cursor=lambda raw: debug(raw, database))
    for _ in range(2):
        internals.wrap_cursor_methods(database, ["own", "other"], lambda name, call, db: (name, call(), db))
    raw = Mock(["other"], other=lambda: 2)
    assert database.make_debug_cursor(raw).own() == ("own", 1, database)
    assert database.make_cursor(raw).other() == ("other", 2, database)
    assert not hasattr(database.make_cursor(raw), "own")


def test_allow_deep_recursion_lifts_the_limit(db):
    internals.allow_deep_recursion(connection)
    with connection.cursor() as cursor:
        cursor.execute(
            "WITH RECURSIVE c(n) AS (SELECT 1 UNION SELECT n + 1 FROM c WHERE n < 1500) SELECT MAX(n) FROM c"
        )
        assert cursor.fetchone() == (1500,)
