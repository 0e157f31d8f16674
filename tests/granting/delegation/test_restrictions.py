"""The delegation cap on adding and lifting restrictions. Alice gives, and Bob receives."""

import pytest

from accesscontrol import assign, grant, granted, restrict, unassign, unrestrict
from accesscontrol.models import Restriction
from tests.app.models import Doc
from tests.granting.support import DRAFT, PUBLISHED, refused, role_with
from tests.support import allowed


class TestRestrictions:
    @pytest.fixture
    def limited(self, clerk):
        role = role_with()
        restrict(role, "view", on=Doc, where=PUBLISHED)
        assign(clerk.bob, "viewer")
        assign(clerk.bob, role, on=[clerk.pA, clerk.pB])
        return role

    def test_restricting_needs_share_on_the_whole_model(self, w):
        grant(w.alice, "share", on=w.a1)
        with refused():
            restrict("viewer", "view", on=Doc, where=DRAFT, by=w.alice)
        grant(w.alice, "share", on=Doc)
        restrict("viewer", "view", on=Doc, where=DRAFT, by=w.alice)
        assert Restriction.objects.count() == 1

    def test_lifting_needs_the_action_everywhere_and_for_good(self, w, limited, hours):
        assign(w.alice, "viewer", on=[w.A, w.B])
        grant(w.alice, "view", on=Doc, expires=hours(1))
        with refused():
            unrestrict(limited, "view", on=Doc, by=w.alice)
        grant(w.alice, "view", on=Doc)
        assert unrestrict(limited, "view", on=Doc, by=w.alice) == 1
        assert allowed(w.bob, "view", Doc) == {w.a1, w.a2, w.b1}

    def test_unassigning_a_restricting_role_gives_in_that_scope(self, w, limited):
        assign(w.alice, "viewer", on=w.A)
        with refused():
            unassign(w.bob, limited, on=w.pB, by=w.alice)
        unassign(w.bob, limited, on=w.pA, by=w.alice)
        assert allowed(w.bob, "view", Doc) == {w.a1, w.a2}

    def test_the_restricted_can_neither_free_themselves_nor_give_around_it(self, w, limited):
        outer = role_with("view", Doc)
        outer.includes.add(limited)
        assign(w.alice, outer)
        with refused():
            unassign(w.alice, outer, by=w.alice)
        with refused():
            unrestrict(limited, "view", on=Doc, by=w.alice)
        for target in (w.a1, Doc):
            with refused():
                grant(w.carol, "view", on=target, by=w.alice)
        grant(w.carol, "view", on=Doc, where=PUBLISHED, by=w.alice)
        assert allowed(w.carol, "view", Doc) == set()

    @pytest.mark.parametrize("action", ["view", "publish"])
    def test_view_is_not_given_by_one_who_may_not_list(self, clerk, policy, action):
        w, role = clerk, role_with(action, Doc)
        policy(Doc, rules={"view": granted(action)})
        restrict(role, "list", on=Doc, where=PUBLISHED)
        assign(w.alice, role)
        with refused():
            grant(w.bob, action, on=w.a1, by=w.alice)
