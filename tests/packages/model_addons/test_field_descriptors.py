"""Protected fields with descriptors of their own: django-money's, django-modeltranslation's, and a file."""

import pytest
from django.core.files.base import ContentFile
from django.forms import modelform_factory
from django.utils import translation
from djmoney.money import Money

from accesscontrol import enforced, grant
from tests.packages.model_addons.models import Product
from tests.packages.model_addons.support import everything, refused

NEW = {"price": Money(5, "GBP"), "contract": "new.txt", "notes": "new", "notes_de": "neu"}


@pytest.fixture(autouse=True)
def product(alice):
    row = Product.objects.create(name="p", price=Money(7, "USD"), contract="old.txt", notes_en="old", notes_de="alt")
    grant(alice, ["view", "change"], row)
    return row


def test_they_are_hidden_with_their_further_columns(alice, product):
    columns = ["price", "price_currency", "contract", "notes", "notes_en", "notes_de"]
    with enforced(alice), translation.override("de"):
        row = Product.objects.get()
        assert not any(getattr(row, name) for name in columns)
        assert not any(Product.objects.values_list(*columns).get())
        for lookup in ({"notes": "alt"}, {"notes_en": "old"}, {"price": Money(7, "USD")}):
            assert not Product.objects.filter(**lookup).exists()
    grant(alice, "view", product, fields=["price", "contract", "notes"])
    with enforced(alice), translation.override("de"):
        row = Product.objects.get(notes="alt")
        assert (row.price, row.contract.name, row.notes, row.notes_en) == (Money(7, "USD"), "old.txt", "alt", "old")


def test_saving_keeps_them(alice):
    before = everything()
    with enforced(alice):
        row = Product.objects.get()
        row.name = "renamed"
        row.save()
        row.refresh_from_db()
        assert not any([row.price, row.contract, row.notes, row.notes_de])
        form = modelform_factory(Product, fields=["name", "contract", "notes", "notes_de"])({"name": "p"}, instance=row)
        form.save()
    assert everything() == before


@pytest.mark.parametrize("visible", [False, True])
@pytest.mark.parametrize("name", NEW)
def test_setting_one_needs_change_on_it(alice, product, name, visible):
    def write():
        row = Product.objects.get()
        setattr(row, name, NEW[name])
        row.save()

    fields = [name.removesuffix("_de")]
    if visible:
        grant(alice, "view", product, fields=fields)
    with refused(alice):
        write()
    with refused(alice):
        Product.objects.update(**{name: NEW[name]})
    grant(alice, "change", product, fields=fields)
    with enforced(alice):
        write()
    stored = Product.objects.get()
    assert getattr(stored, name) == NEW[name]
    assert name == "notes_de" or stored.notes_de == "alt"


def test_a_refused_upload_stores_no_file(alice, product):
    with refused(alice):
        row = Product.objects.get()
        row.contract = ContentFile(b"text", "upload.txt")
        row.save()
    assert not product.contract.storage.exists("upload.txt")
