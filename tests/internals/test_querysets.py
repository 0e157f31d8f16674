"""Each test fails when the undocumented API behind one function of `internals.querysets` changes."""

from django.db.models import Count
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
