"""What the import says would change, against what `has_perm` gives with guardian's backend and then with ours."""

import pytest
from django.contrib.auth.models import AnonymousUser, User
from guardian.shortcuts import assign_perm, get_objects_for_user

from accesscontrol import access
from tests.app.models import Doc, Ledger, Product, Sheet
from tests.contrib.test_guardian import COMMAND, grants, run
from tests.factories import GroupFactory, UserFactory

GUARDIAN = ["django.contrib.auth.backends.ModelBackend", "guardian.backends.ObjectPermissionBackend"]


@pytest.fixture
def switch(settings):
    """switch(name, model) imports, and gives the forecast, and who really gained and lost some row."""

    def answers(name, model):
        users = {each.username: each for each in User.objects.exclude(username="nobody")} | {
            "visitors": AnonymousUser()
        }
        return {(who, row) for who, user in users.items() for row in model.objects.all() if user.has_perm(name, row)}

    def switch(name, model, *arguments):
        settings.AUTHENTICATION_BACKENDS = GUARDIAN
        with pytest.MonkeyPatch.context() as patch:
            # Before the switch, no policy takes a superuser's bypass away.
            patch.setattr("accesscontrol.backends.superusers._has_no_bypass", lambda name: False)
            before = answers(name, model)
        dry, real = (
            [line.strip() for line in run(*arguments, *more)[0].splitlines() if line[2:6] in ("Gain", "Lose", "Name")]
            for more in (["--dry-run"], [])
        )
        assert dry == real
        settings.AUTHENTICATION_BACKENDS = ["accesscontrol.backends.AccessModelBackend"]
        after = answers(name, model)
        lines = [line for line in real if "without its app's label" not in line]
        return lines, *(sorted({who for who, _ in changed}) for changed in (after - before, before - after))

    return switch


def group_of(*users, **attributes):
    group = GroupFactory(**attributes)
    group.user_set.add(*users)
    return group


def test_holders_of_djangos_permission_gain_every_row(w, switch):
    others = [UserFactory(username=name) for name in ("dan", "eve")]
    idle = [UserFactory(is_active=False), UserFactory(is_superuser=True)]
    assign_perm("app.change_doc", w.alice)
    assign_perm("app.change_doc", group_of(w.bob, *others, *idle))
    assign_perm("app.change_doc", w.carol, w.a1)
    [line], gained, lost = switch("app.change_doc", Doc)
    assert (gained, lost) == (["alice", "bob", "dan", "eve"], [])
    assert line.startswith("Gain: app.change_doc on every row, for 4 users (alice, bob, dan, ...)")
    assert 'Set django_permissions = "ignore" on the policy of app.Doc' in line


def test_the_remedy_keeps_the_checks_and_costs_the_lists(w, switch, policy):
    policy(Doc, django_permissions="ignore")
    assign_perm("app.change_doc", w.alice)
    assert get_objects_for_user(w.alice, "app.change_doc").count() == 3
    [line], gained, lost = switch("app.change_doc", Doc)
    assert (gained, lost, list(access(w.alice).filter("change", Doc))) == ([], [], [])
    assert line.startswith("Lose: app.change_doc in lists, for 1 user (alice)")


def test_an_object_permission_is_not_enough_where_djangos_is_required(w, switch, policy):
    policy(Doc, django_permissions="require")
    assign_perm("app.change_doc", group_of(w.alice, w.bob), w.a1)
    assign_perm("app.change_doc", w.alice)
    lines, gained, lost = switch("app.change_doc", Doc)
    assert (gained, lost) == ([], ["bob"])
    assert f"1 row (pk={w.a1.pk}), for 1 user (bob) who lack the Django permission" in lines[-1]


@pytest.mark.parametrize("bypass", [True, False])
def test_superusers_lose_only_without_the_bypass(w, switch, policy, bypass):
    policy(Doc, superuser_bypass=bypass)
    UserFactory(username="root", is_superuser=True)
    lines, gained, lost = switch("app.change_doc", Doc)
    assert (gained, lost) == ([], [] if bypass else ["root"])
    assert ["(app.Doc), for 1 superuser (root). Set superuser_bypass" in line for line in lines] == [True] * len(lost)


def test_visitors_lose_what_the_anonymous_users_groups_hold(w, switch, settings, monkeypatch):
    settings.ANONYMOUS_USER_NAME = "nobody"
    monkeypatch.setattr("guardian.conf.settings.ANONYMOUS_USER_NAME", "nobody")
    group = group_of(UserFactory(username="nobody"), w.alice, name="world")
    assign_perm("app.change_doc", group, w.a1)
    assign_perm("app.delete_doc", group)
    lines, gained, lost = switch("app.change_doc", Doc)
    assert (gained, lost, len(lines)) == ([], ["visitors"], 3)
    assert "app.change_doc, for visitors. Guardian's anonymous user, with its 1 group (world), has 1 " in lines[1]
    assert lines[2].startswith("Lose: app.delete_doc in lists, for visitors")


def test_those_outside_a_tenant_lose_its_rows(t, switch):
    assign_perm("app.change_sheet", group_of(t.ann, t.zoe), t.memo)
    assign_perm("app.change_sheet", t.ben, t.plan)
    [line], gained, lost = switch("app.change_sheet", Sheet)
    assert (gained, lost) == ([], ["zoe"])
    assert line.startswith(f"Lose: 'change' on app.Sheet, 1 row (pk={t.memo.pk}), for 1 user (zoe) who are not members")


def test_a_public_row_is_not_lost_behind_a_wall(shops, switch):
    assign_perm("app.view_product", shops.bob, shops.advert)
    lines, _gained, lost = switch("app.view_product", Product)
    assert (lines, lost) == ([], [])


def test_each_name_that_changes_is_given(w, switch, policy):
    policy(Ledger, actions={"audit": 32, "close": 64})
    ledger = Ledger.objects.create()
    for name in ("app.can_close", "app.audit_ledger"):
        assign_perm(name, w.alice, ledger)
    assign_perm("app.can_close", w.bob)
    lines, gained, lost = switch("app.can_close", Ledger, "--map=app.can_close=close")
    assert (gained, lost, w.alice.has_perm("app.close_ledger", ledger)) == ([], ["alice"], True)
    assert lines[0].startswith("Lose: app.can_close in lists, for 1 user (bob)")
    assert lines[1:] == [
        "Name: has_perm('app.can_close', obj) stops answering for 1 user (alice). Ask for 'app.close_ledger'."
    ]
    assert "has_perm('audit_ledger', obj), like any name without" in run("--dry-run")[0]
    assert not w.alice.has_perm("audit_ledger", ledger)


def test_it_is_said_before_the_first_write(w, monkeypatch):
    assign_perm("app.view_doc", w.alice, w.a1)
    seen = []
    monkeypatch.setattr(f"{COMMAND}._forecast", lambda *args: seen.append(grants()))
    run()
    assert (seen, len(grants())) == ([set()], 1)
