"""`by=`. Alice gives, and Bob receives."""

import pytest
from django.contrib.auth.models import AnonymousUser

from accesscontrol import (
    EVERYONE,
    access,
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
from accesscontrol.engine.engine import Engine
from accesscontrol.engine.holdings import loading
from accesscontrol.engine.principal import BEARER, Bearer, Principal
from accesscontrol.granting.delegation.cap import Cap
from accesscontrol.models import Assignment, Grant, Membership, Restriction, Role
from tests import factories
from tests.app.models import Doc, File, Folder, Org, Product, Project, Shop, Task
from tests.granting.support import given, refused, role_with
from tests.support import allowed

DRAFT, PUBLISHED = {"status": "draft"}, {"status": "published"}
MANAGER, ESCALATE = "permission-manager", "accesscontrol.escalate"


@pytest.fixture
def clerk(w):
    """Alice may write our records, and holds nothing to give."""
    for model in (Grant, Assignment, Restriction):
        grant(w.alice, ["add", "change", "delete"], on=model)
    return w


def test_giving_needs_share_and_each_action(w):
    grant(w.alice, ["view", "change"], on=w.a1)
    with refused() as caught:
        grant(w.bob, "view", on=w.a1, by=w.alice)
    assert caught.value.missing == ["share"]
    grant(w.alice, "share", on=w.a1)
    with refused() as caught:
        grant(w.bob, ["view", "delete"], on=w.a1, by=w.alice)
    assert caught.value.missing == ["delete"]
    for target in ([w.a1, w.a2], Doc):
        with refused():
            grant(w.bob, "view", on=target, by=w.alice)
    grant(w.bob, "view", on=w.a1, by=w.alice)
    assert allowed(w.bob, "view", Doc) == {w.a1}


def test_taking_away_needs_share(w):
    grant(w.bob, "delete", on=[w.a1, w.a2])
    grant(w.alice, "share", on=w.a1)
    with refused():
        revoke(w.bob, "delete", on=[w.a1, w.a2], by=w.alice)
    assert revoke(w.bob, "delete", on=w.a1, by=w.alice) == 1
    assert allowed(w.bob, "delete", Doc) == {w.a2}


def test_the_matching_action_on_our_model_stands_in_for_share(w):
    grant(w.alice, "view", on=Doc)
    grant(w.alice, "add", on=Grant)
    grant(w.bob, "view", on=w.a1, by=w.alice)
    with refused():
        revoke(w.bob, "view", on=w.a1, by=w.alice)
    with refused():
        assign(w.bob, "viewer", on=w.a1, by=w.alice)
    assert allowed(w.bob, "view", Doc) == {w.a1}


def test_revoke_is_judged_on_the_records_that_it_would_delete(w, hours):
    grant(w.alice, "delete", on=Grant, where={"expires__isnull": True})
    grant(w.bob, "view", on=w.a1, expires=hours(1))
    grant(w.bob, "view", on=w.a2)
    with refused():
        revoke(w.bob, "view", on=w.a1, by=w.alice)
    assert revoke(w.bob, "view", on=w.a2, by=w.alice) == 1


def test_anonymous_and_inactive_givers_give_nothing_and_superusers_anything(w, root):
    assign(w.bob, MANAGER, by=root)
    root.is_active = False
    for by in (AnonymousUser(), root):
        with refused():
            grant(w.carol, "view", on=w.a1, by=by)
    grant(w.carol, "view", on=w.a1, by=w.bob)
    assert allowed(w.carol, "view", Doc) == {w.a1}


def test_an_owner_shares_what_a_rule_gives(w, policy):
    policy(Doc, rules={"*": granted() | where(owner=me), "view": granted() | granted("change") | where(owner=me)})
    Doc.objects.filter(pk=w.a1.pk).update(owner=w.alice)
    grant(w.bob, "change", on=w.a1, by=w.alice)
    w.a2.owner = w.alice
    with refused():
        grant(w.bob, "change", on=w.a2, by=w.alice)
    assert allowed(w.bob, "view", Doc) == {w.a1}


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


def test_a_requirement_that_picks_the_givers_rows_bounds_what_is_given(clerk, policy):
    w, role = clerk, role_with("publish", Doc)
    policy(Doc, require={"publish": where(owner=me)})
    assign(w.alice, role, on=w.A)
    with refused():
        assign(w.bob, role, on=w.pA, by=w.alice)


class TestDuration:
    def test_nothing_outlasts_what_the_giver_holds(self, clerk, hours):
        w = clerk
        assign(w.alice, "viewer", on=w.pA, expires=hours(2))
        for expires in (None, hours(3)):
            with refused():
                grant(w.alice, "view", on=w.a1, expires=expires, by=w.alice)
            with refused():
                assign(w.bob, "viewer", on=w.pA, expires=expires, by=w.alice)
        grant(w.bob, "view", on=w.a1, expires=hours(2), by=w.alice)
        assert allowed(w.bob, "view", Doc) == {w.a1}

    @pytest.mark.parametrize("limit", [0, 200])
    def test_the_longest_holding_counts(self, clerk, hours, configure, limit):
        w = clerk
        configure(INLINE_LIMIT=limit)
        grant(w.alice, "view", on=[w.a1, w.a2], expires=hours(1))
        grant(w.alice, "view", on=w.a1)
        grant(w.bob, "view", on=w.a1, by=w.alice)
        with refused():
            grant(w.bob, "view", on=w.a2, by=w.alice)
        assert allowed(w.bob, "view", Doc) == {w.a1}

    def test_a_roles_expiring_grant_is_needed_only_that_long(self, clerk, hours):
        w, role = clerk, role_with("view", Doc, expires=hours(1))
        grant(role, "delete", on=Doc, expires=hours(-1))
        grant(w.alice, "view", on=Doc, expires=hours(1))
        assign(w.bob, role, on=w.pB, by=w.alice)
        assert allowed(w.bob, "view", Doc) == {w.b1}

    def test_a_token_bounds_what_its_bearer_gives_to_themselves_alone(self, clerk, shops, hours):
        w = shops
        roles = ((Role.objects.get(slug="editor").pk, False),)
        setattr(w.alice, BEARER, Bearer(w.north.pk, {}, roles=roles, expires=hours(1)))
        with refused():
            assign(w.alice, "editor", on=w.north, by=w.alice)
        assign(w.alice, "viewer", on=w.north_shop, expires=hours(1), by=w.alice)
        grant(w.bob, "change", on=w.north_product, expires=hours(24), by=w.alice)
        assign(w.bob, "editor", on=w.north, by=w.alice)
        assert w.bob.access_assignments.count() == 1
        # What is stored still ends when it says.
        grant(w.alice, "delete", on=w.north_product, expires=hours(2))
        with refused():
            grant(w.bob, ["change", "delete"], on=w.north_product, expires=hours(3), by=w.alice)
        grant(w.bob, "change", on=w.north_product, expires=hours(3), by=w.alice)


class TestFields:
    def test_a_field_is_given_only_by_one_who_holds_it(self, clerk):
        w = clerk
        grant(w.alice, ["view", "change"], on=Doc)
        grant(w.alice, "view", on=w.a1, fields="secret")
        for action, target, fields in [("view", w.a2, "secret"), ("view", Doc, "*"), ("change", w.a1, "secret")]:
            with refused():
                grant(w.bob, action, on=target, fields=fields, by=w.alice)
        grant(w.bob, "view", on=Doc, by=w.alice)
        grant(w.bob, "view", on=w.a1, fields="*", by=w.alice)
        assert set(access(w.bob).filter("view", Doc, "secret")) == {w.a1}

    @pytest.mark.parametrize("call", [grant, restrict])
    def test_a_condition_cannot_probe_a_hidden_field(self, clerk, call):
        w, probe = clerk, {"secret__startswith": "secret-a"}
        grant(w.alice, "view", on=Doc)
        with refused():
            call("viewer", "view", on=Doc, where=probe, by=w.alice)
        grant(w.alice, "view", on=Doc, fields="secret")
        call("viewer", "view", on=Doc, where=probe, by=w.alice)
        assert (Grant if call is grant else Restriction).objects.filter(condition__isnull=False).count() == 1

    def test_a_condition_cannot_probe_a_related_row_of_the_same_model(self, clerk, policy):
        w, child = clerk, factories.FolderFactory(parent=factories.FolderFactory())
        policy(Folder, protected_fields=["name"], condition_paths=["parent"])
        grant(w.alice, "view", on=child)
        grant(w.alice, "view", on=child, fields="name")
        with refused():
            grant(w.bob, "view", on=child, where={"parent__name": "guess"}, by=w.alice)
        grant(w.bob, "view", on=child, where={"name": child.name}, by=w.alice)
        assert allowed(w.bob, "view", Folder) == {child}


class TestRoles:
    def test_included_roles_count(self, clerk):
        w, outer, inner = clerk, role_with("view", Doc), role_with()
        outer.includes.add(inner)
        inner.includes.add(role_with("delete", Doc))
        grant(w.alice, "view", on=Doc)
        with refused(match="delete"):
            assign(w.bob, outer, on=w.pB, by=w.alice)
        grant(w.alice, "delete", on=Doc)
        assign(w.bob, outer, on=w.pB, by=w.alice)
        assert allowed(w.bob, "delete", Doc) == {w.b1}

    def test_an_empty_role_cannot_be_taken_and_then_filled(self, clerk):
        w, role = clerk, role_with()
        assign(w.alice, role, by=w.alice)
        with refused():
            grant(role, "view", on=Doc, by=w.alice)
        with refused():
            grant(role, ESCALATE, by=w.alice)

    def test_a_default_role_cannot_be_emptied_taken_and_refilled_by_migrate(self, clerk):
        with refused(match="default_roles"):
            revoke("editor", "change", on=Doc, by=clerk.alice)

    def test_named_permissions_are_capped(self, clerk):
        w, role = clerk, role_with("reports.generate")
        with refused():
            grant(w.bob, "reports.generate", by=w.alice)
        with refused():
            assign(w.bob, role, by=w.alice)
        grant(w.alice, "reports.generate")
        assign(w.bob, role, by=w.alice)
        assert access(w.bob).has("reports.generate")

    def test_a_role_that_rules_name_is_given_by_its_unrestricted_holders(self, clerk, policy):
        w, role, limited = clerk, role_with(slug="auditor"), role_with()
        policy(Doc, rules={"view": has_role("auditor")})
        restrict(limited, "view", on=Doc, where=PUBLISHED)
        assign(w.alice, role, on=w.A)
        with refused():
            assign(w.bob, role, on=w.pB, by=w.alice)
        assign(w.bob, role, on=w.pA, by=w.alice)
        assert allowed(w.bob, "view", Doc) == {w.a1, w.a2}
        assign(w.alice, limited)
        with refused():
            assign(w.carol, role, on=w.pA, by=w.alice)

    def test_a_conditional_hold_on_our_records_does_not_give_all_of_them(self, w):
        role = role_with("view", Grant)
        grant(w.alice, "share", on=w.pA)
        grant(w.alice, "view", on=Grant, where={"user__isnull": True})
        with refused():
            assign(w.alice, role, on=w.pA, by=w.alice)
        assign(w.alice, role, on=w.A)
        assign(w.bob, role, on=w.pA, by=w.alice)
        assert allowed(w.bob, "view", Grant) == {given().get(key_int=w.pA.pk)}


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
    def test_everyone_is_given_only_what_a_public_rule_opens_to_the_giver_too(self, clerk, policy, parent, way):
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

    def test_a_role_of_everyone_includes_only_what_the_giver_could_publish(self, clerk, policy):
        w, outer, inner = clerk, role_with(), role_with("view", Project)
        policy(Doc, public={"view": granted(on="project")})
        assign(w.alice, inner)
        cap = Cap(Engine(principal := Principal(w.alice), loading.load(principal)))
        cap.change_includes(outer.pk, [inner.pk], [])
        assign(EVERYONE, outer)
        with refused():
            cap.change_includes(outer.pk, [inner.pk], [])

    def test_a_grant_that_opens_ones_own_rows_is_given_only_on_the_givers(self, clerk, policy):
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


def test_options_may_be_given_by_position(w, root):
    grant(w.bob, "view", Doc, DRAFT, None, None, root)
    restrict("viewer", "view", Doc, DRAFT, root)
    assert (revoke(w.bob, "view", Doc, DRAFT), unrestrict("viewer", "view", Doc, DRAFT)) == (1, 1)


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
