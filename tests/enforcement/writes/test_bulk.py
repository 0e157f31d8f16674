"""`update()`, `bulk_update()` and `bulk_create()` under `enforced()`."""

from decimal import Decimal

import pytest
from django.db import connection
from django.db.models import F
from django.test.utils import CaptureQueriesContext

from accesscontrol import access, enforced, grant, where
from tests.app.models import Doc, Invoice, Memo
from tests.enforcement.support import refused, stored


def upsert(rows, fields):
    target = {"unique_fields": ["number"]} if connection.features.supports_update_conflicts_with_target else {}
    return Invoice.objects.bulk_create(rows, update_conflicts=True, update_fields=fields, **target)


def test_update_passes_over_hidden_rows_and_is_refused_whole_for_a_visible_one(e):
    grant(e.alice, "change", on=[e.a1, e.b1])
    with enforced(e.alice):
        with refused():
            Doc.objects.update(pages=9)
        assert Doc.objects.update(pages=1) == 2
        grant(e.alice, "change", on=e.a2)
        assert Doc.objects.update(pages=F("pages") + 1) == 2
        assert Doc.objects.filter(secret="secret-a2").update(pages=7) == 0
    assert [stored(doc, "pages") for doc in (e.a1, e.a2, e.b1)] == [2, 2, 1]


@pytest.mark.parametrize("values", [{"secret": "x"}, {"secret": "secret-a2"}, {"secret": F("name")}, {"id": 999}])
def test_update_needs_change_on_each_field(e, values):
    grant(e.alice, "change", on=Doc)
    with enforced(e.alice), refused():
        Doc.objects.filter(pk=e.a2.pk).update(**values)


def test_update_cannot_move_a_row_or_leave_it_where_the_rule_forbids(e, policy):
    policy(Doc, rules={"change": where(pages__lt=5)})
    with enforced(e.alice):
        for values in ({"project": e.pB}, {"project_id": e.pB.pk}, {"pages": F("pages") + 4}):
            with refused():
                Doc.objects.update(**values)
        Doc.objects.update(pages=F("pages") + 3)


def test_update_reads_a_hidden_field_as_null_and_never_writes_that_back(books, e):
    grant(e.alice, "change", on=Doc)
    grant(e.alice, "change", on=books.mine, fields=["discount"])
    with enforced(e.alice):
        Doc.objects.update(department=F("secret"))
        if not access(e.alice).can("view", books.mine, "discount"):
            with refused():
                Invoice.objects.update(discount=F("discount") + 1)
    assert [stored(doc, "department") for doc in (e.a1, e.a2)] == ["secret-a1", None]


def test_update_reaches_the_columns_of_a_multi_table_parent(e):
    seen, unseen = (Memo.objects.create(name="memo", project=e.pA) for _ in range(2))
    grant(e.alice, ["view", "change"], on=seen)
    with enforced(e.alice):
        assert Memo.objects.update(name="edited", urgent=True) == 1
    assert [stored(memo, "name", "urgent") for memo in (seen, unseen)] == [("edited", True), ("memo", False)]


def test_bulk_update_passes_over_hidden_rows_and_is_refused_whole(e):
    grant(e.alice, "change", on=[e.a1, e.b1])
    for doc in (e.a1, e.a2, e.b1):
        doc.pages = 9
    with enforced(e.alice):
        with refused():
            Doc.objects.bulk_update([e.a1, e.a2], ["pages"], batch_size=1)
        assert Doc.objects.bulk_update([e.a1, e.b1], ["pages"]) == 1
    assert [stored(doc, "pages") for doc in (e.a1, e.a2, e.b1)] == [9, 1, 1]


def test_bulk_create_checks_each_row_and_gives_the_creator_role(books, policy):
    policy(Invoice, creator_role="editor", default_roles={})
    with enforced(books.alice):
        for other in (Invoice(org=books.B), Invoice(org=books.A, total=5)):
            with refused():
                Invoice.objects.bulk_create([Invoice(org=books.A), other], batch_size=1)
        made = Invoice.objects.bulk_create(Invoice(org=books.A) for _ in range(2))
    assert set(books.alice.access_assignments.values_list("key_int", flat=True)) == {row.pk for row in made}


def test_ignored_conflicts_make_nobody_the_creator_of_a_stored_row(books, policy):
    policy(Invoice, creator_role="editor")
    rows = [Invoice(pk=books.theirs.pk, org=books.A), *(Invoice(org=books.A, number=n) for n in (2, 7, 7))]
    with enforced(books.alice):
        Invoice.objects.bulk_create(rows, ignore_conflicts=True)
    assert list(books.alice.access_assignments.values_list("key_int", flat=True)) == [Invoice.objects.get(number=7).pk]


def test_an_upsert_is_an_update_of_the_rows_that_it_meets(books):
    with enforced(books.alice):
        with refused():
            upsert([Invoice(org=books.A, number=books.theirs.number, title="taken")], ["title"])
        with refused():
            upsert([Invoice(org=books.A, number=1, total=210)], ["total"])
        with refused():
            upsert([Invoice(org=books.B, number=9)], ["title"])
        upsert([Invoice(org=books.A, number=number, title="new") for number in (1, 9)], ["title", "discount"])
    assert stored(books.mine, "title", "discount") == ("new", Decimal("2.50"))
    assert Invoice.objects.filter(title="new").count() == 2


def test_the_number_of_queries_does_not_grow_with_the_rows(w, policy):
    policy(Doc, creator_role="editor")
    grant(w.alice, "add", on=Doc)

    def queries(count):
        with enforced(w.alice), CaptureQueriesContext(connection) as sent:
            rows = Doc.objects.bulk_create(Doc(name="new", project_id=w.pA.pk) for _ in range(count))
            Doc.objects.update(pages=F("pages") + 1)
            for row in rows:
                row.name = "edited"
            Doc.objects.bulk_update(rows, ["name"])
        return len(sent)

    queries(2)
    assert queries(3) == queries(30)
