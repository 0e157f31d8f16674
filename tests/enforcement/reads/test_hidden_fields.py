"""Instances that were loaded with hidden values, which must neither show nor lose them."""

import copy
import pickle
from decimal import Decimal

import pytest
from django.core.exceptions import ValidationError
from django.forms import modelform_factory

from accesscontrol import enforced, grant, unrestricted
from tests.app.models import Doc, Invoice
from tests.enforcement.support import refused, stored


@pytest.fixture(autouse=True)
def editor(e):
    grant(e.alice, "change", on=[e.a1, e.a2, e.pA])


SAVES = {
    "save": lambda doc: doc.save(),
    "update_fields": lambda doc: doc.save(update_fields=["name", "secret"]),
    "bulk_update": lambda doc: Doc.objects.bulk_update([doc], ["name", "secret"]),
    "pickled": lambda doc: pickle.loads(pickle.dumps(doc)).save(update_fields=["name", "secret"]),
    "copied": lambda doc: copy.deepcopy(doc).save(),
}


@pytest.mark.parametrize("inside", [True, False])
@pytest.mark.parametrize("way", SAVES)
def test_the_none_of_a_hidden_field_is_never_written(e, way, inside):
    def edit():
        doc.name, doc.secret = "edited", doc.secret
        SAVES[way](doc)

    with enforced(e.alice):
        doc = Doc.objects.get(pk=e.a2.pk)
        if inside:
            edit()
    if not inside:
        edit()
    assert stored(doc, "name", "secret") == ("edited", "secret-a2")
    assert doc.secret is None and b"secret-a2" not in pickle.dumps(doc)


@pytest.mark.parametrize("value", ["guess", "secret-a2"])
@pytest.mark.parametrize("rows", [Doc.objects.all(), Doc.objects.only("name")])
def test_a_real_value_needs_change_on_the_field_even_if_it_is_the_stored_one(e, value, rows):
    with enforced(e.alice):
        doc = rows.get(pk=e.a2.pk)
        doc.secret = value
        for write in (doc.save, lambda: Doc.objects.bulk_update([doc], ["secret"])):
            with refused() as raised:
                write()
            assert raised.value.fields == ["secret"]
        grant(e.alice, "change", on=e.a2, fields=["secret"])
        doc.save()
    assert stored(doc, "secret") == value


def test_an_instance_from_before_the_block_can_be_saved(e):
    with enforced(e.alice):
        e.a2.name = "edited"
        e.a2.save()
    assert stored(e.a2, "name", "secret") == ("edited", "secret-a2")


def test_a_deferred_or_refreshed_field_is_judged_when_it_is_loaded(e):
    with enforced(e.alice):
        assert [doc.secret for doc in Doc.objects.only("name").order_by("name")] == ["secret-a1", None]
        e.a2.refresh_from_db()
        assert e.a2.secret is None
        with unrestricted():
            e.a2.refresh_from_db()
        assert e.a2.secret == "secret-a2"
        doc = Doc.objects.get(pk=e.a2.pk)
    doc.refresh_from_db()
    assert doc.secret == "secret-a2"


def test_a_copy_gets_the_default_and_not_the_hidden_value(e):
    grant(e.alice, "add", on=Doc)
    with enforced(e.alice):
        doc = Doc.objects.get(pk=e.a2.pk)
        doc.pk = None
        doc.save()
    assert doc.pk != e.a2.pk and stored(doc, "secret") == ""


def test_a_null_that_is_visible_is_an_ordinary_null(books):
    Invoice.objects.filter(pk=books.theirs.pk).update(discount=None)
    grant(books.alice, "view", on=books.theirs)
    grant(books.alice, "view", on=books.theirs, fields=["discount"])
    with enforced(books.alice):
        mine, theirs = Invoice.objects.order_by("pk")
    assert "discount" in mine.get_deferred_fields() and "discount" not in theirs.get_deferred_fields()


def test_an_instance_made_by_hand_keeps_the_value_that_it_could_not_know(books):
    grant(books.alice, "change", on=books.mine, fields=["total", "approved"])
    with enforced(books.alice):
        Invoice(pk=books.mine.pk, org=books.A, number=1, title="new", approved=True).save()
    assert stored(books.mine, "title", "discount") == ("new", Decimal("2.50"))


def test_a_form_that_posts_the_blanks_back_loses_nothing(books):
    form_class = modelform_factory(Invoice, fields=["org", "title", "total", "discount", "approved"])
    with enforced(books.alice):
        shown = form_class(instance=Invoice.objects.get())
        assert "210" not in str(shown["total"]) and "required" not in str(shown) and "org-A" not in str(shown)
        form = form_class({"title": "new", "org": "", "total": "", "discount": ""}, instance=Invoice.objects.get())
        form.save()
        with refused():
            form_class({"title": "new", "total": "5"}, instance=Invoice.objects.get()).save()
    assert stored(books.mine, "org", "title", "total", "discount", "approved") == (books.A.pk, "new", 210, 2.5, True)


@pytest.mark.parametrize("load", ["all", "select_related", "prefetch_related"])
def test_a_hidden_row_behind_a_foreign_key_reads_as_none_and_keeps_its_key(e, load):
    rows = type(e.pA).objects.all()
    with enforced(e.alice):
        project = (rows if load == "all" else getattr(rows, load)("org")).get()
        assert project.org is None and project.org_id == e.A.pk
        project.org, project.name = project.org, "edited"
        project.full_clean()
        project.save()
        with unrestricted():
            assert project.org == e.A
        assert project.org is None
        project.org_id = e.B.pk
        with pytest.raises(ValidationError):
            project.full_clean()
    assert stored(project, "name", "org") == ("edited", e.A.pk)


def test_uniqueness_is_checked_against_hidden_rows(books):
    with enforced(books.alice), pytest.raises(ValidationError) as raised:
        Invoice(org=books.A, number=books.theirs.number).validate_unique()
    assert list(raised.value.message_dict) == ["number"]
