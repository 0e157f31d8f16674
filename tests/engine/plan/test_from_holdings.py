"""The rows that grants, roles and restrictions open and close."""

from datetime import timedelta

from django.contrib.auth.models import AnonymousUser, Permission
from django.utils import timezone

from accesscontrol import ALWAYS, SIGNED_IN, access, assign, grant, has_role, me, restrict, revoke
from accesscontrol.models import Grant, Restriction
from tests.app.models import Doc, Project
from tests.engine.support import sized
from tests.factories import DocFactory, GroupFactory, RoleFactory, UserFactory
from tests.support import allowed


@sized
class TestGrants:
    def test_a_type_wide_grant_covers_every_row(self, w):
        grant(w.alice, "change", on=Doc)
        assert allowed(w.alice, "change", Doc) == {w.a1, w.a2, w.b1}
        assert allowed(w.alice, "delete", Doc) == allowed(w.bob, "change", Doc) == set()
        assert access(w.alice).can("change", Doc)

    def test_a_row_grant_covers_that_row_alone(self, w):
        grant(w.alice, ["view", "share"], on=w.a1)
        grant(w.alice, "view", on=w.pB)
        assert allowed(w.alice, "view", Doc) == allowed(w.alice, "share", Doc) == {w.a1}
        assert not access(w.alice).can("view", Doc)
        assert access(w.alice).can_any("share", Doc)
        assert not access(w.alice).can_any("delete", Doc)

    def test_every_kind_of_holder_adds_up(self, w):
        group, role = GroupFactory(), RoleFactory()
        w.alice.groups.add(group)
        assign(group, role)
        grant(group, "view", on=w.a1)
        grant(role, "view", on=w.a2)
        grant(SIGNED_IN, "view", on=w.b1)
        assert allowed(w.alice, "view", Doc) == {w.a1, w.a2, w.b1}
        assert allowed(w.bob, "view", Doc) == {w.b1}
        assert allowed(AnonymousUser(), "view", Doc) == set()

    def test_conditions_bind_their_own_grant_alone(self, w):
        grant(w.alice, "change", on=[w.a1, w.b1], where={"name": "doc-a1"})
        grant(w.alice, "change", on=w.a2, where={"name": "doc-b1"})
        grant(w.alice, "delete", on=Doc, where=[{"project__name": "project-B"}, {"reviewer": me}])
        mine = DocFactory(reviewer=w.alice)
        assert allowed(w.alice, "change", Doc) == {w.a1}
        assert allowed(w.alice, "delete", Doc) == {w.b1, mine}

    def test_a_temporary_grant_leaves_the_permanent_one(self, w, travel):
        hour = timezone.now() + timedelta(hours=1)
        grant(w.alice, "view", on=w.a1)
        grant(w.alice, "change", on=w.a1, expires=hour)
        grant(w.alice, "delete", on=Doc, expires=hour)
        assign(w.bob, "viewer", on=w.pB, expires=hour)
        asked = [(w.alice, "view"), (w.alice, "change"), (w.alice, "delete"), (w.bob, "view")]
        travel(timedelta(minutes=59))
        assert [len(allowed(*pair, Doc)) for pair in asked] == [1, 1, 3, 1]
        travel(timedelta(minutes=61))
        assert [len(allowed(*pair, Doc)) for pair in asked] == [1, 0, 0, 0]

    def test_djangos_permissions_are_type_wide_grants(self, w):
        group = GroupFactory()
        group.permissions.add(Permission.objects.get(codename="delete_doc"))
        w.alice.groups.add(group)
        w.bob.user_permissions.add(Permission.objects.get(codename="change_doc"))
        assert allowed(w.alice, "delete", Doc) == allowed(w.bob, "change", Doc) == {w.a1, w.a2, w.b1}
        assert allowed(w.alice, "change", Doc) == allowed(w.alice, "delete", Project) == set()

    def test_an_inactive_user_gets_nothing(self, w, policy):
        policy(Doc, public={"view": ALWAYS})
        root = UserFactory(is_superuser=True)
        assign(w.alice, "viewer")
        grant(w.alice, "reports.generate")
        for user in (w.alice, root):
            assert len(allowed(user, "view", Doc)) == 3
            user.is_active = False
            assert allowed(user, "view", Doc) == access(user).fields("view", w.a1) == set()
            assert not access(user).has("reports.generate")
            assert not access(user).has_role("viewer")


@sized
class TestRoles:
    def test_two_roles_grant_the_union_and_restrict_to_the_intersection(self, w):
        one, two = RoleFactory(), RoleFactory()
        for role, row in [(one, w.a1), (two, w.a2), (two, w.b1)]:
            grant(role, "view", on=row)
            assign(w.alice, role)
        assert allowed(w.alice, "view", Doc) == {w.a1, w.a2, w.b1}
        restrict(one, "view", on=Doc, where={"project": w.pA})
        restrict(two, "view", on=Doc, where={"name__endswith": "1"})
        assert allowed(w.alice, "view", Doc) == allowed(w.alice, "list", Doc) == {w.a1}

    def test_a_role_grants_and_restricts_only_inside_its_scope(self, w):
        role = RoleFactory()
        grant(role, "change", on=[w.a1, w.b1])
        restrict(role, "view", on=Doc, where={"name": "doc-a1"})
        grant(w.alice, "view", on=Doc)
        assign(w.alice, role, on=w.A)
        assert allowed(w.alice, "change", Doc) == {w.a1}
        assert allowed(w.alice, "view", Doc) == {w.a1, w.b1}

    def test_inclusion_is_transitive_and_keeps_the_scope(self, w):
        top, middle, bottom = RoleFactory.create_batch(3)
        top.includes.add(middle)
        middle.includes.add(bottom)
        grant(bottom, "view", on=Doc)
        grant(top, "change", on=Doc)
        assign(w.alice, top, on=w.pB)
        assign(w.bob, bottom)
        assert allowed(w.alice, "view", Doc) == {w.b1}
        assert allowed(w.bob, "change", Doc) == set()

    def test_an_action_that_leaves_a_role_is_lost_unless_another_gives_it(self, w):
        role = RoleFactory()
        grant(role, "view", on=Doc)
        assign(w.alice, role)
        assign(w.alice, "viewer", on=w.pB)
        assert len(allowed(w.alice, "view", Doc)) == 3
        revoke(role, "view", on=Doc)
        assert allowed(w.alice, "view", Doc) == {w.b1}

    def test_has_role_follows_the_scope(self, w, policy):
        policy(Doc, rules={"publish": has_role("editor"), "delete": ~has_role("editor")})
        assign(w.alice, "editor", on=w.A)
        assign(w.bob, "editor")
        assert allowed(w.alice, "publish", Doc) == {w.a1, w.a2}
        assert allowed(w.alice, "delete", Doc) == {w.b1}
        assert allowed(w.carol, "publish", Doc) == set()
        assert [access(user).has_role("editor") for user in (w.alice, w.bob)] == [False, True]

    def test_a_condition_on_a_removed_field_opens_nothing(self, w, caplog):
        role = RoleFactory()
        grant(w.alice, "view", on=Doc, where={"pages": 1})
        grant(w.alice, "change", on=Doc)
        restrict(role, "change", on=Doc, where={"pages": 1})
        assign(w.alice, role, on=w.pA)
        Grant.objects.filter(condition__isnull=False).update(condition=[{"gone": 1}])
        Restriction.objects.update(condition=[{"gone": 1}])
        assert allowed(w.alice, "view", Doc) == set()
        assert allowed(w.alice, "change", Doc) == {w.b1}
        assert "gone" in caplog.text
