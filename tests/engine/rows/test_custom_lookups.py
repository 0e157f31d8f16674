"""Lookups from outside `django.db` get the column and the value that `filter()` would give them."""

from collections import namedtuple

import pytest
from django.db import connection
from django.db.models import F, Func, IntegerField, Lookup, Q, Transform
from django.db.models.expressions import Col
from django.test.utils import register_lookup

from accesscontrol import access, me, where
from tests.app.models import Doc, Specimen, Tag
from tests.support import allowed

Bounds = namedtuple("Bounds", "low high")

postgres = pytest.mark.skipif(connection.vendor != "postgresql", reason="Needs PostgreSQL.")


class AboveDefault(Lookup):
    """Reads the model's field."""

    lookup_name = "above_default"

    def as_sql(self, compiler, connection):
        assert isinstance(self.lhs, Col)
        assert self.lhs.target is self.lhs.field
        sql, params = self.process_lhs(compiler, connection)
        return f"{sql} > %s", [*params, self.lhs.target.default + self.rhs]


class Within(Lookup):
    """Takes a value whose type matters."""

    lookup_name = "within"
    prepare_rhs = False

    def as_sql(self, compiler, connection):
        match self.rhs:
            case Bounds(low, high) | range(start=low, stop=high):
                pass
            case tuple((low, length)):
                high = low + length
        sql, params = self.process_lhs(compiler, connection)
        return f"{sql} BETWEEN %s AND %s", [*params, getattr(low, "pk", low), high]


class SameAsKey(Lookup):
    """Reads another column of the table."""

    lookup_name = "same_as_key"

    def as_sql(self, compiler, connection):
        sql, params = self.process_lhs(compiler, connection)
        return f"{sql} = {self.lhs.alias}.id + %s", [*params, self.rhs]


class LessDefault(Transform):
    lookup_name = "less_default"

    @property
    def output_field(self):
        return self.lhs.target

    def as_sql(self, compiler, connection):
        sql, params = compiler.compile(self.lhs)
        return f"({sql} - {self.lhs.target.default:d})", params


@pytest.fixture
def agrees(w, policy):
    """The rows that a condition allows, once it is known that checks, lists and Django agree on them."""
    Doc.objects.filter(pk=w.a2.pk).update(pages=5)

    def compare(condition, plain=None):
        policy(Doc, rules={"view": where(condition), "change": ~where(condition)})
        found = allowed(w.alice, "view", Doc)
        assert found == set(Doc.objects.filter(plain or condition))
        assert allowed(w.alice, "change", Doc) == {w.a1, w.a2, w.b1} - found
        return found

    with register_lookup(IntegerField, AboveDefault, Within, SameAsKey, LessDefault):
        yield compare


def test_a_lookup_or_a_transform_may_read_its_field(w, agrees):
    assert agrees(Q(pages__above_default=2)) == {w.a2}
    w.a1.pages = 4
    assert access(w.alice).can("view", w.a1)
    assert agrees(Q(pages__less_default=4)) == agrees(Q(pages=F("pages__less_default") * 5 - 15)) == {w.a2}


def test_a_lookup_that_needs_the_table_reads_the_stored_row(w, agrees):
    assert agrees(Q(pages__same_as_key=5 - w.a2.pk)) == {w.a2}


@pytest.mark.parametrize("value", [Bounds(2, 5), range(2, 5), (2, 3)])
def test_a_value_keeps_its_type(w, agrees, value):
    assert agrees(Q(pages__within=value)) == {w.a2}


def test_a_value_with_me_in_it_keeps_its_type(w, agrees):
    w.alice.level, w.alice.bounds = 3, Bounds(2, 5)
    assert agrees(Q(pages__within=(me.level, 2)), Q(pages=5)) == {w.a2}
    assert agrees(Q(pages__within=Bounds(2, me.level)), Q(pages=3)) == set()
    assert agrees(Q(pages__within=me.bounds), Q(pages=5)) == {w.a2}


@postgres
def test_a_function_or_an_operator_gets_the_columns_own_type(w, agrees):
    from django.contrib.postgres import fields  # noqa: F401 - registers contained_by
    from django.db.backends.postgresql.psycopg_any import NumericRange

    assert agrees(Q(pages__contained_by=NumericRange(2, 9))) == {w.a2}
    assert agrees(Q(name__endswith=Func("name", "pages", function="left", output_field=Doc.name.field))) == set()


def test_a_number_that_its_column_cannot_hold_is_still_judged(w, policy):
    policy(Specimen, rules={"view": where(number__gt=F("other"))})
    assert [access(w.alice).can("view", Specimen(number=n, other=1)) for n in (2**40, -(2**40))] == [True, False]


@pytest.mark.skipif(connection.vendor != "mysql", reason="Needs MySQL.")
@pytest.mark.django_db(transaction=True)
def test_a_full_text_search_reads_the_stored_row(w, policy):
    class Search(Lookup):
        lookup_name = "against"

        def as_sql(self, compiler, connection):
            return f"MATCH ({self.process_lhs(compiler, connection)[0]}) AGAINST (%s IN BOOLEAN MODE)", [self.rhs]

    tags = [Tag.objects.create(name=name) for name in ("green apple", "pear")]
    with register_lookup(Tag.name.field, Search), connection.cursor() as cursor:
        cursor.execute("CREATE FULLTEXT INDEX words ON app_tag (name)")
        try:
            policy(Tag, rules={"view": where(name__against="apple")})
            assert allowed(w.alice, "view", Tag) == {tags[0]}
        finally:
            cursor.execute("DROP INDEX words ON app_tag")
