"""Access is passed on only for the rows where it is held. Alice gives, and Bob receives."""

import pytest

from accesscontrol import EVERYONE, assign, grant, granted, me, where
from tests import factories
from tests.app.models import Doc, File, Folder, Product, Project
from tests.granting.support import DRAFT, PUBLISHED, refused, role_with
from tests.support import allowed


class TestScope:
    def test_a_role_is_passed_on_at_or_below_its_scope(self, clerk):
        w = clerk
        assign(w.alice, "editor", on=w.pA)
        for scope in ({"on": w.A}, {"on": w.pB}, {"on": [w.pA, w.pB]}, {}):
            with refused():
                assign(w.bob, "editor", by=w.alice, **scope)
        assign(w.bob, "editor", on=w.pA, by=w.alice)
        assign(w.carol, "viewer", on=w.a1, by=w.alice)
        assert allowed(w.bob, "change", Doc) == {w.a1, w.a2}
        assert allowed(w.carol, "view", Doc) == {w.a1}

    def test_holding_every_present_row_is_not_holding_their_parent(self, clerk):
        w, role = clerk, role_with("delete", Doc)
        grant(w.alice, "delete", on=Doc.objects.all())
        with refused():
            assign(w.bob, role, on=w.pA, by=w.alice)
        with refused():
            grant(w.bob, "delete", on=Doc, by=w.alice)

    def test_a_folder_stands_for_its_whole_tree(self, clerk):
        w, top = clerk, factories.FolderFactory()
        middle = factories.FolderFactory(parent=top)
        bottom = factories.FolderFactory(parent=middle)
        file = File.objects.create(name="file", folder=bottom)
        assign(w.alice, "viewer", on=middle)
        grant(w.alice, "view", on=top)
        for role in ("viewer", role_with("view", Folder)):
            with refused():
                assign(w.bob, role, on=top, by=w.alice)
        assign(w.bob, "viewer", on=bottom, by=w.alice)
        assign(w.carol, "viewer", on=middle, by=w.alice)
        assert (allowed(w.bob, "view", Folder), allowed(w.bob, "view", File)) == ({bottom}, {file})
        assert allowed(w.carol, "view", Folder) == {middle, bottom}

    def test_the_realm_wall_bounds_what_is_held(self, clerk, shops):
        w = shops
        w.north.members.add(w.bob)
        assign(w.alice, "editor")
        for scope in ({"on": w.south}, {"on": w.south_shop}, {}):
            with refused():
                assign(w.bob, "editor", by=w.alice, **scope)
        with refused():
            grant(w.bob, "change", on=Product, by=w.alice)
        assign(w.bob, "editor", on=w.north, by=w.alice)
        assign(w.bob, "editor", on=w.north_shop, by=w.alice)
        assert allowed(w.bob, "change", Product) == {w.north_product}

    def test_a_condition_may_be_kept_or_narrowed_and_not_widened(self, clerk):
        w = clerk
        grant(w.alice, "change", on=Doc, where=DRAFT)
        for wider in (None, PUBLISHED, [DRAFT, {"pages": 1}]):
            with refused():
                grant(w.bob, "change", on=Doc, where=wider, by=w.alice)
        grant(w.carol, "change", on=Doc, where=DRAFT, by=w.alice)
        grant(w.bob, "change", on=Doc, where={**DRAFT, "name": "doc-a1"}, by=w.alice)
        assert allowed(w.bob, "change", Doc) == {w.a1}

    def test_me_means_other_rows_to_the_receiver(self, clerk):
        w = clerk
        grant(w.alice, "change", on=Doc, where={"owner": me})
        with refused():
            grant(w.bob, "change", on=Doc, where={"owner": me}, by=w.alice)

    @pytest.mark.parametrize("condition", [PUBLISHED, {"project__name": "renamed"}])
    @pytest.mark.parametrize("scope", ["a1", "pA"])
    def test_a_condition_that_no_row_meets_yet_still_gives(self, clerk, condition, scope):
        w, role = clerk, role_with("delete", Doc, where=condition)
        with refused():
            assign(w.alice, role, on=getattr(w, scope), by=w.alice)
        assign(w.alice, role, on=w.A)
        assign(w.bob, role, on=getattr(w, scope), by=w.alice)
        Doc.objects.filter(pk=w.a1.pk).update(**PUBLISHED)
        Project.objects.update(name="renamed")
        assert w.a1 in allowed(w.bob, "delete", Doc) - {w.b1}

    def test_a_roles_row_outside_the_scope_could_be_moved_in(self, clerk):
        w, role = clerk, role_with("delete", clerk.b1)
        with refused():
            assign(w.alice, role, on=w.pA, by=w.alice)
        assign(w.bob, role, on=w.a1, by=w.alice)
        assign(w.alice, role_with("delete", Doc), on=w.pA)
        assign(w.bob, role, on=w.pA, by=w.alice)
        with refused():
            assign(w.bob, role, on=w.pB, by=w.alice)
        assert allowed(w.bob, "delete", Doc) == set()

    def test_a_rule_that_binds_everyone_alike_is_no_obstacle(self, clerk, policy):
        w = clerk
        policy(Doc, rules={"view": granted() & where(**DRAFT)})
        Doc.objects.exclude(pk=w.a1.pk).update(**PUBLISHED)
        grant(w.alice, "view", on=Doc)
        grant(w.bob, "view", on=Doc, by=w.alice)
        assert allowed(w.bob, "view", Doc) == {w.a1}
        policy(Doc, public={"view": granted()})
        with refused():
            grant(EVERYONE, "view", on=Doc, by=w.alice)


def test_a_role_is_passed_on_although_nobody_may_use_it_on_their_own_rows(clerk, policy):
    w, role = clerk, role_with("publish", Doc)
    policy(Doc, require={"publish": where(**DRAFT) & ~where(owner=me)})
    Doc.objects.filter(pk=w.a1.pk).update(owner=w.alice)
    assign(w.alice, role, on=w.A)
    for call, what, row in [(assign, role, w.pB), (assign, role, w.a1), (grant, "publish", w.a1)]:
        with refused():
            call(w.bob, what, on=row, by=w.alice)
    assign(w.bob, role, on=w.pA, by=w.alice)
    assert allowed(w.bob, "publish", Doc) == {w.a1, w.a2}


def test_a_requirement_that_picks_the_granting_users_rows_bounds_what_is_given(clerk, policy):
    w, role = clerk, role_with("publish", Doc)
    policy(Doc, require={"publish": where(owner=me)})
    assign(w.alice, role, on=w.A)
    with refused():
        assign(w.bob, role, on=w.pA, by=w.alice)
