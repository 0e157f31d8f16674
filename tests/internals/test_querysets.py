"""Each test fails when the undocumented API behind one function changes."""

from unittest.mock import Mock

import pytest
from django.apps import apps
from django.contrib.contenttypes.models import ContentType
from django.db import connection, transaction
from django.db.backends.utils import CursorDebugWrapper, CursorWrapper
from django.db.models import Count, F, IntegerField, Value
from django.db.models.signals import post_delete
from django.http import HttpResponse
from django.utils.functional import SimpleLazyObject
from django.views.decorators.cache import cache_page
from django_filters.filterset import filterset_factory
from rest_framework import serializers
from rest_framework.request import Request

from accesscontrol import internals
from tests.app.models import Doc, Note, Project, Tag


def test_unwrap_evaluates_a_lazy_object():
    inner = object()
    assert internals.unwrap(SimpleLazyObject(lambda: SimpleLazyObject(lambda: inner))) is inner


def test_forbid_page_cache_outlasts_the_cache_middlewares_own_note(rf):
    view = cache_page(60)(lambda request: HttpResponse())
    forbidden, other = rf.get("/forbidden/"), rf.get("/other/")
    internals.forbid_page_cache(forbidden)
    assert [view(request).has_header("Expires") for request in (forbidden, other)] == [False, True]


def test_http_request_looks_behind_drf(rf):
    request = rf.get("/")
    assert internals.http_request(Request(request)) is internals.http_request(request) is request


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


def test_chosen_database_is_the_one_given():
    assert [internals.chosen_database(rows) for rows in (Doc.objects.all(), Doc.objects.using("x"))] == [None, "x"]


def test_conjuncts_hold_for_every_row():
    rows, others = Doc.objects.filter(pages=1).filter(name="x"), Doc.objects.filter(pages=2)
    assert [term.rhs for term in internals.conjuncts(rows)] == [1, "x"]
    assert internals.conjuncts(rows | others) == internals.conjuncts(rows.union(others)) == []


def test_a_column_is_not_shadowed_by_an_annotation(w):
    rows = Doc.objects.values("name").annotate(pages=Value(5))
    assert set(rows.annotate(real=internals.Column("pages")).values_list("pages", "real")) == {(5, 1)}


def test_a_written_column_compiles_to_its_text_and_a_lone_one_has_no_table(db):
    field = Doc._meta.get_field("pages")
    column = internals.WrittenColumn("x", field, field).relabeled_clone({"": "other"})
    assert (column.target, internals.compile_expression(column, connection)) == (field, ("x", []))
    with pytest.raises(internals.TableNeededError):
        _ = internals.LoneColumn("x", field, field).alias


def test_can_be_filtered_is_false_after_a_slice_or_a_union():
    rows = Doc.objects.all()
    assert [internals.can_be_filtered(each) for each in (rows, rows[:1], rows.union(rows))] == [True, False, False]


def test_loaded_relations_has_what_is_cached(w):
    assert internals.loaded_relations(Doc.objects.select_related("project").get(pk=w.a1.pk)) == {"project": w.pA}


def test_yields_rows_is_false_for_values():
    assert internals.yields_rows(Doc.objects.only("name"))
    assert not internals.yields_rows(Doc.objects.values_list("name"))


def test_adopt_saved_relations_copies_the_key(w):
    row = Doc(project=Project(org=w.A))
    row.project.save()
    internals.adopt_saved_relations(row)
    assert row.project_id == row.project.pk


def test_forget_relations_drops_cached_and_prefetched_rows(w, django_assert_num_queries):
    row = Doc.objects.select_related("project").prefetch_related("tags").get(pk=w.a1.pk)
    internals.forget_relations(row)
    with django_assert_num_queries(2):
        assert (row.project, list(row.tags.all())) == (w.pA, [])


def test_cascade_includes_fast_deletes(w):
    note = Note.objects.create(doc=w.a1)
    assert set(internals.cascade([w.pA], "default")) == {w.pA, w.a1, w.a2, note}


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


def test_allow_deep_recursion_lifts_the_limit(db):
    internals.allow_deep_recursion(connection)
    with connection.cursor() as cursor:
        cursor.execute(
            "WITH RECURSIVE c(n) AS (SELECT 1 UNION SELECT n + 1 FROM c WHERE n < 1500) SELECT MAX(n) FROM c"
        )
        assert cursor.fetchone() == (1500,)


def test_matching_keys_undoes_grouping(w):
    grouped = Doc.objects.filter(project=w.pA).values("project").annotate(n=Count("pk")).filter(n=2).distinct()
    assert set(Doc.objects.filter(pk__in=internals.matching_keys(grouped))) == {w.a1, w.a2}


def test_delete_without_signals_sends_none(db):
    def listen(**kwargs):
        heard.append(kwargs)

    heard = []
    Tag.objects.create()
    post_delete.connect(listen, sender=Tag)
    try:
        assert internals.delete_without_signals(Tag.objects.all()) == 1
    finally:
        post_delete.disconnect(listen, sender=Tag)
    assert heard == []


def test_is_evaluated_sees_the_result_cache(db):
    rows = Doc.objects.all()
    assert not internals.is_evaluated(rows)
    list(rows)
    assert internals.is_evaluated(rows)


@pytest.mark.parametrize(("attribute", "queries"), [("tags", 1), (None, 2)])
def test_forget_prefetched_drops_one_relation_or_all(w, django_assert_num_queries, attribute, queries):
    row = Doc.objects.prefetch_related("tags", "notes").get(pk=w.a1.pk)
    internals.forget_prefetched(row, attribute)
    with django_assert_num_queries(queries):
        assert [*row.tags.all(), *row.notes.all()] == []


def test_has_errors_is_true_only_after_a_failed_validation():
    serializer = serializers.Serializer(data="not a dict")
    assert not internals.has_errors(serializer)
    serializer.is_valid()
    assert internals.has_errors(serializer)


def test_content_types_can_be_put_in_djangos_cache(db, django_assert_num_queries):
    kind = ContentType.objects.get_for_model(Doc)
    ContentType.objects.clear_cache()
    assert not internals.cached_content_types("default")
    internals.cache_content_type("default", kind.pk, "app", "doc")
    assert internals.cached_content_types("default")["app", "doc"] == kind
    with django_assert_num_queries(0):
        assert ContentType.objects.get_for_model(Doc) == ContentType.objects.get_for_id(kind.pk) == kind


def test_content_types_can_be_cached_by_a_key_of_ours(db, django_assert_num_queries, monkeypatch):
    for manager in (*ContentType._meta.local_managers, *ContentType._meta.managers):
        monkeypatch.setattr(manager, "_cache", {})
    place = ["one"]
    internals.split_content_types(lambda alias: (alias, place[0]))
    for place[0], queries in [("one", 1), ("two", 1), ("one", 0)]:
        apps.clear_cache()
        with django_assert_num_queries(queries):
            kind = ContentType.objects.db_manager("default").get_for_model(Doc)
            assert ContentType.objects.get_for_id(kind.pk) is internals.cached_content_types("default")["app", "doc"]
    apps.clear_cache()


def test_with_rows_gives_an_evaluated_copy(w, django_assert_num_queries):
    rows = Doc.objects.prefetch_related("tags")
    with django_assert_num_queries(0):
        assert list(internals.with_rows(rows, [w.a1])) == [w.a1]
    assert len(rows) == 3


def test_prefetched_finds_the_loaded_querysets(w):
    note = Note.objects.create(doc=w.a1)
    row = Doc.objects.prefetch_related("notes").get(pk=w.a1.pk)
    assert ([list(rows) for rows in internals.prefetched(row)], internals.prefetched(w.a2)) == ([[note]], [])


def test_converting_reaches_derived_querysets_once(w):
    rows = internals.converting(Doc.objects.order_by("pk").prefetch_related("tags"), lambda found: [*map(str, found)])
    assert (rows.last(), rows[1], list(rows), len(rows)) == ("doc-b1", "doc-a2", ["doc-a1", "doc-a2", "doc-b1"], 3)


def test_set_filtered_replaces_a_filtersets_rows(db):
    filterset, rows = filterset_factory(Doc, fields=["name"])(), Doc.objects.none()
    internals.set_filtered(filterset, rows)
    assert filterset.qs is rows


def test_every_insert_and_update_is_told_before_it_is_sent(w):
    heard = []

    def inserting(rows, overwriting):
        heard.append(([row.name for row in rows], overwriting, Doc.objects.count()))

    def updating(model, using, values):
        heard.append((model, values, Doc.objects.get(pk=w.a1.pk).pages))

    with internals.before_writes(connection, lambda model: model is Doc, inserting, updating):
        Doc.objects.bulk_create([Doc(name="new", project=w.pA)])
        Doc.objects.filter(project__name="project-A", name="doc-a1").update(pages=F("pages") + 1, project=w.pB)
        w.pA.save()
    w.a1.save()
    assert heard == [(["new"], False, 3), (Doc, {w.a1.pk: {"pages": 2, "project": w.pB}}, 1)]
