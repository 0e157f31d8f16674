"""PostgreSQL prepares the statement that loads holdings. A failure of that statement is an error everywhere."""

import pytest
from django.contrib.auth.models import User
from django.db import DatabaseError, connection, transaction
from django.test.utils import CaptureQueriesContext

from accesscontrol import access, grant
from accesscontrol.engine.holdings import prepared_statement

postgres = pytest.mark.skipif(connection.vendor != "postgresql", reason="Only PostgreSQL prepares.")


def first_check(w):
    """The verb of the holdings statement, for a user who may view a1."""
    user = User.objects.get(pk=w.alice.pk)
    with CaptureQueriesContext(connection) as queries:
        assert [access(user).can("view", row) for row in (w.a1, w.a2)] == [True, False]
    return queries[0]["sql"].split()[0]


@pytest.fixture
def session(w):
    """A database session that has prepared nothing."""

    def reset():
        prepared_statement._sessions.clear()
        with connection.cursor() as cursor:
            cursor.execute("DEALLOCATE ALL")

    grant(w.alice, "view", on=w.a1)
    first_check(w)
    reset()
    yield

    reset()


@postgres
def test_the_holdings_statement_is_prepared_from_its_second_use(w, session, configure):
    assert [first_check(w) for _ in range(3)] == ["WITH", "EXECUTE", "EXECUTE"]
    configure(PREPARE_STATEMENTS=False)
    assert first_check(w) == "WITH"


@postgres
def test_nothing_is_prepared_behind_a_pooler(w, session, monkeypatch):
    monkeypatch.setattr(type(connection.connection.info), "backend_pid", -1)
    assert {first_check(w) for _ in range(3)} == {"WITH"}


@postgres
@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize("atomic", [False, True])
def test_a_session_that_was_reset_is_not_relied_on_again(w, session, atomic):
    first_check(w), first_check(w)
    connection.cursor().execute("DEALLOCATE ALL")
    if atomic:
        with pytest.raises(DatabaseError), transaction.atomic():
            first_check(w)
    else:
        first_check(w)
    assert first_check(w) == "WITH"


def test_a_failing_holdings_query_is_an_error(w):
    def fail(execute, sql, *rest):
        raise DatabaseError("down")

    grant(w.alice, "view", on=w.a1)
    with connection.execute_wrapper(fail), pytest.raises(DatabaseError, match="down"):
        access(w.alice).can("view", w.a1)
