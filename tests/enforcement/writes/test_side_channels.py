"""Ways in which a write, or its validation, could tell or lose what is hidden."""

import pytest
from django.core.exceptions import ValidationError
from django.db import IntegrityError
from rest_framework import serializers

from accesscontrol import enforced, grant
from tests.app.models import Invoice, Offer, Tag
from tests.enforcement.support import refused, stored


@pytest.fixture
def offer(e, policy):
    policy(Offer, protected_fields=["price"])
    offer = Offer.objects.create(price=7777, target=e.b1)
    Offer.objects.create(price=7777, floor=1)
    grant(e.alice, ["view", "change"], on=offer)
    return offer


@pytest.mark.parametrize("floor", [9000, 1, None])
def test_the_databases_error_quotes_no_value(e, offer, floor):
    with enforced(e.alice), pytest.raises(IntegrityError) as raised:
        Offer.objects.update(floor=floor)
    assert "7777" not in str(raised.value) and "floor" in str(raised.value).replace("once", "floor")


def test_validation_tries_no_check_against_a_hidden_value_but_finds_a_duplicate(e, offer):
    with enforced(e.alice):
        row = Offer.objects.get()
        row.floor = 9000
        row.full_clean()
        row.floor = 1
        with pytest.raises(ValidationError, match="already exists"):
            row.full_clean()
        with pytest.raises(ValidationError, match="offer_above_floor"):
            Offer(price=1, floor=2).full_clean()


def test_delete_counts_no_hidden_link(e):
    grant(e.alice, "delete", on=Tag)
    with enforced(e.alice):
        assert Tag.objects.get().delete() == (3, {"app.Tag": 1, "app.Doc_tags": 2})


def test_a_generic_key_to_a_hidden_row_is_kept(e, offer):
    with enforced(e.alice):
        row = Offer.objects.get()
        row.target = row.target
        row.save()
        assert stored(offer, "object_id") == e.b1.pk
        row.target = e.a1
        row.target = None
        row.save()
    assert stored(offer, "object_id") is None


def test_a_copy_that_the_constructor_made_of_a_hidden_value_is_no_change(e, offer):
    with enforced(e.alice):
        row = Offer.objects.get()
        row.floor = 5
        row.save()
        assert stored(offer, "repriced") == 0 and "7777" not in str(vars(row))
        grant(e.alice, "change", on=offer, fields=["price"])
        row.price = 8888
        row.save()
    assert stored(offer, "repriced") == 1


@pytest.mark.parametrize("as_form", [False, True])
def test_a_plain_serializer_takes_back_what_it_has_shown(books, rf, as_form):
    class Plain(serializers.ModelSerializer):
        class Meta:
            model = Invoice
            fields = ["org", "title", "total", "approved"]

    def send(**changes):
        data = Plain(Invoice.objects.get()).data | changes
        serializer = Plain(Invoice.objects.get(), rf.post("/", data).POST if as_form else data)
        return serializer.is_valid() and serializer.save()

    with enforced(books.alice):
        assert send(title="new") and not send(org=books.B.pk)
        with refused():
            send(total=5)
    assert stored(books.mine, "org", "title", "approved") == (books.A.pk, "new", True)
