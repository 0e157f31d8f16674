"""Values that a check has to fetch, or to have the database compare."""

import pytest
from django.db.models import F, Value

from accesscontrol import access, where
from accesscontrol.engine.rows import in_database
from tests.app.models import Doc, Specimen
from tests.support import allowed


def test_a_deferred_column_of_a_row_that_is_gone_is_an_error(w):
    row = Doc.objects.defer("owner").get(pk=w.a1.pk)
    w.a1.delete()
    with pytest.raises(Doc.DoesNotExist, match="no longer exists"):
        access(w.alice).can("view", row)


def test_a_new_row_has_no_value_for_a_column_that_was_removed_from_it(w):
    row = Doc(project=w.pA, owner_id=w.alice.pk)
    assert access(w.alice).can("view", row)
    del vars(row)["owner_id"]
    assert not access(w.alice).can("view", row)


def test_a_generated_column_is_fetched_once_for_several_rules(w, policy):
    policy(Specimen, rules={"view": where(double__gt=2) & where(double__lt=8)})
    rows = [Specimen.objects.create(number=number) for number in (1, 2, 4)]
    assert allowed(w.alice, "view", Specimen) == {rows[1]}


def test_an_expression_in_a_new_or_stored_row_is_judged_by_its_value(w, policy):
    policy(Doc, rules={"view": where(pages__gt=2) & where(pages__lt=5)})
    new = [Doc(project=w.pA, pages=Value(pages) + 1) for pages in (1, 2)]
    w.a1.pages, w.a2.pages = F("pages") + 2, F("pages") + 9
    assert [access(w.alice).can("view", row) for row in (*new, w.a1, w.a2)] == [False, True, True, False]


def test_many_questions_for_the_database_are_split_into_statements(w, policy, monkeypatch):
    monkeypatch.setattr(in_database, "MAX_VALUES", 2)
    policy(Doc, rules={"view": where(name__iendswith="1")})
    assert [found["view"] for found in access(w.alice).actions_for([w.a1, w.a2, w.b1]).values()] == [True, False, True]


def test_a_field_that_keeps_a_mapping_is_compared_by_the_database(w, policy, monkeypatch):
    """As PostgreSQL's hstore does."""
    field = Specimen._meta.get_field("body")
    rows = [Specimen.objects.create(body=body) for body in ("a", "b")]
    monkeypatch.setattr(field, "get_prep_value", lambda value: value if isinstance(value, dict) else {"text": value})
    monkeypatch.setattr(field, "get_db_prep_value", lambda value, *args, **kwargs: field.get_prep_value(value)["text"])
    policy(Specimen, rules={"view": where(body={"text": "a"})})
    assert allowed(w.alice, "view", Specimen) == {rows[0]}
