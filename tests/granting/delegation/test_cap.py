"""The delegation cap on calls with `by=`. Alice gives, and Bob receives."""

import pytest
from django.contrib.auth.models import AnonymousUser

from accesscontrol import access, assign, grant, granted, has_role, me, restrict, revoke, where
from accesscontrol.engine.principal import BEARER, Bearer
from accesscontrol.models import Grant, Restriction, Role
from tests import factories
from tests.app.models import Doc, Folder
from tests.granting.support import ESCALATE, MANAGER, PUBLISHED, given, refused, role_with
from tests.support import allowed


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


def test_anonymous_and_inactive_users_give_nothing_and_superusers_anything(w, root):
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


class TestDuration:
    def test_nothing_outlasts_what_the_granting_user_holds(self, clerk, hours):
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
    def test_a_condition_cannot_reveal_a_hidden_field(self, clerk, call):
        w, probe = clerk, {"secret__startswith": "secret-a"}
        grant(w.alice, "view", on=Doc)
        with refused():
            call("viewer", "view", on=Doc, where=probe, by=w.alice)
        grant(w.alice, "view", on=Doc, fields="secret")
        call("viewer", "view", on=Doc, where=probe, by=w.alice)
        assert (Grant if call is grant else Restriction).objects.filter(condition__isnull=False).count() == 1

    def test_a_condition_cannot_reveal_a_related_row_of_the_same_model(self, clerk, policy):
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
