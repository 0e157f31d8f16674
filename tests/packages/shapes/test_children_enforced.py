"""Under enforcement, a multi-table child's policy decides in every query and write, also with django-polymorphic."""

import pytest
from django.db import connection
from django.db.models import Sum

from accesscontrol import AccessDenied, enforced, grant
from tests.packages.shapes.models import Asset, Contract


@pytest.fixture(autouse=True)
def signed(alice):
    """Alice may do anything to a plain asset, and view the signed contract without its price."""
    grant(alice, ["view", "add", "change", "delete"], on=Asset)
    Asset.objects.create(name="plain", price=1)
    Contract.objects.create(name="draft", price=30)
    return Contract.objects.create(name="signed", price=200, signed=True)


@pytest.fixture(params=["polymorphic", "plain", "child"])
def rows(request):
    return {"polymorphic": Asset.objects, "plain": Asset.objects.non_polymorphic(), "child": Contract.objects}[
        request.param
    ]


def stored():
    return dict(Asset.objects.values_list("name", "price"))


def test_reading(alice, rows):
    with enforced(alice):
        assert [(row.name, row.price) for row in rows.exclude(name="plain")] == [("signed", None)]
        assert rows.exclude(name="plain").aggregate(sum=Sum("price"))["sum"] is None
        assert not Asset.objects.filter(contract__signed=False).exists()
        assert Asset.objects.instance_of(Contract).count() == 1


def save(rows, **values):
    row = rows.get(name="signed")
    for name, value in values.items():
        setattr(row, name, value)
    row.save()


def bulk_update(rows, **values):
    row = rows.get(name="signed")
    for name, value in values.items():
        setattr(row, name, value)
    rows.bulk_update([row], ["name", "price"])


def update(rows, **values):
    rows.exclude(name="plain").update(**values)


def update_or_create(rows, **values):
    rows.update_or_create(name="signed", defaults=values)


@pytest.mark.parametrize("write", [save, bulk_update, update, update_or_create])
def test_changing(alice, signed, rows, write):
    with enforced(alice), pytest.raises(AccessDenied):
        write(rows, name="new")
    grant(alice, "change", on=signed)
    with enforced(alice):
        with pytest.raises(AccessDenied):
            write(rows, price=5)
        write(rows, name="new")
    assert stored() == {"plain": 1, "draft": 30, "new": 200}


@pytest.mark.parametrize("in_bulk", [False, True])
def test_deleting(alice, signed, rows, in_bulk):
    def delete():
        (rows.exclude(name="plain") if in_bulk else rows.get(name="signed")).delete()

    with enforced(alice), pytest.raises(AccessDenied):
        delete()
    grant(alice, "delete", on=signed)
    with enforced(alice):
        delete()
    assert stored() == {"plain": 1, "draft": 30}


def test_creating(alice):
    with enforced(alice):
        Asset.objects.create(name="asset", price=2)
        with pytest.raises(AccessDenied):
            Contract.objects.create(name="refused")
    grant(alice, "add", on=Contract)
    with enforced(alice):
        Contract.objects.create(name="new")
        with pytest.raises(AccessDenied):
            Contract.objects.create(name="priced", price=5)
    assert stored() == {"plain": 1, "draft": 30, "signed": 200, "asset": 2, "new": 0}


def test_a_hidden_child_is_not_overwritten_through_its_parent(alice):
    key, before = Contract.objects.get(name="draft").pk, stored()
    with enforced(alice):
        with pytest.raises(AccessDenied):
            Asset(pk=key, name="mine").save()
        with pytest.raises(AccessDenied):
            options = {"unique_fields": ["id"]} if connection.features.supports_update_conflicts_with_target else {}
            Asset.objects.bulk_create([Asset(pk=key)], update_conflicts=True, update_fields=["name"], **options)
    assert stored() == before


def test_keeping_the_parent_needs_view_on_its_fields(alice, signed):
    grant(alice, "delete", on=signed)
    with enforced(alice), pytest.raises(AccessDenied):
        Contract.objects.get().delete(keep_parents=True)
    grant(alice, "view", on=signed, fields=["price"])
    with enforced(alice):
        Contract.objects.get().delete(keep_parents=True)
        assert Asset.objects.get(name="signed").price == 200
