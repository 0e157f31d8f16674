"""Joining, leaving, renaming and deleting groups. Alice makes the change, over REST."""

import pytest
from django.contrib.auth.models import Group, Permission, User
from django.db.models import Q
from rest_framework.test import APIClient

from accesscontrol import (
    ALWAYS,
    AccessDenied,
    RowContext,
    access,
    assign,
    constraint,
    grant,
    granted,
    may,
    me,
    predicate,
    restrict,
    where,
)
from accesscontrol.engine.principal import BEARER, Bearer
from accesscontrol.models import Role
from tests import factories
from tests.app.models import Crew, Doc, Product, Shop, Task
from tests.rest.support import stored, viewset
from tests.support import allowed

MANAGER = "permission-manager"


@pytest.fixture(autouse=True)
def routes(w, serve, policy):
    policy(User, rules={"*": ALWAYS})
    policy(Group, rules={"*": ALWAYS})
    serve(users=viewset(User), groups=viewset(Group))
    w.team, w.idle = factories.GroupFactory(name="team"), factories.GroupFactory(name="idle")


def send(editor, method, url, **body):
    client = APIClient()
    client.force_authenticate(stored(editor))
    return getattr(client, method)(url, body).status_code


def put_in(editor, user, *groups):
    return send(editor, "patch", f"/users/{user.pk}/", groups=[group.pk for group in groups])


RULES = {
    "a join": where(team__user=me),
    "a path from me": where(team__in=me.groups),
    "a longer join": where(team__user__username=me.username),
    "a subquery": where(team__in=Group.objects.filter(user__username="bob")),
    "a predicate": predicate(lambda principal, row: principal.groups.filter(pk=row.team_id).exists()),
    "two negations": ~where(~Q(team__user=me)),
}


class TestRulesThatReadGroups:
    @pytest.fixture(autouse=True)
    def task(self, w, routes, policy):
        policy(Task, condition_paths=["team", "team__user"])
        w.task = Task.objects.create(name="task", team=w.team)

    @pytest.mark.parametrize("rule", RULES)
    def test_joining_gives_what_the_rule_opens(self, w, policy, rule):
        policy(Task, rules={"change": granted() | RULES[rule]})
        assert put_in(w.bob, w.bob, w.team) == put_in(w.alice, w.bob, w.team) == 403
        assert put_in(w.alice, w.bob, w.idle) == 200
        assert allowed(stored(w.bob), "change", Task) == set()
        grant(w.alice, "change", on=Task)
        assert put_in(w.alice, w.bob, w.team) == 200
        assert allowed(stored(w.bob), "change", Task) == {w.task}

    @pytest.mark.parametrize("rule", ["a join", "a path from me", "a predicate"])
    def test_a_member_lets_others_in(self, w, policy, rule):
        policy(Task, rules={"change": RULES[rule]})
        w.team.user_set.add(w.alice)
        assert put_in(w.alice, w.bob, w.team) == 200

    def test_what_the_user_had_anyway_is_not_given(self, w, policy):
        policy(Task, rules={"change": where(team__user=me) | predicate(lambda principal, row: principal == w.bob)})
        assert [put_in(w.alice, user, w.team) for user in (w.bob, w.carol)] == [200, 403]

    def test_unless_they_had_it_by_a_grant_that_may_be_revoked(self, w, policy):
        policy(Task, rules={"change": granted() | where(team__user=me)})
        grant(w.bob, "change", on=w.task)
        assert put_in(w.alice, w.bob, w.team) == 403

    @pytest.mark.parametrize("condition", [{"team__user": me}, {"team__in": me.groups}])
    def test_a_stored_condition_reads_them_too(self, w, condition):
        grant(w.bob, "view", on=Task, where=condition)
        assert [put_in(w.alice, user, w.team) for user in (w.bob, w.carol)] == [403, 200]

    def test_so_does_a_field_rule(self, w, policy):
        policy(Task, rules={"view": ALWAYS}, protected_fields=["name"], field_rules={"name": {"view": RULES["a join"]}})
        assert put_in(w.alice, w.bob, w.team) == 403

    def test_so_does_a_constraint(self, w, policy, declarations):
        @constraint(RowContext)
        def own_team(context):
            if context.model is Task:
                context.narrow(where(team__user=me))

        policy(Task, rules={"view": ALWAYS})
        assert put_in(w.alice, w.bob, w.team) == 403

    def test_nothing_outlasts_what_the_editor_holds(self, w, policy, hours):
        policy(Task, rules={"change": granted() | where(team__user=me)})
        grant(w.alice, "change", on=Task, expires=hours(1))
        assert put_in(w.alice, w.alice, w.team) == 403
        assign(w.alice, MANAGER, on=w.task)
        assert put_in(w.alice, w.bob, w.team) == 200

    def test_leaving_or_deleting_a_group_that_a_rule_bars_is_giving(self, w, policy):
        policy(Task, rules={"view": ~where(team__user=me)})
        w.team.user_set.add(w.alice, w.bob)
        assert put_in(w.alice, w.alice) == send(w.alice, "delete", f"/groups/{w.team.pk}/") == 403
        assert put_in(w.carol, w.alice) == 200
        assert send(w.carol, "delete", f"/groups/{w.team.pk}/") == 204

    def test_a_group_is_not_renamed_into_one_that_a_rule_knows(self, w, policy):
        policy(Doc, rules={"view": predicate(lambda principal, row: principal.groups.filter(name="board").exists())})
        w.team.user_set.add(w.alice)
        assert [send(w.alice, "patch", f"/groups/{w.team.pk}/", name=name) for name in ("board", "crew")] == [403, 200]


class TestAGroupOfTwoRealms:
    @pytest.fixture(autouse=True)
    def tenants(self, shops, routes):
        """Alice manages the north. Carol is only there, and Bob is in the south too."""
        w = shops
        assign(w.alice, MANAGER, on=w.north)
        w.north.members.add(w.bob, w.carol)
        w.south.members.add(w.bob)
        assign(w.team, "viewer", on=w.north)

    def test_the_souths_grants_bind_only_for_its_members(self, w):
        assert put_in(w.alice, w.bob, w.team) == put_in(w.alice, w.bob) == 200
        assign(w.team, "editor", on=w.south)
        assert [put_in(w.alice, user, w.team) for user in (w.bob, w.carol)] == [403, 200]
        assert allowed(stored(w.carol), "change", Product) == set()

    def test_unless_a_rule_reads_them_from_outside_the_wall(self, w, policy):
        policy(Task, rules={"view": granted(on="shop")})
        grant(w.team, "view", on=w.south_shop)
        assert put_in(w.alice, w.carol, w.team) == 403
        policy(Task, parent="shop", rules={"view": granted(on="shop") | may("view", on="shop")})
        assert put_in(w.alice, w.carol, w.team) == 200

    @pytest.mark.parametrize("through", ["a role", "a permission", "a rule"])
    def test_the_north_does_not_take_away_what_it_gives_in_the_south(self, w, policy, through):
        w.team.user_set.add(w.bob, w.carol)
        if through == "a role":
            assign(w.team, "editor", on=w.south)
        elif through == "a permission":
            w.team.permissions.add(Permission.objects.get(codename="view_shop"))
        else:
            policy(Task, parent="shop", rules={"view": where(team__user=me)})
            Task.objects.create(name="task", team=w.team, shop=w.south_shop)
        assert put_in(w.alice, w.bob) == send(w.alice, "delete", f"/groups/{w.team.pk}/") == 403
        assert put_in(w.alice, w.carol) == 200

    @pytest.mark.parametrize("everywhere", [False, True])
    def test_nor_does_it_bring_a_role_there_that_only_restricts(self, w, everywhere):
        role = factories.RoleFactory()
        assign(w.idle, role, **({} if everywhere else {"on": w.south}))
        assert put_in(w.alice, w.bob, w.idle) == (200 if everywhere else 403)
        w.bob.groups.clear()
        restrict(role, "view", on=Product, where={"published": True})
        assert [put_in(w.alice, user, w.idle) for user in (w.bob, w.carol)] == [403, 200]

    def test_nor_does_it_open_a_row_there_that_happens_to_be_public(self, w, policy):
        policy(Task, parent="shop", rules={"view": where(team__user=me)}, public={"view": where(name=me.username)})
        Task.objects.create(name="alice", team=w.idle, shop=w.south_shop)
        assert [put_in(w.alice, user, w.idle) for user in (w.bob, w.carol)] == [403, 200]

    def test_a_role_from_a_token_is_not_kept_by_joining_a_group(self, w, hours):
        roles = ((Role.objects.get(slug="viewer").pk, False),)
        setattr(w.carol, BEARER, Bearer(w.north.pk, {}, roles=roles, expires=hours(1)))
        client, dave = APIClient(), w.north.members.create(username="dave")
        client.force_authenticate(w.carol)
        answers = [client.patch(f"/users/{user.pk}/", {"groups": [w.team.pk]}) for user in (w.carol, dave)]
        assert [each.status_code for each in answers] == [403, 200]

    def test_an_empty_group_that_restricts_is_not_deleted(self, w):
        restrict(role := factories.RoleFactory(), "view", on=Doc, where={"pages": 2})
        assign(w.idle, role)
        assert send(w.alice, "delete", f"/groups/{w.idle.pk}/") == 403

    def test_nor_the_souths_records_with_an_empty_group(self, w):
        grant(w.idle, "view", on=w.south_product)
        assert [send(w.alice, "delete", f"/groups/{group.pk}/") for group in (w.idle, w.team)] == [403, 204]

    def test_nor_a_permission_that_holds_in_both(self, w):
        permission = Permission.objects.get(codename="view_shop")
        for holder in (w.bob.user_permissions, w.carol.user_permissions, w.idle.permissions):
            holder.add(permission)
        w.idle.user_set.add(w.bob)
        assert [send(w.alice, "patch", f"/users/{u.pk}/", user_permissions=[]) for u in (w.bob, w.carol)] == [403, 200]
        assert send(w.alice, "patch", f"/groups/{w.idle.pk}/", permissions=[]) == 403
        assert allowed(stored(w.bob), "view", Shop) == {w.north_shop, w.south_shop}


def test_a_group_that_restricts_does_not_go_with_a_cascade(w):
    bound, free = (Crew.objects.create(name=name, org=factories.OrgFactory()) for name in ("bound", "free"))
    restrict(role := factories.RoleFactory(), "view", on=Doc, where={"pages": 2})
    assign(bound, role)
    grant(w.alice, "delete", on=[bound.org, free.org])
    access(w.alice).delete(free.org)
    with pytest.raises(AccessDenied, match="view"):
        access(w.alice).delete(bound.org)
