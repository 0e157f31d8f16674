"""A table of past versions is decided by the policy of the rows that they are versions of."""

import pytest
from django.db.models import F

from accesscontrol import access, grant, predicate, where
from accesscontrol.policy.base import Versions
from tests.app.models import Product, ProductVersion, ProductVersionCost
from tests.support import allowed


@pytest.fixture(autouse=True)
def versions(shops, policy):
    policy(ProductVersion, _versions=Versions(Product, "product_key", ("event", "-")))
    policy(ProductVersionCost, _versions=Versions(ProductVersion, "version", field="cost"))
    for row in (shops.north_product, shops.south_product):
        ProductVersionCost.objects.create(version=record(row), name=row.name)


def record(row, event="~"):
    return ProductVersion.objects.create(product_key=row.pk, event=event, name=row.name, shop=row.shop)


def delete(row):
    record(row, "-")
    Product.objects.filter(pk=row.pk).delete()


def seen(user, action="view", model=ProductVersion):
    return {row.name for row in allowed(user, action, model)}


def test_a_version_allows_what_its_row_does_but_sharing(shops):
    assert seen(shops.alice) == seen(shops.alice, "add") == set()
    grant(shops.alice, ["view", "change", "share"], Product)
    assert seen(shops.alice) == seen(shops.alice, "add") == {"product-north"}
    assert seen(shops.alice, "share") == seen(shops.alice, "delete") == set()


def test_a_protected_field_stays_protected(shops):
    grant(shops.alice, ["view", "change"], Product)
    version = ProductVersion.objects.get(name="product-north")
    assert (access(shops.alice).can("view", version, "cost"), access(shops.alice).can("add", version, "cost")) == (
        False,
        True,
    )
    assert seen(shops.alice, model=ProductVersionCost) == set()
    grant(shops.alice, "view", Product, fields=["cost"])
    assert access(shops.alice).can("view", version, "cost")
    assert seen(shops.alice, model=ProductVersionCost) == {"product-north"}


@pytest.mark.parametrize(
    ("rule", "is_seen"),
    [
        (where(published=False), True),
        (~where(published=False), False),
        (where(name__startswith="product"), True),
        (where(shop__name="shop-north"), True),
        (~where(shop__name="shop-south"), True),
        (where(pk__gt=0), True),
        # What a version cannot tell counts against it.
        (where(shop__name__gt=F("name")), False),
        (~where(shop__name__lt=F("shop__name")), False),
        (~predicate(lambda principal, row: False), False),
    ],
)
def test_a_deleted_row_is_judged_by_its_last_version(shops, policy, rule, is_seen):
    policy(Product, rules={"view": rule})
    delete(shops.north_product)
    delete(shops.south_product)
    assert seen(shops.alice) == ({"product-north"} if is_seen else set())


def test_a_deleted_parent_does_not_take_the_realm_away(shops, policy):
    policy(Product, realm_optional=True)
    grant(shops.alice, "view", Product)
    delete(shops.south_product)
    shops.south_shop.delete()
    assert seen(shops.alice) == {"product-north"}


def test_a_row_that_reuses_a_key_does_not_open_the_earlier_one(shops):
    delete(shops.south_product)
    grant(shops.alice, "view", Product.objects.create(pk=shops.south_product.pk, shop=shops.north_shop))
    assert seen(shops.alice) == set()
