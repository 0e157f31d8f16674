"""Each test fails when the undocumented API behind one function of `internals.compiler` changes."""

import pytest
from django.db import connection
from django.db.models import Count, F, FilteredRelation, Q, Window
from django.db.models.constants import OnConflict
from django.db.models.functions import Abs, RowNumber
from django.db.models.lookups import Exact
from django.db.models.sql import DeleteQuery, InsertQuery, UpdateQuery
from django.db.models.sql.compiler import SQLCompiler

from accesscontrol.internals import compiler as compiling
from tests.app.models import Doc, Memo, Project, Tag

pytestmark = pytest.mark.django_db
docs = Doc.objects.all()


def compiler_of(rows):
    compiler = rows.query.clone().get_compiler("default")
    compiler.pre_sql_setup()
    return compiler


def test_query_table_describes_the_first_table_and_each_join():
    compiler = compiler_of(docs.values("project__name", "owner__username", "notes__name"))
    assert compiling.query_table(compiler, "app_doc") == ("app_doc", (Doc,), None, None, (), False)
    key = Doc.project.field
    joined = ("app_project", (Project,), "app_doc", key, ((key, Project._meta.pk),), True)
    assert compiling.query_table(compiler, "app_project") == joined
    backwards = compiling.query_table(compiler, "app_note")
    assert (backwards.relation, backwards.fields) == (Doc.notes.rel, ((Doc._meta.pk, Doc.notes.field),))
    assert compiling.query_table(compiler, "app_tag") is None


def test_an_inner_join_assumes_a_match_only_where_it_follows_a_key():
    def assumes(rows, alias):
        return compiling.query_table(compiler_of(rows), alias).assumes_match

    assert assumes(docs.filter(owner=1).select_related("owner"), "auth_user")
    assert not assumes(docs.select_related("owner"), "auth_user")
    assert not assumes(docs.filter(notes__name="x"), "app_note")


def test_repeats_columns_is_true_with_grouping_or_distinct():
    queries = (docs, docs.annotate(n=Count("tags")), docs.distinct())
    assert [compiling.repeats_columns(compiler_of(rows)) for rows in queries] == [False, True, True]


def test_a_multi_table_parent_is_joined_by_its_parent_link():
    assert compiling.query_table(compiler_of(Memo.objects.all()), "app_doc").relation.remote_field.parent_link


def test_unjoined_aliases_follow_a_subquery_that_drops_its_first_table():
    assert compiling.unjoined_aliases(compiler_of(docs.select_related("project"))) == ["app_doc"]
    inner = docs.exclude(tags=1).query.where.children[0].children[0].lhs.query
    compiler = inner.get_compiler("default")
    (alias,) = compiling.unjoined_aliases(compiler)
    assert compiling.query_table(compiler, alias).name == "app_doc_tags"


def test_column_sql_is_what_django_writes_under_any_alias():
    for query in (docs.query.clone(), docs.values("pk").query.resolve_expression(Tag.objects.all().query)):
        compiler, field = query.get_compiler("default"), Doc.pages.field
        alias = query.get_initial_alias()
        assert compiling.column_sql(compiler, alias, field) == compiler.compile(field.get_col(alias))[0]


@pytest.mark.parametrize("rows", [docs, docs.filter(Q(name="doc-a1") | Q(name="doc-a2"))])
def test_a_condition_added_while_from_is_written_reaches_the_statement_and_not_the_query(w, monkeypatch, rows):
    def from_clause(compiler):
        compiling.add_where(compiler, "name = %s", ["doc-a2"])
        return original(compiler)

    original, rows, before = SQLCompiler.get_from_clause, rows.all(), rows.count()
    with monkeypatch.context() as patch:
        patch.setattr(SQLCompiler, "get_from_clause", from_clause)
        assert list(rows) == [w.a2]
    assert rows.all().count() == before


def test_a_changed_join_is_outer_and_has_the_condition():
    compiler = compiler_of(docs.values("project__name"))
    join = compiler.query.alias_map["app_project"]
    sql, params = compiler.compile(compiling.changed_join(join, compiling.WrittenSQL("7 = %s", [7]), outer=True))
    assert sql.startswith("LEFT OUTER JOIN") and "AND (7 = %s)" in sql and list(params) == [7]
    assert compiling.join_condition(join) is None and compiler.compile(join)[0].startswith("INNER JOIN")


def test_join_condition_compiles_to_the_filtered_relation():
    compiler = compiler_of(docs.annotate(r=FilteredRelation("notes", condition=Q(notes__name="x"))).values("r__name"))
    assert list(compiler.compile(compiling.join_condition(compiler.query.alias_map["r"]))[1]) == ["x"]


@pytest.mark.parametrize(
    ("condition", "tests"),
    [(Q(pages=1), 1), (Q(pages=1) | Q(id=F("pages")), 2), (Q(Exact(Abs("pages"), 1)), 1), (Q(pages__isnull=True), 0)],
)
def test_with_null_tests_finds_the_columns_on_either_side(condition, tests):
    compiler = compiler_of(docs.exclude(condition))
    (negated,) = compiler.where.children
    changed = compiling.with_null_tests(negated, lambda alias, field: (alias, field.name) == ("app_doc", "pages"))
    assert changed.negated and compiler.compile(changed)[0].count("IS NOT NULL") == tests
    assert "IS NOT NULL" not in compiler.compile(negated)[0]


def test_instance_columns_are_those_of_the_row_and_its_selected_relations():
    def names(rows):
        compiler = compiler_of(rows)
        found = list(compiling.instance_columns(compiler, compiler.select, compiler.klass_info))
        assert all(compiler.select[at][0] is column for at, column in found)
        return {f"{column.alias}.{column.target.name}" for _, column in found}

    rows = docs.select_related("project").only("name", "project__name").annotate(n=F("pages"))
    assert names(rows) == {"app_doc.id", "app_doc.name", "app_doc.project", "app_project.id", "app_project.name"}
    assert names(docs.values("name")) == set()


def test_takes_more_columns_is_false_for_a_union_or_a_filtered_window():
    numbered = docs.annotate(n=Window(RowNumber()))
    found = [
        compiling.takes_more_columns(compiler_of(rows)) for rows in (numbered, numbered.filter(n=1), docs.union(docs))
    ]
    assert found == [True, False, False]


def test_plain_filters_keeps_only_comparisons_of_plain_columns_with_values(w):
    def kept(rows):
        return set(compiling.plain_filters(compiler_of(rows), "app_doc", docs, lambda field: field.name != "secret"))

    assert kept(docs.filter(project=w.pA, secret="x", pages=F("id"), project__name="x")) == {w.a1, w.a2}
    assert kept(docs.filter(Q(name="x") | Q(name="y"))) == kept(docs.exclude(project=w.pA)) == {w.a1, w.a2, w.b1}


def test_is_write_knows_the_three_statements():
    queries = (InsertQuery(Doc), UpdateQuery(Doc), DeleteQuery(Doc), docs.query)
    assert [compiling.is_write(query.get_compiler("default")) for query in queries] == [True, True, True, False]


def test_recompiled_writes_the_same_statement():
    compiler = docs.select_related("project").filter(pages=1).query.get_compiler(connection=connection)
    again = compiling.recompiled(compiler)
    assert again.query is not compiler.query and again.as_sql() == compiler.as_sql()


@pytest.mark.parametrize("on_conflict", [None, *OnConflict])
def test_inserted_rows_tells_an_upsert(on_conflict):
    query, rows = InsertQuery(Tag, on_conflict=on_conflict), [Tag()]
    query.insert_values([Tag.name.field], rows)
    assert compiling.inserted_rows(query.get_compiler("default")) == (rows, on_conflict is OnConflict.UPDATE)


def test_updated_values_evaluates_expressions_for_each_row(w):
    query = docs.filter(pk=w.a1.pk).query.chain(UpdateQuery)
    query.add_update_values({"pages": F("pages") + 1, "name": "x", "project": w.pB})
    assert compiling.updated_values(query.get_compiler("default")) == {
        w.a1.pk: {"pages": 2, "name": "x", "project": w.pB}
    }
    assert compiling.updated_values(compiler_of(docs)) == {}


def test_a_column_and_a_join_name_their_alias():
    compiler = compiler_of(docs.values("project__name"))
    assert compiling.column_source(compiler.select[0][0]) == ("app_project", Project.name.field)
    assert compiling.column_source(Doc.name.field.get_col(None)) == ("", Doc.name.field)
    assert compiling.join_alias(compiler.query.alias_map["app_project"]) == "app_project"
    assert (compiling.selected_count(compiler), compiling.model_of(compiler)) == (1, Doc)


def test_having_and_negated_conditions_are_told_apart():
    compiler = compiler_of(docs.annotate(n=Count("tags")).filter(n=1).exclude(pages=1))
    assert [compiling.is_having(compiler, node) for node in (compiler.having, compiler.where)] == [True, False]
    assert [compiling.is_negated(node) for node in (compiler.where, *compiler.where.children)] == [False, True]


@pytest.mark.parametrize(
    ("question", "yes", "no"),
    [
        (compiling.locks_rows, docs.select_for_update(), docs),
        (compiling.selects_instances, docs.only("name"), docs.values("name")),
        (compiling.is_ordered, docs.order_by("name"), docs),
    ],
)
def test_questions_about_a_query(question, yes, no):
    assert [question(compiler_of(rows)) for rows in (yes, no)] == [True, False]


def test_is_explain_is_true_under_explain(monkeypatch):
    monkeypatch.setattr(SQLCompiler, "explain_query", lambda compiler: [str(compiling.is_explain(compiler))])
    assert (docs.explain(), compiling.is_explain(compiler_of(docs))) == ("True", False)


def test_assigned_values_single_key_and_matched_keys_describe_an_update_or_a_delete(w):
    def statement(rows, kind):
        return rows.query.chain(kind).get_compiler("default")

    update = statement(docs.filter(pk=w.a1.pk), UpdateQuery)
    update.query.add_update_values({"name": "new"})
    assert compiling.assigned_values(update) == {Doc._meta.get_field("name"): "new"}
    assert compiling.single_key(update) == w.a1.pk
    for rows in (docs.exclude(pk=w.a1.pk), docs.filter(pk__gt=0), docs.filter(project=w.pB), docs.filter(pk=F("pk"))):
        assert compiling.single_key(statement(rows, DeleteQuery)) is None
    delete = statement(docs.filter(project__name="project-B"), DeleteQuery)
    assert (compiling.assigned_values(delete), compiling.matched_keys(delete)) == (None, [w.b1.pk])


def test_inserted_keys_are_those_that_were_given_or_returned():
    key, name = Tag._meta.pk, Tag._meta.get_field("name")
    for row, fields, returning in [(Tag(name="new"), [name], [key]), (Tag(pk=10**6, name="keyed"), [key, name], None)]:
        query = InsertQuery(Tag)
        query.insert_values(fields, [row])
        compiler = query.get_compiler("default")
        assert compiling.inserted_keys(compiler, compiler.execute_sql(returning)) == [Tag.objects.get(name=row.name).pk]
    upsert = InsertQuery(Tag, on_conflict=OnConflict.UPDATE, unique_fields=[name]).get_compiler("default")
    assert compiling.is_insert(upsert)
    assert (compiling.inserted_keys(upsert, []), compiling.conflict_columns(upsert)) == ([], [name])
