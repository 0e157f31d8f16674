"""Giving what one does not hold: `escalate`, the built-in roles and superusers. Alice gives, and Bob receives."""

import pytest

from accesscontrol import access, assign, grant, restrict, revoke, unassign, unrestrict
from accesscontrol.models import Assignment, Grant, Membership, Restriction, Role
from tests import factories
from tests.app.models import Doc, Org, Product, Shop
from tests.granting.support import DRAFT, ESCALATE, MANAGER, given, refused, role_with
from tests.support import allowed


class TestEscalate:
    def test_a_manager_gives_what_they_do_not_hold(self, w):
        assign(w.alice, MANAGER)
        grant(w.bob, "delete", on=Doc, by=w.alice)
        assert allowed(w.bob, "delete", Doc) == {w.a1, w.a2, w.b1}
        assert allowed(w.alice, "delete", Doc) == set()

    def test_a_manager_of_everything_gives_in_every_realm_and_enters_none(self, shops):
        w = shops
        assign(w.carol, MANAGER)
        assign(w.alice, "editor", on=w.north, by=w.carol)
        grant(w.carol, "change", on=w.north_product, by=w.carol)
        assert allowed(w.alice, "change", Product) == {w.north_product}
        assert allowed(w.carol, "change", Product) == set()
        assert access(w.carol).can("add", Grant)
        with refused():
            access(w.carol).save(Membership(realm=w.north, user=w.carol))
        assert unassign(w.alice, "editor", on=w.north, by=w.carol) == 1

    def test_it_does_not_stand_in_for_share(self, w):
        grant(w.alice, ESCALATE)
        with refused():
            grant(w.bob, "view", on=w.a1, by=w.alice)

    def test_it_ends_at_its_scope(self, clerk):
        w = clerk
        assign(w.alice, MANAGER, on=w.pA)
        for target in (w.b1, w.A, [w.a1, w.b1], Doc, Org):
            with refused():
                grant(w.bob, "delete", on=target, by=w.alice)
        for scope in ({"on": w.A}, {}):
            with refused():
                assign(w.alice, MANAGER, by=w.alice, **scope)
        with refused():
            grant(w.alice, ESCALATE, by=w.alice)
        grant(w.bob, "delete", on=w.a1, by=w.alice)
        assign(w.carol, MANAGER, on=w.pA, by=w.alice)
        assert allowed(w.bob, "delete", Doc) == {w.a1}

    def test_a_realms_manager_sees_and_changes_only_its_records(self, shops):
        w = shops
        w.south.members.add(w.alice)
        assign(w.alice, MANAGER, on=w.north)
        grant(w.bob, "change", on=[w.south_product, w.a1])
        grant(w.bob, "change", on=Shop)
        assign(w.bob, "editor", on=w.south)
        restrict("editor", "view", on=Product, where={"published": True})
        grant(w.bob, "change", on=w.north_product, by=w.alice)
        with refused():
            revoke(w.bob, "change", on=w.south_product, by=w.alice)
        with refused():
            unrestrict("editor", "view", on=Product, by=w.alice)
        assert [record.key for record in allowed(w.alice, "view", Grant)] == [w.north_product.pk]
        assert allowed(w.alice, "view", Assignment) == {w.alice.access_assignments.get()}
        assert allowed(w.alice, "view", Membership) == {w.north.memberships.get()}
        assert allowed(w.alice, "view", Restriction) == allowed(w.alice, "change", Role) == set()
        assert allowed(w.alice, "view", Role) == set(Role.objects.all())

    @pytest.mark.parametrize("who", ["manager", "superuser"])
    def test_a_confined_principal_gives_only_in_its_realm(self, shops, root, who):
        w = shops
        w.north.members.add(w.bob)
        w.south.members.add(w.alice)
        assign(w.alice, MANAGER)
        by = access(w.alice if who == "manager" else root, realm=w.north)
        for target in (w.south_product, Product, Doc):
            with refused():
                grant(w.bob, "change", on=target, by=by)
        with refused():
            assign(w.bob, "editor", by=by)
        with refused():
            grant(w.bob, ESCALATE, by=by)
        with refused():
            restrict("editor", "view", on=Doc, where=DRAFT, by=by)
        assign(w.bob, "editor", on=w.north, by=by)
        assert allowed(w.bob, "change", Product) == {w.north_product}


@pytest.mark.parametrize(
    ("slug", "actions"),
    [
        (MANAGER, {"add", "change", "view", "list", "delete"}),
        ("permission-editor", {"change", "view", "list"}),
        ("permission-viewer", {"view", "list"}),
    ],
)
def test_the_built_in_roles(w, slug, actions):
    assign(w.alice, slug)
    grant(w.bob, "view", on=w.a1)
    restrict("viewer", "view", on=Doc, where=DRAFT)
    for row in (given().get(), Assignment.objects.get(), Restriction.objects.get(), Role.objects.first()):
        assert {
            action for action in access(w.alice).actions(row) if row in allowed(w.alice, action, type(row))
        } == actions
        assert allowed(w.bob, "view", type(row)) == set()
    assert access(w.alice).has(ESCALATE) == (slug == MANAGER)


def test_records_have_no_wall_until_there_is_a_realm(w):
    assign(w.alice, "permission-viewer")
    assert w.alice.has_perm("accesscontrol.view_grant")
    assert not w.alice.has_perm("accesscontrol.change_grant")
    realm = factories.RealmFactory()
    assert not w.alice.has_perm("accesscontrol.view_grant")
    assign(w.bob, "viewer", on=realm)
    assert allowed(w.alice, "view", Assignment) == {w.alice.access_assignments.get()}


def test_a_superuser_confined_to_a_realm_gives_only_inside_it(shops, root):
    w, confined = shops, access(root, realm=shops.north)
    assign(w.bob, role_with("view", on=type(w.north_shop)), on=w.north, by=confined)
    with refused():
        assign(w.bob, "viewer", by=confined)
