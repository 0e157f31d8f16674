"""The cap under `superuser_bypass = False`, and under each value of `django_permissions`."""

import pytest
from django.contrib.auth.models import Group, Permission, User

from accesscontrol import ALWAYS, access, assign, grant, granted, has_role
from accesscontrol.engine.access import engine_of
from accesscontrol.granting.delegation import groups
from accesscontrol.granting.delegation.cap import Cap
from accesscontrol.models import Assignment, Grant, Role
from tests import factories
from tests.app.models import Doc, Folder, Project
from tests.granting.support import ESCALATE, MANAGER, kind, refused, role_with
from tests.rest.support import stored


def cap(user):
    return Cap(engine_of(access(stored(user))))


def permission(codename):
    return Permission.objects.get(codename=codename, content_type=kind(Doc))


class TestJudgedSuperuser:
    @pytest.fixture(autouse=True)
    def judged(self, w, policy):
        policy(Doc, superuser_bypass=False, rules={"view": granted() | granted("change", on="project")})
        policy(User, rules={"*": ALWAYS})
        w.boss = factories.UserFactory(is_superuser=True)

    def test_they_give_nothing_that_opens_the_model(self, w, policy):
        named = role_with(slug="named")
        policy(Doc, rules={"view": granted() | granted("change", on="project"), "delete": has_role("named")})
        for holder, actions, on in [(w.boss, "view", w.a1), (w.boss, "change", w.pA), (w.bob, "view", Grant)]:
            with refused():
                grant(holder, actions, on=on, by=w.boss)
        for role in ("viewer", MANAGER, named):
            with refused():
                assign(w.boss, role, by=w.boss)
        with refused():
            grant(w.boss, ESCALATE, by=w.boss)
        with refused():
            access(w.boss).save(Assignment(user=w.boss, role=Role.objects.get(slug="viewer")))

    def test_they_give_everything_else_and_what_they_hold(self, w):
        grant(w.bob, "view", on=Folder, by=w.boss)
        grant(w.bob, "delete", on=Project, by=w.boss)
        assign(w.bob, role_with("reports.generate"), by=w.boss)
        assign(w.boss, "viewer", on=w.pA)
        assign(w.bob, "viewer", on=w.pA, by=w.boss)

    def test_groups_and_permissions(self, w):
        readers, others = (Group.objects.create(name=name) for name in ("readers", "others"))
        grant(readers, "view", on=w.a1)
        grant(others, "view", on=Folder)
        groups.check_join(cap(w.boss), w.boss, [others.pk])
        with refused():
            groups.check_join(cap(w.boss), w.boss, [readers.pk])
        cap(w.boss).check_give_permissions(Permission.objects.filter(codename="view_folder"))
        for each in (permission("view_doc"), Permission(codename="escalate", content_type=kind(Role))):
            with refused():
                cap(w.boss).check_give_permissions([each])

    def test_they_take_over_no_account_that_has_more(self, w):
        grant(w.bob, "view", on=w.a1)
        w.bob.password = w.carol.password = "known"
        w.carol.is_superuser = True
        access(w.boss).save(w.carol)
        with refused():
            access(w.boss).save(w.bob)
        access(w.boss).delete(stored(w.bob))

    def test_they_do_not_read_its_records(self, w):
        grant(w.bob, "view", on=[w.a1, w.pA])
        records, mine = list(Grant.objects.filter(user=w.bob)), access(w.boss)
        assert [each.target_model for each in records if mine.can("view", each)] == [Project]
        assert [each.target_model for each in mine.filter("view", Grant.objects.filter(user=w.bob))] == [Project]
        grant(w.boss, "share", on=w.a1)
        assert all(access(w.boss).can("view", each) for each in records)

    def test_the_setting_judges_them_everywhere(self, w, settings):
        settings.ACCESSCONTROL = {"SUPERUSER_BYPASS": False}
        grant(w.boss, "add", on=Grant)
        grant(w.boss, "view", on=Folder)
        grant(w.bob, "view", on=Folder, by=w.boss)
        for actions, target in [("change", {"on": Folder}), ("reports.generate", {})]:
            with refused():
                grant(w.boss, actions, by=w.boss, **target)


class TestDjangoPermissions:
    @pytest.mark.parametrize("on", ["a1", "pA"])
    def test_a_giver_needs_the_required_one(self, clerk, policy, on):
        w = clerk
        policy(Doc, django_permissions="require", rules={"view": granted() | granted(on="project")})
        grant(w.alice, "view", on=getattr(w, on))
        with refused():
            grant(w.bob, "view", on=getattr(w, on), by=w.alice)
        w.alice.user_permissions.add(permission("view_doc"))
        grant(w.bob, "view", on=getattr(w, on), by=w.alice)

    @pytest.mark.parametrize("mode", ["require", "ignore"])
    def test_giving_one(self, w, policy, mode):
        policy(Doc, django_permissions=mode)
        viewing = [permission("view_doc")]
        with refused():
            cap(w.alice).check_give_permissions(viewing)
        w.alice.user_permissions.add(*viewing)
        if mode == "require":
            with refused():
                cap(w.alice).check_give_permissions(viewing)
            grant(w.alice, "view", on=Doc)
        cap(w.alice).check_give_permissions(viewing)
