"""What is stored about one principal may be more than one expression or one statement of a database takes."""

import sqlite3
from decimal import Decimal
from itertools import pairwise

import pytest
from django.contrib.auth.models import Group, User
from django.db import connection, connections
from django.db.models import F
from django.test.utils import CaptureQueriesContext

from accesscontrol import access, assign, grant, me, restrict, where, who
from accesscontrol.engine import who as who_module
from accesscontrol.engine.principal import BEARER, Bearer
from accesscontrol.engine.sql import database_limits
from accesscontrol.models import Restriction, Role
from tests.app.models import Doc, Profile, Specimen
from tests.factories import RealmFactory, RoleFactory
from tests.support import allowed


@pytest.fixture
def few_parameters(db, monkeypatch):
    """Builds of SQLite differ in their limit, and a low one is quicker to reach."""
    monkeypatch.setattr(database_limits, "MAX_PARAMETERS", 400)
    monkeypatch.setattr(database_limits, "MAX_OWN_PARAMETERS", 50)
    if connection.vendor != "sqlite":
        yield
        return
    before = connection.connection.setlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER, 999)
    yield
    connection.connection.setlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER, before)


def roles(count):
    Role.objects.bulk_create(Role(slug=f"many-{number}", name=f"Many {number}") for number in range(count))
    return list(Role.objects.filter(slug__startswith="many-").order_by("pk"))


def test_many_grants_with_many_alternatives(w):
    for number in range(55):
        grant(w.alice, "view", on=Doc, where=[{"name__endswith": f"{number}-{each}"} for each in range(20)])
    grant(w.alice, "view", on=Doc, where={"name__endswith": "a2"})
    alice = access(w.alice)
    assert list(alice.filter("view", Doc)) == [w.a2]
    assert [alice.can("view", w.a1), alice.can("view", w.a2), bool(alice.explain("view", w.a2))] == [False, True, True]
    assert list(who("view", w.a2)) == [w.alice]


@pytest.mark.skipif(connection.vendor != "postgresql", reason="Only PostgreSQL compiles.")
def test_a_large_condition_is_not_compiled_to_machine_code(w):
    def jit():
        assert list(access(w.alice).filter("view", Doc)) == [w.a1]
        with connection.cursor() as cursor:
            cursor.execute("SHOW jit")
            return cursor.fetchone()[0]

    connection.cursor().execute("SET LOCAL jit = on")
    grant(w.alice, "view", on=w.a1)
    assert jit() == "on"
    for number in range(16):
        grant(w.alice, "view", on=Doc, where=[{"name__endswith": f"{number}-{each}"} for each in range(20)])
    assert jit() == "off"


def test_many_restrictions(w):
    assign(w.alice, role := RoleFactory())
    grant(w.alice, "view", on=Doc)
    restrict(role, "view", on=Doc, where={"pages__lt": 5})
    first = Restriction.objects.get()
    Restriction.objects.bulk_create(
        Restriction(role=role, content_type=first.content_type, mask=first.mask, condition=[{"pages__lt": number}])
        for number in range(6, 1100)
    )
    Doc.objects.exclude(pk=w.a1.pk).update(pages=5)
    assert list(access(w.alice).filter("view", Doc)) == [w.a1]
    assert [access(w.alice).can("view", row) for row in Doc.objects.order_by("pk")] == [True, False, False]


def test_many_restrictions_across_a_relation_do_not_become_joins(w, policy):
    policy(Doc, condition_paths=["project__name"])
    assign(w.alice, role := RoleFactory())
    grant(w.alice, "view", on=Doc)
    for number in range(10):
        restrict(role, "view", on=Doc, where={"project__name__lt": f"project-A{number}"})
    assert allowed(w.alice, "view", Doc) == {w.a1, w.a2}
    assert " IS TRUE" in str(access(w.alice).filter("view", Doc).query)


def test_more_values_than_a_statement_takes_parameters(w, few_parameters):
    w.a1.name = "it's 100% \\ %s"
    w.a1.save()
    for number in range(3):
        grant(w.alice, "view", on=Doc, where={"name__in": [f"{number}-{each}" for each in range(400)]})
        grant(w.alice, "view", on=Doc, where={"owner__in": list(range(-400 * number - 400, -400 * number))})
    grant(w.alice, "view", on=Doc, where=[{"name": w.a1.name}, {"name__endswith": "b1"}])
    grant(w.alice, "view", on=Doc, where={"name__endswith": "%"})
    assert allowed(w.alice, "view", Doc) == {w.a1, w.b1}


def test_values_of_every_type_keep_their_meaning_when_they_are_written_out(w, policy, monkeypatch):
    monkeypatch.setattr(database_limits, "MAX_OWN_PARAMETERS", 0)
    values = {"ratio": 0.1, "price": Decimal("9.50"), "flag": True, "number": -1, "text": "'; --", "data": {"a": "%"}}
    row, _ = Specimen.objects.create(**values), Specimen.objects.create()
    policy(Specimen, rules={"view": where(**values, number__lt=F("other") % 2, ratio__gte=0.1, data__a__endswith="%")})
    assert allowed(w.alice, "view", Specimen) == {row}


def test_many_groups(w, configure, few_parameters):
    configure(INLINE_LIMIT=0)
    Group.objects.bulk_create(Group(name=str(number)) for number in range(1100))
    groups = list(Group.objects.all())
    User.groups.through.objects.bulk_create(User.groups.through(user=w.alice, group=group) for group in groups)
    grant(groups[-1], "view", on=[w.a1, w.b1])
    grant(groups[0], "view", on=w.a1)
    assert set(access(w.alice).filter("view", Doc)) == {w.a1, w.b1}
    assert [access(w.alice).can("view", row) for row in (w.a1, w.a2)] == [True, False]


def test_many_roles_from_claims(w):
    held = roles(600)
    grant(held[-1], "view", on=w.a1)
    setattr(w.alice, BEARER, Bearer(RealmFactory().pk, {}, roles=tuple((role.pk, True) for role in held)))
    assert allowed(w.alice, "view", Doc) == {w.a1}


def test_a_restriction_at_the_end_of_a_long_chain_of_roles_binds(w):
    chain, link = roles(1100), Role.includes.through
    with connection.cursor() as cursor:
        cursor.executemany(
            f"INSERT INTO {link._meta.db_table} (from_role_id, to_role_id) VALUES (%s, %s)",
            [(one.pk, other.pk) for one, other in pairwise(chain)],
        )
    assign(w.alice, chain[0])
    grant(w.alice, "view", on=Doc)
    restrict(chain[-1], "view", on=Doc, where={"name": "doc-a1"})
    vars(connections["default"]).pop("_accesscontrol_deep", None)
    if connection.vendor == "mysql" and connection.mysql_is_mariadb:
        connection.cursor().execute("SET SESSION max_recursive_iterations = DEFAULT")
    assert set(access(w.alice).filter("view", Doc)) == {w.a1}


def test_who_finds_more_users_than_a_statement_takes_parameters(w, few_parameters):
    User.objects.bulk_create(User(username=str(number), is_superuser=True) for number in range(1000))
    assert who("view", w.a1).count() == 1000


def test_who_follows_more_paths_from_me_than_can_be_joined(w, monkeypatch):
    monkeypatch.setattr(who_module, "MAX_JOINS", 1)
    Profile.objects.create(user=w.alice, level=1)
    grant(w.alice, "view", on=Doc, where={"pages": me.profile.user.profile.level})
    with CaptureQueriesContext(connection) as queries:
        assert list(who("view", w.a1)) == [w.alice]
    assert max(query["sql"].count("JOIN") for query in queries if "app_profile" in query["sql"]) == 1
