"""Each test fails when the undocumented API behind one function of `internals.querysets` changes."""

import pytest
from django.contrib.sessions.models import Session
from django.core.exceptions import FieldDoesNotExist, FieldError
from django.db.models import Count, F
from django.db.models.signals import post_delete

from accesscontrol import internals
from tests.app.models import Doc, Tag


def test_chosen_database_is_the_one_given():
    assert [internals.chosen_database(rows) for rows in (Doc.objects.all(), Doc.objects.using("x"))] == [None, "x"]


def test_conjuncts_hold_for_every_row():
    rows, others = Doc.objects.filter(pages=1).filter(name="x"), Doc.objects.filter(pages=2)
    assert [term.rhs for term in internals.conjuncts(rows)] == [1, "x"]
    assert internals.conjuncts(rows | others) == internals.conjuncts(rows.union(others)) == []


def test_can_be_filtered_is_false_after_a_slice_or_a_union():
    rows = Doc.objects.all()
    assert [internals.can_be_filtered(each) for each in (rows, rows[:1], rows.union(rows))] == [True, False, False]


def test_yields_rows_is_false_for_values():
    assert internals.yields_rows(Doc.objects.only("name"))
    assert not internals.yields_rows(Doc.objects.values_list("name"))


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


def test_with_rows_gives_an_evaluated_copy(w, django_assert_num_queries):
    rows = Doc.objects.prefetch_related("tags")
    with django_assert_num_queries(0):
        assert list(internals.with_rows(rows, [w.a1])) == [w.a1]
    assert len(rows) == 3


def test_converting_reaches_derived_querysets_once(w):
    rows = internals.with_converted_results(
        Doc.objects.order_by("pk").prefetch_related("tags"), lambda found: [*map(str, found)]
    )
    assert (rows.last(), rows[1], list(rows), len(rows)) == ("doc-b1", "doc-a2", ["doc-a1", "doc-a2", "doc-b1"], 3)


class Split:
    def db_for_read(self, model, **hints):
        return "replica"

    def db_for_write(self, model, **hints):
        return "primary"


def test_write_database_asks_the_router_and_leaves_the_queryset_for_reading(settings):
    settings.DATABASE_ROUTERS, rows = [Split()], Doc.objects.all()
    assert [internals.write_database(rows), internals.write_database(rows.using("x")), rows.db] == [
        "primary",
        "x",
        "replica",
    ]


def test_can_be_deleted_is_false_where_django_refuses():
    assert internals.can_be_deleted(Doc.objects.distinct())
    for rows in (Doc.objects.values("pk"), Doc.objects.distinct("name")):
        assert not internals.can_be_deleted(rows)
        with pytest.raises(TypeError):
            rows.delete()


def test_is_single_statement_delete_is_false_with_a_cascade():
    assert internals.is_single_statement_delete(Session.objects.all(), "default")
    assert not internals.is_single_statement_delete(Doc.objects.all(), "default")


def test_without_filters_keeps_the_database_and_has_every_row(w):
    rows = internals.without_filters(Doc.objects.using("default").filter(pk=w.a1.pk)[:1])
    assert (internals.chosen_database(rows), rows.count()) == ("default", 3)


def test_forget_results_has_the_queryset_run_again(db):
    rows = Tag.objects.all()
    list(rows)
    tag = Tag.objects.create()
    internals.forget_results(rows)
    assert list(rows) == [tag]


@pytest.mark.parametrize("values", [{"nothing": 1}, {"tags": 1}, {"name": F("project__name")}])
def test_validate_update_raises_what_update_does_without_a_query(values):
    internals.validate_update(Doc.objects.all(), {"pages": F("pages") + 1})
    with pytest.raises((FieldDoesNotExist, FieldError)):
        internals.validate_update(Doc.objects.all(), values)


def test_is_annotation_knows_aliases_too():
    rows = Doc.objects.annotate(a=F("pages")).alias(b=F("pages"))
    assert [internals.is_annotation(rows, name) for name in ("a", "b", "pages")] == [True, True, False]


def test_ordering_of_falls_back_on_the_model(monkeypatch):
    monkeypatch.setattr(Doc._meta, "ordering", ["name"])
    rows = Doc.objects.all()
    found = [internals.ordering_of(each) for each in (rows, rows.order_by("-pk"), rows.order_by())]
    assert found == [["name"], ["-pk"], []]


def test_is_none_needs_no_query():
    assert [internals.is_none(rows) for rows in (Doc.objects.none(), Doc.objects.all())] == [True, False]
