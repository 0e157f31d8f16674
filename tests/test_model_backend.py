"""`AccessModelBackend` alone, and the `has_perm` of a superuser who has no bypass."""

import pytest
from asgiref.sync import async_to_sync
from django.contrib.auth import aauthenticate, get_user
from django.contrib.auth.models import AnonymousUser, Permission, User

from accesscontrol import NEVER, enforced, grant, where
from accesscontrol.backends import superusers
from tests.app.models import Doc, Ledger, Memo, Project
from tests.factories import GroupFactory, UserFactory
from tests.inspection.checks.support import found
from tests.support import agreed

OURS = ["accesscontrol.backends.AccessModelBackend"]
BOTH = ["django.contrib.auth.backends.ModelBackend", "accesscontrol.backends.AccessBackend"]


@pytest.fixture(autouse=True)
def alone(settings):
    settings.AUTHENTICATION_BACKENDS = OURS


@pytest.fixture
def root(db):
    return UserFactory(username="root", is_superuser=True)


def named(*codenames):
    return Permission.objects.filter(codename__in=codenames)


def ask(user, method, *arguments):
    """The answer, which the async twin must share."""
    answer = getattr(user, method)(*arguments)
    assert async_to_sync(getattr(user, f"a{method}"))(*arguments) == answer
    return answer


def test_it_signs_users_in_though_enforcement_hides_them(w, client, policy):
    policy(User, rules={"*": NEVER})
    w.alice.set_password("right")
    w.alice.save()
    w.alice.user_permissions.set(named("view_note"))
    with enforced(None):
        assert not User.objects.exists()
        assert [client.login(username="alice", password=each) for each in ("wrong", "right")] == [False, True]
        user = get_user(client)
        assert user == async_to_sync(aauthenticate)(username="alice", password="right") == w.alice
        assert ask(user, "has_perm", "app.view_note") and not ask(user, "has_perm", "auth.view_user", user)
        client.force_login(w.bob)
        assert get_user(client) == w.bob


@pytest.mark.parametrize("mode", ["grant", "require", "ignore"])
def test_the_policy_answers_for_its_actions_and_django_for_the_rest(w, policy, mode):
    policy(Doc, django_permissions=mode)
    policy(Ledger)
    w.alice.user_permissions.set(named("change_doc", "view_note"))
    w.alice.groups.add(group := GroupFactory())
    group.permissions.set(named("delete_doc", "can_close"))
    grant(w.alice, "reports.generate")
    own, shared = ({name} if mode == "grant" else set() for name in ("app.change_doc", "app.delete_doc"))
    everything = {"app.view_note", "app.can_close", "reports.generate", *own, *shared}
    same_policy = {f"{name[:-3]}{model}" for name in own | shared for model in ("docproxy", "memo")}
    assert ask(w.alice, "get_all_permissions") == everything | same_policy
    assert ask(w.alice, "get_user_permissions") == {"app.view_note", *own}
    assert ask(w.alice, "get_group_permissions") == {"app.can_close", *shared}
    for name in {"app.change_doc", "app.change_note", *everything}:
        assert ask(w.alice, "has_perm", name) == (name in everything)
        assert set(User.objects.with_perm(name)) == ({w.alice} if name in everything else set())
    assert len(agreed(w.alice, "change", Doc)) == 3 * len(own)


def test_module_permissions_come_from_either_side(w, policy):
    policy(User, django_permissions="ignore")
    w.alice.user_permissions.set(named("view_user"))
    w.bob.user_permissions.set(named("view_group"))
    grant(w.carol, "view", on=w.bob)
    users = (w.alice, w.bob, w.carol)
    assert [ask(each, "has_module_perms", "auth") for each in users] == [False, True, True]
    assert not AnonymousUser().has_module_perms("auth")


def test_with_perm_takes_djangos_options(w, root):
    holder = UserFactory(is_superuser=True)
    for user in (w.alice, holder, UserFactory(is_active=False)):
        grant(user, "change", on=w.a1)

    def users(perm="app.change_doc", **options):
        return set(User.objects.with_perm(perm, **{"obj": w.a1, **options}))

    assert users() == users(named("change_doc").get(), is_active=None) == {w.alice, holder, root}
    assert users(include_superusers=False) == {w.alice, holder}
    assert users(obj=None) == {holder, root}
    assert users(is_active=False) == users(obj=w.pA) == users("reports.generate") == set()


@pytest.mark.parametrize("backends", [OURS, BOTH])
def test_a_superuser_without_the_bypass_is_answered_by_the_policy(w, root, policy, settings, backends):
    settings.AUTHENTICATION_BACKENDS = backends
    policy(Doc, superuser_bypass=False)
    grant(root, "change", on=w.a1)
    assert agreed(root, "change", Doc) == {w.a1}
    assert [ask(root, "has_perm", "app.change_doc", row) for row in (w.a1, w.a2, None)] == [True, False, False]
    assert not root.has_perm(perm="app.change_doc", obj=w.a2) and not root.has_perms(["app.change_doc"])
    assert root.has_perms(["app.change_project", "app.change_note", "reports.generate", "no.such_name"])
    for source in ("all", "user", "group"):
        assert ask(root, f"get_{source}_permissions") & {"app.change_doc", "app.change_note"} == {"app.change_note"}


def test_the_setting_covers_named_permissions_and_whole_apps(w, root, policy, settings):
    settings.ACCESSCONTROL = {"SUPERUSER_BYPASS": False}
    policy(Project, superuser_bypass=True)
    assert [root.has_perm(name) for name in ("reports.generate", "app.add_doc", "app.add_project")] == [0, 0, 1]
    assert [ask(root, "has_module_perms", label) for label in ("reports", "auth", "other")] == [False, True, True]
    grant(root, "reports.generate")
    assert root.has_perm("reports.generate") and root.has_module_perms("reports")


def test_a_child_without_the_bypass_is_judged_as_its_parent_class_too(w, root, policy):
    policy(Memo, superuser_bypass=False)
    Memo.objects.create(project=w.pA)
    assert agreed(root, "change", Doc) == {w.a1, w.a2, w.b1}


@pytest.fixture
def own_method(monkeypatch):
    monkeypatch.setattr(superusers, "_intercepted", superusers._intercepted.copy())
    return lambda method: monkeypatch.setattr(User, "has_perm", method, raising=False)


def test_a_user_models_own_method_is_narrowed_once_the_bypass_is_off(w, root, policy, own_method):
    def has_perm(self, perm, obj=None, locked=False):
        return not locked

    own_method(has_perm)
    policy(Doc)
    assert User.has_perm is has_perm
    policy(Doc, superuser_bypass=False, rules={"view": where(pk=w.a1.pk)})
    assert [root.has_perm("app.view_doc", row) for row in (w.a1, w.a2)] == [True, False]
    assert not root.has_perm("app.view_doc", w.a1, locked=True) and w.alice.has_perm("app.view_doc", w.a2)
    assert found() == {}


@pytest.mark.parametrize("method", [lambda self, name, row=None: True, staticmethod(lambda perm, obj=None: True)])
def test_one_that_cannot_be_is_reported(policy, own_method, method):
    own_method(method)
    assert found() == {}
    policy(Doc, superuser_bypass=False)
    assert "User.has_perm() cannot" in found()["W014"]


@pytest.mark.parametrize("mode", ["require", "ignore"])
def test_a_backend_that_would_overrule_django_permissions_is_reported(policy, settings, mode):
    policy(Doc, django_permissions=mode)
    assert found() == {}
    settings.AUTHENTICATION_BACKENDS = [*OURS, "django.contrib.auth.backends.RemoteUserBackend"]
    assert "RemoteUserBackend answers" in found()["W013"]
    policy(Doc, django_permissions=None)
    assert found() == {}
    settings.ACCESSCONTROL = {"DJANGO_PERMISSIONS": mode}
    assert list(found()) == ["W013"]
