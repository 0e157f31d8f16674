"""What the south stores has no say in the north, where Alice leads and Bob receives, and is not shown there."""

import pytest
from django.contrib.auth.models import Group
from rest_framework.test import APIClient

from accesscontrol import EVERYONE, NEVER, access, assign, grant, granted, may, restrict, revoke, unassign
from accesscontrol.models import Assignment, Grant, Membership
from tests import factories
from tests.app.models import Product, Shop, Task
from tests.granting.support import refused, role_with
from tests.support import allowed


@pytest.fixture
def lead(shops):
    w = shops
    w.north.members.add(w.bob)
    assign(w.alice, "editor", on=w.north)
    assign(w.alice, role_with("share", Shop), on=w.north)
    return w


@pytest.mark.parametrize("limits", [{}, {"where": {"cost__gt": 1}}, {"fields": "cost"}])
def test_a_grant_to_a_shared_role_binds_only_the_realm_of_its_row(lead, limits):
    w = lead
    grant("viewer", ["change", "delete"], on=w.south_product, **limits)
    assign(w.bob, "viewer", on=w.north_shop, by=w.alice)
    assert (allowed(w.bob, "view", Product), allowed(w.bob, "delete", Product)) == ({w.north_product, w.advert}, set())
    grant("viewer", ["change", "delete"], on=w.north_product, **limits)
    with refused():
        assign(w.carol, "viewer", on=w.north_shop, by=w.alice)


def test_nor_does_it_keep_the_role_from_being_taken_away(lead, policy):
    w = lead
    policy(Product, require={"change": ~granted("delete")})
    assign(w.bob, "viewer", on=w.north_shop)
    grant("viewer", "delete", on=w.south_product)
    assert unassign(w.bob, "viewer", on=w.north_shop, by=w.alice) == 1


def test_a_role_that_everyone_has_in_one_realm_is_not_public_in_another(lead, policy):
    w, role = lead, role_with()
    policy(Task, parent="shop", public={"view": granted(on="shop")})
    assign(EVERYONE, role, on=w.south)
    grant(role, "view", on=w.north_shop, by=w.alice)
    revoke(role, "view", on=w.north_shop)
    assign(EVERYONE, role, on=w.north)
    with refused():
        grant(role, "view", on=w.north_shop, by=w.alice)


def test_a_restriction_holds_a_granting_user_back_only_in_the_realm_of_its_role(lead, policy):
    w, limited = lead, role_with()
    policy(Product, rules={"view": may("view", on="shop")})
    restrict(limited, "view", on=Product, where={"published": True})
    w.south.members.add(w.alice)
    assign(w.alice, limited, on=w.south_shop)
    grant(w.bob, "view", on=w.north_shop, by=w.alice)
    assign(w.alice, limited, on=w.north_shop)
    with refused():
        grant(w.carol, "view", on=w.north_shop, by=w.alice)


@pytest.mark.parametrize("limit", [0, 200])
@pytest.mark.parametrize(
    "give",
    [
        lambda user, shop, product: grant(user, "delete", on=product),
        lambda user, shop, product: grant(user, "delete", on=product, where={"published": False}),
        lambda user, shop, product: assign(user, role_with("delete", Product), on=shop),
        lambda user, shop, product: assign(user, "permission-manager", on=shop),
    ],
)
def test_what_a_user_holds_in_one_realm_does_not_keep_them_out_of_another(lead, configure, limit, give):
    w, dave = lead, factories.UserFactory()
    configure(INLINE_LIMIT=limit)
    grant(w.alice, "add", on=Membership)
    for user in (w.carol, dave):
        give(user, w.south_shop, w.south_product)
    access(w.alice).save(Membership(realm=w.north, user=w.carol))
    give(dave, w.north_shop, w.north_product)
    with refused():
        access(w.alice).save(Membership(realm=w.north, user=dave))


def test_nor_does_the_number_of_their_roles_there(lead, configure):
    w, shop = lead, factories.ShopFactory(realm=lead.north)
    configure(INLINE_LIMIT=2)
    grant(w.alice, "add", on=Membership)
    deleter = role_with("delete", Product)
    assign(w.alice, deleter, on=shop)
    assign(w.carol, "viewer", on=factories.ShopFactory.create_batch(3, realm=w.south))
    assign(w.carol, deleter, on=shop)
    access(w.alice).save(Membership(realm=w.north, user=w.carol))


class TestExplanations:
    def text(self, w):
        client = APIClient()
        client.force_authenticate(w.alice)
        asked = {"model": "app.product", "id": w.north_product.pk, "action": "view", "user": w.bob.pk}
        return client.get("/access/explain/", asked).json()["text"]

    @pytest.mark.parametrize("limit", [0, 200])
    @pytest.mark.parametrize("everywhere", [False, True])
    def test_they_read_the_same_whatever_another_realm_stores(self, lead, configure, limit, everywhere):
        w, theirs, limited = lead, factories.GroupFactory(), role_with("view", Product, where={"published": True})
        configure(INLINE_LIMIT=limit)
        assign(w.alice, "permission-viewer", **({} if everywhere else {"on": w.north}))
        restrict(limited, "view", on=Product, where={"published": True})
        assign(w.bob, "viewer", on=factories.ShopFactory(realm=w.north))
        before = self.text(w)
        assert "the role “viewer”, assigned to bob" in before
        w.south.members.add(w.bob)
        theirs.user_set.add(w.bob)
        assign(theirs, "editor", on=w.south)
        assign(w.bob, limited, on=w.south_shop)
        for holder in (theirs, w.bob, "viewer"):
            grant(holder, "view", on=w.south_product, where={"name": "theirs"})
            grant(holder, "view", on=w.south_product)
        assert self.text(w) == before
        assert theirs.name in str(access(w.bob).explain("view", w.north_product))

    def test_they_name_no_group_that_the_reader_may_not_view(self, lead, policy):
        w, group = lead, factories.GroupFactory()
        group.user_set.add(w.bob)
        assign(group, "viewer", on=w.north)
        for model in (Grant, Assignment):
            grant(w.alice, "view", on=model)
        assert group.name in self.text(w)
        policy(Group, rules={"view": NEVER})
        assert group.name not in self.text(w)
