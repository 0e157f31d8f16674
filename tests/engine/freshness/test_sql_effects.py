"""However SQL is spelled or sent, a write to holdings shows at the next question, and a read reloads nothing."""

from contextlib import nullcontext
from types import SimpleNamespace

import pytest
from django.db import DatabaseError, connection, connections, transaction
from django.test.utils import CaptureQueriesContext

from accesscontrol import access, grant
from accesscontrol.engine.freshness.sql_effects import DATA, ENDING, NOTHING, ROLE, SCHEMA, UNKNOWN, effects
from accesscontrol.models import Grant

DELETE = "DELETE FROM accesscontrol_grant WHERE user_id IS NOT NULL"
VENDORS = ("postgresql", "mysql", "sqlite")

EVERYWHERE = {
    NOTHING: [
        "", "/* a; DELETE */ SELECT 1", "-- it's\nSELECT a FROM t", "SELECT a FROM t; -- done",
        "(SELECT 1) UNION (SELECT 2)", f"SELECT '; {DELETE}'", "SELECT 'it''s; DROP'", 'SELECT "delete", "a;b" FROM t',
        "select f(a) from t for update", "WITH x AS (SELECT 1) SELECT * FROM x",
        "SELECT set_config('pghistory.context_id', %s, true); SELECT a FROM t", f"EXPLAIN {DELETE}",
        "EXPLAIN ANALYZE SELECT a FROM t", "BEGIN", "BEGIN IMMEDIATE", "START TRANSACTION READ ONLY", "SAVEPOINT a",
        "SET statement_timeout = 5", "SET SESSION sql_mode = ''", "SET @role = 1", "PRAGMA foreign_keys",
        "SELECT pg_advisory_lock(1)", "COPY accesscontrol_grant TO STDOUT", "COPY (SELECT f(1)) TO STDOUT", b"SELECT 1",
        f'SELECT SUM(a) FROM "t" WHERE a IN ({"1, " * 700}1)',
    ],
    DATA: [
        'UPDATE "app_doc" SET "a" = 1', "/* accesscontrol_grant */ update app_doc set a = 1", "COPY app_doc FROM STDIN",
        "UPDATE app_doc SET name = 'accesscontrol_grant'", "REPLACE app_doc VALUES (1)",
        "SELECT 1; DELETE FROM app_doc", "DELETE FROM accesscontrol_grant_notes", "DELETE FROM my_accesscontrol_grant",
    ],
    UNKNOWN: [
        DELETE, DELETE.upper(), DELETE.encode(), f"BEGIN; {DELETE}", f"/* {'x' * 3000} */ {DELETE} /* y */",
        f'UPDATE "app_doc" SET "a" = 1; {DELETE}', f"SELECT '--'; {DELETE}", f"SELECT 1 /* ' */; {DELETE} /* ' */",
        f"WITH gone AS ({DELETE} RETURNING id) SELECT 1 FROM gone", f"EXPLAIN (ANALYZE) {DELETE}", "EXPLAIN ANALYZE x",
        'DELETE FROM"main"."accesscontrol_grant"', "DELETE FROM 'accesscontrol_grant'",
        "UPDATE OR REPLACE 'accesscontrol_grant' SET mask = 2",
        'INSERT INTO "auth_user_groups" (a)', "UPDATE app_doc JOIN accesscontrol_grant ON 1 SET mask = 0",
        f"COPY ({DELETE} RETURNING id) TO STDOUT", "COPY accesscontrol_grant FROM STDIN", "TRUNCATE app_doc CASCADE",
        "CALL revoke()", "DO 'x'", "EXECUTE mine", "SELECT revoke(1)", "SELECT * FROM revoke(1)",
        'SELECT "a"."revoke"(1)', "SELECT 'unclosed", "SELECT /* unclosed", f"SET STATEMENT a = 1 FOR {DELETE}",
        f"BEGIN NOT ATOMIC {DELETE}", f"SELECT 1 /*! ; {DELETE} */", object(),
    ],
    UNKNOWN | ENDING: ["COMMIT", "ROLLBACK", f"BEGIN; {DELETE}; END"],
    DATA | ENDING: ["ROLLBACK TO SAVEPOINT a"],
    SCHEMA: [
        "SET search_path = a", "set local search_path to %s", 'SET "search_path" TO a', "SET SCHEMA 'a'", "USE a",
        f"""SELECT set_config('search_path', a, true) FROM "t" {"WHERE a " * 300}""",
        "RESET search_path", "SELECT pg_catalog.set_config('search_path', %s, false)",
    ],
    ROLE: ["SET ROLE a", "SET LOCAL ROLE a", "RESET ROLE", "SET SESSION AUTHORIZATION a"],
    SCHEMA | ROLE: ["RESET ALL", "DISCARD ALL", "SELECT set_config(%s, %s, false)"],
    UNKNOWN | SCHEMA | ROLE: ["/* /* nested */ */ SET search_path = 'a"],
}  # fmt: skip

DIALECTS = [
    ("postgresql", f"SELECT $a$; {DELETE} $$ $a$, E'\\'; DROP'", NOTHING),
    ("postgresql", f"SELECT '\\'; {DELETE}; SELECT '\\'", UNKNOWN),
    ("postgresql", f"SELECT 1 # 2; {DELETE}", UNKNOWN),
    ("postgresql", f"/* /* */ ' */ {DELETE} -- '", UNKNOWN),
    ("mysql", f"# it's\nSELECT '\\'; {DELETE}', \"\\\"; DROP\"", NOTHING),
    ("mysql", f"SELECT 1--1; {DELETE}", UNKNOWN),
    ("sqlite", "SELECT [a;delete] FROM t", NOTHING),
    ("sqlite", "DELETE FROM [accesscontrol_grant]", UNKNOWN),
    ("oracle", "select 1", UNKNOWN),
]


def only(*vendors):
    return pytest.mark.skipif(connection.vendor not in vendors, reason=f"Needs {' or '.join(vendors)}.")


@pytest.mark.parametrize("vendor", VENDORS)
def test_the_effects_of_a_statement_are_told_from_its_text(vendor):
    found = {sql: effects(sql, SimpleNamespace(vendor=vendor)) for group in EVERYWHERE.values() for sql in group}
    assert found == {sql: expected for expected, group in EVERYWHERE.items() for sql in group}


def test_quotes_and_comments_are_read_as_each_database_reads_them():
    assert [(vendor, sql, effects(sql, SimpleNamespace(vendor=vendor))) for vendor, sql, _ in DIALECTS] == DIALECTS


@pytest.fixture
def can(w):
    """Whether Alice may view a1. She may, and has asked."""
    grant(w.alice, "view", on=w.a1)

    def ask():
        return access(w.alice).can("view", w.a1)

    assert ask()
    return ask


def composed():
    from django.db.backends.postgresql.psycopg_any import sql

    return sql.SQL("DELETE FROM {} WHERE user_id IS NOT NULL").format(sql.Identifier("accesscontrol_grant"))


def run_all(cursor, sql):
    cursor.execute(sql)
    while cursor.nextset():
        pass


@pytest.mark.parametrize(
    "send",
    [
        lambda cursor: cursor.execute(f"/* {'x' * 400} */ {DELETE}"),
        lambda cursor: cursor.execute(f"DELETE {' ' * 400} FROM accesscontrol_grant WHERE user_id IS NOT NULL"),
        lambda cursor: cursor.executemany(f"{DELETE} AND mask > %s", [[0], [1]]),
        pytest.param(lambda cursor: run_all(cursor, f"SAVEPOINT a; {DELETE}"), marks=only("postgresql", "mysql")),
        pytest.param(lambda cursor: run_all(cursor, f"SELECT 1; {DELETE}"), marks=only("postgresql", "mysql")),
        pytest.param(lambda cursor: cursor.execute(DELETE.encode()), marks=only("postgresql", "mysql")),
        pytest.param(lambda cursor: cursor.execute(f"EXPLAIN ANALYZE {DELETE}"), marks=only("postgresql")),
        pytest.param(lambda cursor: cursor.execute(f"WITH x AS ({DELETE}) SELECT 1"), marks=only("postgresql")),
        pytest.param(lambda cursor: cursor.execute(composed()), marks=only("postgresql")),
    ],
)
def test_a_revoke_in_sql_shows_at_once(can, send):
    with connection.cursor() as cursor:
        send(cursor)
    assert not can()


@pytest.mark.django_db(transaction=True)
def test_a_revoke_in_a_script_shows_at_once(can):
    script = f"BEGIN; {DELETE}; COMMIT"
    with connection.cursor() as cursor:
        cursor.executescript(script) if hasattr(cursor, "executescript") else run_all(cursor, script)
    assert not can()


@only("postgresql")
@pytest.mark.parametrize("call", ["callproc", "select"])
def test_a_revoke_in_a_function_shows_at_once(can, call):
    with connection.cursor() as cursor:
        cursor.execute(f"CREATE FUNCTION revoke_all() RETURNS void LANGUAGE sql AS $${DELETE}$$")
        assert can()
        cursor.callproc("revoke_all") if call == "callproc" else cursor.execute("SELECT revoke_all()")
    assert not can()


@only("postgresql")
@pytest.mark.parametrize("debug", [False, True])
def test_a_grant_that_is_copied_in_shows_at_once(w, can, debug, monkeypatch, django_assert_num_queries):
    monkeypatch.setattr(connections["default"], "force_debug_cursor", debug)
    with connection.cursor() as cursor:
        with cursor.copy("COPY accesscontrol_grant TO STDOUT") as copy:
            data = b"".join(copy)
        with django_assert_num_queries(0):
            assert can()
        Grant.objects.all().delete()
        assert not can()
        with cursor.copy("COPY accesscontrol_grant FROM STDIN") as copy:
            copy.write(data)
    assert can()


@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize("atomic", [False, True])
def test_a_rollback_in_sql_shows_at_once(can, atomic):
    with transaction.atomic() if atomic else nullcontext(), connection.cursor() as cursor:
        for sql in [*([] if atomic else ["BEGIN"]), "SAVEPOINT a", DELETE]:
            cursor.execute(sql)
        assert not can()
        cursor.execute("ROLLBACK TO SAVEPOINT a")
        found = can()
        if not atomic:
            cursor.execute("ROLLBACK")
    assert found


@only("postgresql")
@pytest.mark.django_db(transaction=True)
def test_a_call_that_fails_after_its_write_counts(can):
    with pytest.raises(DatabaseError), connection.cursor() as cursor:
        cursor.execute(f"BEGIN; {DELETE}; COMMIT; SELECT 1 / 0")
    assert not can()


@pytest.mark.parametrize(
    "sql",
    [
        "/* controller='x' */ SELECT COUNT(*) FROM accesscontrol_grant",
        "-- why\nWITH x AS (SELECT 1 AS n) SELECT n FROM x",
        f"SELECT '; {DELETE}' /* ; */",
        "/* a write elsewhere */ UPDATE app_tag SET name = 'accesscontrol_grant'",
        pytest.param("SELECT set_config('pghistory.context_id', 'a', true); SELECT 1", marks=only("postgresql")),
    ],
)
def test_a_statement_that_leaves_holdings_alone_reloads_nothing(can, sql):
    with connection.cursor() as cursor:
        cursor.execute(sql)
    with CaptureQueriesContext(connection) as queries:
        assert can()
    assert not queries
