"""Each test fails when the undocumented API behind one function of `internals.instances` changes."""

import copy
import pickle

import pytest
from django.db.models import Prefetch
from django.utils.functional import SimpleLazyObject

from accesscontrol import internals
from tests.app.models import Doc, Note, Project


def test_unwrap_evaluates_a_lazy_object():
    inner = object()
    assert internals.unwrap(SimpleLazyObject(lambda: SimpleLazyObject(lambda: inner))) is inner


def test_loaded_relations_has_what_is_cached(w):
    assert internals.loaded_relations(Doc.objects.select_related("project").get(pk=w.a1.pk)) == {"project": w.pA}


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
    assert set(internals.rows_deleted_with([w.pA], "default")) == {w.pA, w.a1, w.a2, note}


@pytest.mark.parametrize(("attribute", "queries"), [("tags", 1), (None, 2)])
def test_forget_prefetched_drops_one_relation_or_all(w, django_assert_num_queries, attribute, queries):
    row = Doc.objects.prefetch_related("tags", "notes").get(pk=w.a1.pk)
    internals.forget_prefetched(row, attribute)
    with django_assert_num_queries(queries):
        assert [*row.tags.all(), *row.notes.all()] == []


def test_prefetched_finds_the_loaded_querysets(w):
    note = Note.objects.create(doc=w.a1)
    row = Doc.objects.prefetch_related("notes").get(pk=w.a1.pk)
    assert ([list(rows) for rows in internals.prefetched(row)], internals.prefetched(w.a2)) == ([[note]], [])


def test_forget_relations_can_drop_one_relation(w):
    row = Doc.objects.select_related("project", "owner").get(pk=w.a1.pk)
    internals.forget_relations(row, [Doc.project.field.cache_name])
    assert list(internals.loaded_relations(row)) == ["owner"]


def test_without_prefetched_queries_again_for_the_length_of_the_block(w):
    row = Doc.objects.prefetch_related("notes").get(pk=w.a1.pk)
    note = Note.objects.create(doc=w.a1)
    with internals.without_prefetched(row):
        assert list(row.notes.all()) == [note]
    assert list(row.notes.all()) == []


def test_an_attribute_that_an_instance_lacks_is_not_saved(w):
    del vars(w.a1)["secret"]
    Doc.objects.update(secret="newer")
    w.a1.save()
    assert Doc.objects.get(pk=w.a1.pk).secret == "newer"


def test_notes_on_the_state_of_an_instance_survive_copying_and_pickling(w):
    vars(w.a1._state)["note"] = 1
    for other in (copy.copy(w.a1), pickle.loads(pickle.dumps(w.a1))):
        assert other._state is not w.a1._state and other._state.note == 1


def test_a_relation_is_cached_under_its_name_and_leaves_its_key_alone(w):
    row, key = Doc.objects.get(pk=w.a1.pk), Doc.project.field
    assert not internals.is_loaded(row, key)
    internals.cache_relation(row, key, w.pB)
    assert internals.is_loaded(row, key) and internals.loaded_relations(row) == {internals.cache_name(key): w.pB}
    assert (row.project, [getattr(row, name) for name in internals.key_names(key)]) == (w.pB, [w.pA.pk])


def test_notes_are_copied_and_pickled_with_their_row(w):
    internals.notes_on(w.a1)["note"] = 1
    copies = [copy.copy(w.a1), pickle.loads(pickle.dumps(w.a1))]
    internals.notes_on(w.a1)["note"] = 2
    assert [internals.notes_on(row)["note"] for row in copies] == [1, 1] and "note" not in vars(w.a1)


def test_can_prefetch_is_true_of_related_managers(w):
    assert [internals.can_prefetch(each) for each in (w.a1.tags, w.pA.docs, Doc.objects)] == [True, True, False]


def test_prefetch_step_has_the_queryset_at_the_last_level():
    rows = Note.objects.all()
    steps = [internals.prefetch_step(Prefetch("docs__notes", rows), level) for level in (0, 1)]
    assert steps == [("docs", None), ("notes", rows)]
    assert internals.prefetch_step(Prefetch("docs", to_attr="loaded"), 0) == (None, None)


def test_watch_prefetched_sees_each_use_of_those_relations(w):
    row, uses = Doc.objects.prefetch_related("tags", "notes").first(), []
    assert internals.prefetched_names(row) == {"tags", "notes"}
    internals.watch_prefetched(row, ["tags"], lambda: uses.append(1))
    internals.watch_prefetched(row, [], list)
    assert (row.notes.count(), uses) == (0, [])
    assert row.tags.count() == 0 and uses
    uses.clear()
    assert (internals.prefetched_names(pickle.loads(pickle.dumps(row))), uses) == ({"tags", "notes"}, [1])
