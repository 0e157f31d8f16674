"""One user object, asked in two schemas or databases that have the same keys. Each answers for itself."""

import pickle
import sqlite3
from contextlib import closing, contextmanager
from types import SimpleNamespace

import pytest
from django.contrib.contenttypes.models import ContentType
from django.db import connection, connections, transaction
from django.db.backends.signals import connection_created

from accesscontrol import ConfigurationError, access, grant, granted, predicate, where
from accesscontrol.engine.freshness import tenant_schemas
from accesscontrol.engine.freshness.sql_effects import SCHEMA
from accesscontrol.engine.principal import BEARER, Bearer
from accesscontrol.models import Grant, Role
from tests.app.models import Doc, Project
from tests.factories import RealmFactory
from tests.support import allowed

COPIED = ("accesscontrol_", "auth_", "django_content_type", "app_doc", "app_project", "app_org")


def only(vendor):
    return pytest.mark.skipif(connection.vendor != vendor, reason=f"Needs {vendor}.")


def run(*statements):
    with connection.cursor() as cursor:
        for sql in statements:
            cursor.execute(sql)


def copy_tables(target, create):
    with connection.cursor() as cursor:
        for table in [name for name in connection.introspection.table_names() if name.startswith(COPIED)]:
            columns = [each.name for each in connection.introspection.get_table_description(cursor, table)]
            names = ", ".join(connection.ops.quote_name(name) for name in columns if name != "reach")
            cursor.execute(create.format(new=f"{target}.{table}", old=table))
            cursor.execute(f"INSERT INTO {target}.{table} ({names}) SELECT {names} FROM {table}")


@pytest.fixture(autouse=True)
def unswitched(monkeypatch):
    monkeypatch.setattr(tenant_schemas, "switched", False)
    yield
    vars(connections["default"]).pop("_accesscontrol_session", None)
    ContentType.objects.clear_cache()


@pytest.fixture
def elsewhere(w, settings, tmp_path):
    """`with elsewhere():` leads to a copy of the data: by the search path, by USE, or by a router on SQLite."""
    if connection.vendor == "postgresql":
        run("CREATE SCHEMA other")
        copy_tables("other", "CREATE TABLE {new} (LIKE {old} INCLUDING ALL)")
        run("SELECT setval(pg_get_serial_sequence('other.accesscontrol_grant', 'id'), 1000000)")
        run("SELECT setval(pg_get_serial_sequence('other.accesscontrol_auditevent', 'id'), 1000000)")
        enter, leave = (lambda: run("SET search_path = other, public")), (lambda: run("RESET search_path"))
        drop = lambda: run("DROP SCHEMA other CASCADE")  # noqa: E731
    elif connection.vendor == "mysql":
        name = connection.settings_dict["NAME"]
        run(f"CREATE DATABASE {name}_other")
        copy_tables(f"{name}_other", "CREATE TABLE {new} LIKE {old}")
        enter, leave = (lambda: run(f"USE {name}_other")), (lambda: run(f"USE {name}"))
        drop = lambda: run(f"DROP DATABASE {name}_other")  # noqa: E731
    else:
        with closing(sqlite3.connect(tmp_path / "other")) as copy:
            connection.connection.backup(copy)
        other = connections["other"] = connection.copy("other")
        other.settings_dict["NAME"] = str(tmp_path / "other")
        chosen = ["default"]
        route = lambda model, **hints: chosen[-1]  # noqa: E731
        settings.DATABASE_ROUTERS = [
            SimpleNamespace(db_for_read=route, db_for_write=route, allow_relation=lambda *rows, **hints: True)
        ]
        enter, leave = (lambda: chosen.append("other")), chosen.pop

        def drop():
            other.close()
            del connections["other"]
            tenant_schemas._first.pop("other", None)

    @contextmanager
    def switched():
        enter()
        try:
            yield
        finally:
            leave()

    yield switched
    drop()


copied = pytest.mark.django_db(transaction=True)


@copied
def test_holdings_plans_and_answers_stay_where_they_were_read(w, elsewhere, policy, rf, django_assert_num_queries):
    policy(Doc, rules={"view": granted(), "change": where(project__name="project-A")})
    request = rf.get("/")
    request.user = w.alice
    with elsewhere():
        grant(w.alice, "view", on=Doc.objects.get(pk=w.a2.pk))
        Project.objects.update(name="renamed")
    grant(w.alice, "view", on=w.a1)
    row = Doc.objects.get(pk=w.a1.pk)
    for kept in (access(w.alice), access(request)):
        assert [kept.can("view", w.a1), kept.can("view", w.a2), kept.can("change", row)] == [True, False, True]
        with elsewhere():
            assert [kept.can("view", w.a1), kept.can("view", w.a2), kept.can("change", row)] == [False, True, False]
            with django_assert_num_queries(0, connection=connections[Doc.objects.db]):
                assert not kept.can("view", w.a1)
            assert allowed(w.alice, "view", Doc) == {w.a2}
        assert allowed(w.alice, "view", Doc) == {w.a1}


@copied
def test_a_queryset_follows_the_access_of_the_place_where_it_is_evaluated(w, elsewhere, policy, configure):
    policy(Doc, rules={"delete": granted() & predicate(lambda principal, row: row.name != "doc-b1")})
    with elsewhere():
        grant(w.alice, ["view", "change", "delete"], on=list(Doc.objects.exclude(pk=w.a1.pk)))
    grant(w.alice, ["view", "delete"], on=w.a1)
    grant(w.alice, "change", on=Doc)
    for limit in (200, 0):
        configure(INLINE_LIMIT=limit)
        user = type(w.alice).objects.get(pk=w.alice.pk)
        some, every, judged = (access(user).filter(action, Doc) for action in ("view", "change", "delete"))
        with elsewhere():
            assert [set(rows.all()) for rows in (some, every, judged)] == [{w.a2, w.b1}, {w.a2, w.b1}, {w.a2}]
        assert [set(rows) for rows in (some, every, judged)] == [{w.a1}, {w.a1, w.a2, w.b1}, {w.a1}]
    assert "WHERE" not in str(every.query)
    assert len(access(user).filter("change", Doc.objects.all()[:2])) == 2
    restored = pickle.loads(pickle.dumps(some))
    assert list(restored.all()) == [w.a1]
    with elsewhere(), pytest.raises(ConfigurationError, match="another schema or database"):
        list(restored.all())


@copied
def test_content_types_and_a_token_stay_where_they_were_read(w, elsewhere):
    with elsewhere():
        Grant.objects.all().delete()
        for model, name in [("doc", "swap"), ("project", "doc"), ("swap", "project")]:
            ContentType.objects.filter(app_label="app", model=model).update(model=name)
        ContentType.objects.clear_cache()
        grant(w.alice, "view", on=Project)
        grant(Role.objects.get(slug="viewer"), "view", on=Doc)
    grant(w.alice, "view", on=Doc)
    setattr(w.bob, BEARER, Bearer(RealmFactory().pk, {}, roles=((Role.objects.get(slug="viewer").pk, True),)))
    assert [access(w.alice).can("view", Doc), access(w.bob).can("view", Doc)] == [True, True]
    with elsewhere():
        assert [access(w.alice).can("view", Doc), access(w.bob).can("view", Doc)] == [False, False]
        assert access(w.alice).can("view", Project)
    assert [access(w.alice).can("view", Project), access(w.bob).can("view", Doc)] == [False, True]


@only("sqlite")
@copied
def test_a_queryset_that_is_bound_to_its_database_keeps_that_databases_grants(w, elsewhere, configure):
    configure(INLINE_LIMIT=0)
    with elsewhere():
        grant(w.alice, "view", on=Doc.objects.get(pk=w.a2.pk))
    grant(w.alice, "view", on=w.a1)
    rows = access(w.alice).filter("view", Doc.objects.using("default"))
    with elsewhere():
        assert list(rows) == [w.a1]


@only("sqlite")
@copied
def test_an_alias_that_is_pointed_at_another_database_is_another_place(w, elsewhere, tmp_path, monkeypatch):
    grant(w.alice, "view", on=w.a1)
    assert access(w.alice).can("view", w.a1)
    with monkeypatch.context() as patch:
        connection.close()
        patch.setitem(connection.settings_dict, "NAME", str(tmp_path / "other"))
        row = Doc.objects.get(pk=w.a1.pk)
        found = access(w.alice).can("view", row)
        connection.close()
    assert (found, access(w.alice).can("view", w.a1)) == (False, True)


@only("postgresql")
@copied
def test_a_switch_ends_with_the_transaction_that_undoes_it(w, elsewhere):
    def can():
        return access(w.alice).can("view", w.a1)

    grant(w.alice, "view", on=w.a1)
    with transaction.atomic():
        run("SELECT set_config('search_path', 'other', true)")
        assert not can()
        with transaction.atomic():
            run("RESET search_path")
            assert can()
            transaction.set_rollback(True)
        assert not can()
    assert can()
    run("BEGIN", "SET search_path = other")
    assert not can()
    run("ROLLBACK")
    assert can()
    run("SET search_path = other")
    assert not can()
    connection.close()
    assert can()


@only("postgresql")
def test_a_role_is_a_place_of_its_own(w):
    grant(w.alice, "view", on=w.a1)
    role = f"{connection.settings_dict['NAME']}_reader"
    run("SET CONSTRAINTS ALL IMMEDIATE", "ALTER TABLE accesscontrol_grant ENABLE ROW LEVEL SECURITY")
    run(f"CREATE ROLE {role}", f"GRANT SELECT ON ALL TABLES IN SCHEMA public TO {role}")
    assert access(w.alice).can("view", w.a1)
    run(f"SET LOCAL ROLE {role}")
    found = access(w.alice).can("view", w.a1)
    run("RESET ROLE")
    assert (found, access(w.alice).can("view", w.a1)) == (False, True)


@only("postgresql")
@copied
def test_a_connection_from_a_pool_is_asked_where_it_is(w, elsewhere, monkeypatch):
    grant(w.alice, "view", on=w.a1)
    with elsewhere():
        del connection._accesscontrol_session
        with monkeypatch.context() as patch:
            patch.setitem(connection.settings_dict["OPTIONS"], "pool", True)
            connection_created.send(None, connection=connections["default"])
        assert tenant_schemas.current().schema == "other, public"


def test_a_backend_that_names_its_schema_is_believed_before_it_sends_anything(w, django_assert_num_queries):
    grant(w.alice, "view", on=w.a1)
    connection.schema_name = "one"
    try:
        connection_created.send(None, connection=connections["default"])
        assert access(w.alice).can("view", w.a1)
        tenant_schemas.note(connection, SCHEMA)
        with django_assert_num_queries(0):
            assert access(w.alice).can("view", w.a1)
        connection.schema_name = "two"
        with django_assert_num_queries(1):
            assert access(w.alice).can("view", w.a1)
    finally:
        del connection.schema_name
