"""Each test fails when the undocumented API behind one function of `internals.expressions` changes."""

import pytest
from django.db import connection
from django.db.models import F, IntegerField, Value

from accesscontrol import internals
from tests.app.models import Doc


def test_a_column_is_not_shadowed_by_an_annotation(w):
    rows = Doc.objects.values("name").annotate(pages=Value(5))
    assert set(rows.annotate(real=internals.Column("pages")).values_list("pages", "real")) == {(5, 1)}


def test_a_written_column_compiles_to_its_text_and_a_lone_one_has_no_table(db):
    field = Doc._meta.get_field("pages")
    column = internals.RawSQLColumn("x", field, field).relabeled_clone({"": "other"})
    assert (column.target, internals.compile_expression(column, connection)) == (field, ("x", []))
    with pytest.raises(internals.TableNeededError):
        _ = internals.TablelessColumn("x", field, field).alias


def test_resolve_value_asks_for_each_column():
    resolved = internals.resolve_value([F("pages") + 1, 2], lambda name: Value(len(name)))
    assert (resolved[0].lhs, resolved[1]) == (Value(5), 2)


def test_a_built_lookup_compiles_without_a_table(db):
    def compiled(lookup, value):
        left = Value(3, IntegerField())
        return internals.compile_expression(internals.build_lookup(left, [lookup], value), connection)

    sql, params = compiled("gt", "2")
    assert (sql, list(params)) == ("%s > %s", [3, 2])
    assert [compiled("in", [])[0], compiled("lt", 2**70)[0]] == ["1 = 0", "1 = 1"]


def test_evaluate_expression_needs_no_row(db):
    assert internals.evaluate_expression(Value(2) + Value(3), "default") == 5
