"""A check is about the instance as given."""

import pytest
from django.db.models import F

from accesscontrol import access, assign, where
from tests.app.models import Doc, Memo, Specimen

pytestmark = pytest.mark.usefixtures("either_size")


def test_an_unsaved_row_is_judged_by_its_parent(w):
    assign(w.alice, "editor", on=w.A)
    for model in (Doc, Memo):
        rows = [model(project=w.pA), model(project_id=w.pA.pk), model(project_id=w.pB.pk), model()]
        assert [access(w.alice).can("add", row) for row in rows] == [True, True, False, False]


def test_a_changed_link_counts_before_it_is_saved(w):
    assign(w.alice, "editor", on=w.A)
    assert access(w.alice).can("change", w.a1)
    w.a1.project_id, w.b1.project = w.pB.pk, w.pA
    assert [access(w.alice).can("change", row) for row in (w.a1, w.b1)] == [False, True]


def test_the_database_judges_the_values_in_memory(w, policy):
    policy(Doc, rules={"view": where(name__icontains="A1")})
    w.a1.name, w.a2.name = "other", "x" * 100 + "a1"
    assert [access(w.alice).can("view", row) for row in (w.a1, w.a2)] == [False, True]


def test_deferred_columns_are_fetched_for_all_rows_at_once(w, django_assert_max_num_queries):
    assign(w.alice, "editor", on=w.A)
    rows = list(Doc.objects.only("name"))
    with django_assert_max_num_queries(5):
        found = access(w.alice).actions_for(rows)
    assert {pk for pk in found if found[pk]["change"]} == {w.a1.pk, w.a2.pk}


def test_an_expression_counts_as_what_it_would_store(w, policy):
    policy(Doc, rules={"view": where(pages__gt=1)})
    policy(Specimen, rules={"view": where(other=7)})
    w.a1.pages, w.a2.pages = F("pages") + 1, F("pages") - 1
    assert [access(w.alice).can("view", row) for row in (w.a1, w.a2)] == [True, False]
    assert [access(w.alice).can("view", row) for row in (Specimen(), Specimen(other=8))] == [True, False]


def test_an_unsaved_row_has_no_related_rows(w, policy):
    policy(Doc, rules={"view": where(tags__name="x"), "change": where(tags=None)})
    assert [access(w.alice).can(action, Doc()) for action in ("view", "change")] == [False, True]
