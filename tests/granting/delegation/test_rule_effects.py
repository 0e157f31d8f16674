"""The delegation cap counts all that a record opens or closes through rules. Alice gives, and Bob receives."""

import pytest
from django.contrib.auth.models import AnonymousUser

from accesscontrol import (
    EVERYONE,
    assign,
    grant,
    granted,
    has_role,
    may,
    me,
    restrict,
    revoke,
    unassign,
    unrestrict,
    where,
)
from accesscontrol.engine.engine import Engine, load_holdings
from accesscontrol.engine.principal import Principal
from accesscontrol.granting.delegation.cap import Cap
from accesscontrol.models import Restriction
from tests.app.models import Doc, Org, Product, Project, Task
from tests.granting.support import DRAFT, ESCALATE, PUBLISHED, refused, role_with
from tests.support import allowed


class TestRulesThatReadGrants:
    def test_an_action_held_by_a_rule_does_not_become_a_grant_that_opens_other_rows(self, clerk, policy):
        w = clerk
        policy(Project, rules={"view": granted() | where(lead=me)})
        policy(Doc, rules={"view": granted("view", on="project")})
        Project.objects.update(lead=w.alice)
        with refused():
            grant(w.alice, "view", on=w.pA, by=w.alice)
        grant(w.alice, "view", on=w.pB)
        grant(w.bob, "view", on=w.pB, by=w.alice)
        assert allowed(w.bob, "view", Doc) == {w.b1}

    def test_nor_one_that_opens_another_action(self, clerk, policy):
        w = clerk
        policy(Doc, rules={"change": granted() | where(owner=me), "delete": granted("change")})
        Doc.objects.update(owner=w.alice)
        with refused():
            grant(w.alice, "change", on=w.a1, by=w.alice)

    def test_a_restriction_is_not_escaped_through_the_parent(self, clerk, policy):
        w, limited = clerk, role_with("view", Project)
        policy(Doc, rules={"view": may("view", on="project")})
        restrict(limited, "view", on=Doc, where=PUBLISHED)
        assign(w.alice, limited)
        with refused():
            grant(w.bob, "view", on=w.pA, by=w.alice)

    @pytest.mark.parametrize("first", [may("view", on="org"), granted("view", on="org"), has_role("auditor")])
    @pytest.mark.parametrize("asked", ["view", "list"])
    def test_nor_through_a_chain_of_rules(self, clerk, policy, first, asked):
        w, limited, role = clerk, role_with(), role_with("view", Org, slug="auditor")
        policy(Project, rules={"view": first})
        policy(Doc, rules={"view": may(asked, on="project")})
        restrict(limited, "view", on=Doc, where=PUBLISHED)
        assign(w.alice, role)
        assign(w.alice, limited)
        with refused():
            assign(w.bob, role, on=w.A, by=w.alice)
        unassign(w.alice, limited)
        assign(w.bob, role, on=w.A, by=w.alice)
        assert allowed(w.bob, "view", Doc) == {w.a1, w.a2}

    def test_a_chain_on_one_row_is_judged_on_that_row(self, clerk, policy):
        w, limited = clerk, role_with("change", Doc)
        policy(Doc, rules={"publish": may("change"), "delete": may("publish")})
        Doc.objects.filter(pk=w.a1.pk).update(**PUBLISHED)
        restrict(limited, "delete", on=Doc, where=DRAFT)
        assign(w.alice, limited)
        with refused():
            grant(w.bob, "change", on=w.a1, by=w.alice)
        grant(w.bob, "change", on=w.a2, by=w.alice)
        assert allowed(w.bob, "delete", Doc) == {w.a2}

    @pytest.mark.parametrize("parent", ["project", None])
    @pytest.mark.parametrize("way", ["grant", "assign", "grant to its role"])
    def test_everyone_is_given_only_what_a_public_rule_opens_to_the_granting_user_too(self, clerk, policy, parent, way):
        w, role = clerk, role_with()
        policy(Project, public={"view": granted()})
        policy(Doc, parent=parent, public={"view": granted(on="project")})
        grant(w.alice, "view", on=w.pA)
        grant(w.bob, "view", on=w.pA, by=w.alice)
        if way == "assign":
            grant(role, "view", on=w.pA)
            call, arguments = assign, (EVERYONE, role)
        else:
            assign(EVERYONE, role)
            call, arguments = grant, (EVERYONE if way == "grant" else role, "view")
        with refused():
            call(*arguments, on=w.pA, by=w.alice)
        if parent:
            assign(w.alice, "viewer", on=w.pA)
        else:
            policy(Doc, parent=None, rules={"view": granted(on="project")}, public={"view": granted(on="project")})
        call(*arguments, on=w.pA, by=w.alice)
        assert allowed(AnonymousUser(), "view", Doc) == {w.a1, w.a2}

    def test_a_role_of_everyone_includes_only_what_the_granting_user_could_publish(self, clerk, policy):
        w, outer, inner = clerk, role_with(), role_with("view", Project)
        policy(Doc, public={"view": granted(on="project")})
        assign(w.alice, inner)
        cap = Cap(Engine(principal := Principal(w.alice), load_holdings(principal)))
        cap.check_includes(outer.pk, [inner.pk], [])
        assign(EVERYONE, outer)
        with refused():
            cap.check_includes(outer.pk, [inner.pk], [])

    def test_a_grant_that_opens_ones_own_rows_is_given_only_on_the_granting_users(self, clerk, policy):
        w = clerk
        policy(Doc, rules={"view": granted() & where(owner=me)})
        Doc.objects.filter(pk=w.a1.pk).update(owner=w.alice)
        Doc.objects.filter(pk=w.a2.pk).update(owner=w.bob)
        with refused():
            grant(w.bob, "view", on=w.a1, by=w.alice)
        assign(w.alice, "viewer")
        for call, what, target in [(grant, "view", w.a2), (grant, "view", Doc), (assign, "viewer", w.pA)]:
            with refused():
                call(w.bob, what, on=target, by=w.alice)
        grant(w.bob, "view", on=w.a1, by=w.alice)
        assert allowed(w.bob, "view", Doc) == set()

    def test_a_held_grant_on_the_parent_opens_the_receivers_own_rows(self, clerk, policy):
        w = clerk
        policy(Project, rules={"view": granted() | where(lead=me)})
        policy(Doc, rules={"view": granted(on="project") & where(owner=me)})
        Project.objects.update(lead=w.alice)
        Doc.objects.update(owner=w.bob)
        grant(w.alice, "view", on=w.pA)
        for target in (w.pB, Project):
            with refused():
                grant(w.bob, "view", on=target, by=w.alice)
        grant(w.bob, "view", on=w.pA, by=w.alice)
        assert (allowed(w.alice, "view", Doc), allowed(w.bob, "view", Doc)) == (set(), {w.a1, w.a2})

    def test_ending_what_a_negated_rule_reads_needs_escalate(self, clerk, policy):
        w, banned, muted = clerk, role_with(slug="banned"), role_with("publish", Doc)
        policy(Doc, require={"view": ~has_role("banned") & ~granted("publish")})
        assign(w.alice, "viewer")
        assign(w.alice, banned, on=w.a1)
        assign(w.alice, muted, on=w.a2)
        grant(w.alice, "publish", on=w.b1)
        for call, what, row in [(unassign, banned, w.a1), (unassign, muted, w.a2), (revoke, "publish", w.b1)]:
            with refused():
                call(w.alice, what, on=row, by=w.alice)
        grant(w.alice, ESCALATE)
        revoke(w.alice, "publish", on=w.b1, by=w.alice)
        assert allowed(w.alice, "view", Doc) == {w.b1}


class TestChainsOfNegations:
    """Here whoever may not change a document may delete it, so taking a grant or role away gives."""

    @pytest.fixture
    def reader(self, clerk, policy):
        policy(Doc, rules={"change": may("view"), "delete": ~may("change")})
        assign(clerk.alice, "viewer")
        return role_with()

    def test_what_closes_through_may_is_not_taken_away(self, w, reader):
        grant(w.bob, "view", on=w.a1)
        assign(w.bob, "viewer", on=w.a2)
        for call, what, row in [(revoke, "view", w.a1), (unassign, "viewer", w.a2)]:
            with refused():
                call(w.bob, what, on=row, by=w.alice)
        grant(w.bob, "add", on=w.a1)
        assert revoke(w.bob, "add", on=w.a1, by=w.alice) == 1

    def test_nor_is_it_restricted(self, w, reader):
        with refused():
            restrict(reader, "view", on=Doc, where=PUBLISHED, by=w.alice)
        restrict(reader, "view", on=Doc, where=PUBLISHED)
        with refused():
            assign(w.bob, reader, by=w.alice)

    def test_what_opens_through_two_negations_is_not_given(self, w, reader, policy):
        policy(Doc, rules={"change": ~granted("view"), "delete": ~may("change") & ~where(owner=me)})
        Doc.objects.update(owner=w.alice)
        for call, what in [(grant, "view"), (assign, "viewer")]:
            with refused():
                call(w.bob, what, on=w.a1, by=w.alice)


def test_a_restriction_that_two_negations_read_is_not_lifted(clerk, policy):
    w, role = clerk, role_with()
    policy(Doc, rules={"change": ~may("view"), "delete": ~may("change") & ~where(owner=me)})
    restrict(role, "view", on=Doc, where=PUBLISHED)
    assign(w.bob, role)
    grant(w.alice, "view", on=Doc)
    with refused():
        unrestrict(role, "view", on=Doc, by=w.alice)
    with refused():
        unassign(w.bob, role, by=w.alice)


class TestRulesThatReachIntoOtherRealms:
    def test_a_role_that_rules_name_is_not_given_behind_a_wall(self, clerk, shops, policy):
        w, role = shops, role_with(slug="auditor")
        policy(Product, rules={"change": has_role("auditor")})
        w.south.members.add(w.bob)
        assign(w.alice, role)
        with refused():
            assign(w.bob, role, by=w.alice)
        assign(w.bob, role, on=w.north, by=w.alice)
        assert allowed(w.bob, "change", Product) == set()

    def test_nor_one_that_opens_rows_there_through_may(self, clerk, shops, policy):
        w, role = shops, role_with(slug="auditor")
        policy(Project, rules={"view": has_role("auditor")})
        policy(Task, parent="shop", rules={"view": may("view", on="project")})
        Task.objects.create(shop=w.south_shop, project=w.pB)
        assign(w.alice, role)
        with refused():
            assign(w.bob, role, on=w.pB, by=w.alice)
        assign(w.bob, role, on=w.pA, by=w.alice)

    @pytest.mark.parametrize("rule", [granted(on="project"), may("view", on="project")])
    def test_nor_is_a_shared_row_that_opens_rows_there(self, clerk, shops, policy, rule):
        w = shops
        policy(Task, parent="shop", rules={"view": rule})
        Task.objects.create(shop=w.north_shop, project=w.pA)
        Task.objects.create(shop=w.south_shop, project=w.pB)
        assign(w.alice, role := role_with("view", Project))
        for call, what, target in [(grant, "view", w.pB), (grant, "view", Project), (assign, role, w.B)]:
            with refused():
                call(w.bob, what, on=target, by=w.alice)
        grant(w.bob, "view", on=w.pA, by=w.alice)
        assign(w.bob, role, on=w.A, by=w.alice)


def test_restricting_an_action_that_a_negated_rule_reads_needs_escalate(w, policy):
    policy(Doc, rules={"delete": granted() & ~may("publish")})
    role = role_with()
    grant(w.alice, ["add", "view"], on=Restriction)
    grant(w.alice, ["view", "change", "publish", "share"], on=Doc)
    restrict(role, "change", on=Doc, where={"pages": 1}, by=w.alice)
    with refused():
        restrict(role, "publish", on=Doc, where={"pages": 1}, by=w.alice)


def test_a_requirement_does_not_excuse_the_granting_user_from_rows_that_the_action_opens(w, policy):
    grant(w.alice, ["publish", "share"], on=Doc)
    policy(Doc, require={"publish": where(pages=1)})
    grant(w.bob, "publish", on=Doc, by=w.alice)
    policy(Doc, rules={"delete": granted("publish") & ~where(owner=None)}, require={"publish": where(pages=1)})
    with refused():
        grant(w.carol, "publish", on=Doc, by=w.alice)
