import copy
import pickle
from concurrent.futures import ThreadPoolExecutor
from time import monotonic

import pytest
from django.contrib.auth.models import Permission, User
from django.db import connection, connections, transaction
from django.utils.functional import SimpleLazyObject

from accesscontrol import NEVER, access, assign, grant, revoke
from accesscontrol.engine import cache
from accesscontrol.models import Grant, Membership, Role
from tests.app.models import Doc, Product, Project
from tests.engine.support import sized
from tests.factories import GroupFactory, RoleFactory
from tests.support import allowed


def revoke_in_another_process():
    """Through the driver's own cursor, which Django does not see."""
    cursor = connection.connection.cursor()
    cursor.execute("DELETE FROM accesscontrol_grant WHERE user_id IS NOT NULL")
    cursor.close()


@sized
def test_grants_and_revocations_show_at_once(w):
    alice = access(w.alice)
    assert not alice.can("view", w.a1)
    grant(w.alice, "view", on=w.a1)
    assert alice.can("view", w.a1)
    revoke(w.alice, "view", on=w.a1)
    assert not alice.can("view", w.a1)


@sized
def test_groups_show_at_once_however_they_are_written(w):
    group, through = GroupFactory(), User.groups.through
    grant(group, "view", on=w.a1)
    for write, rows in [
        (lambda: w.alice.groups.add(group), {w.a1}),
        (group.user_set.clear, set()),
        (lambda: through.objects.bulk_create([through(user=w.alice, group=group)]), {w.a1}),
        (lambda: through.objects.update(user=w.bob), set()),
        (lambda: through.objects.update(user=w.alice), {w.a1}),
        (lambda: Grant.objects.filter(group=group).update(mask=2), set()),
        (lambda: group.permissions.add(Permission.objects.get(codename="view_doc")), {w.a1, w.a2, w.b1}),
        (group.delete, set()),
    ]:
        write()
        assert allowed(w.alice, "view", Doc) == rows


def test_memberships_and_inclusions_show_at_once(shops):
    w, role = shops, RoleFactory()
    assign(w.alice, role)
    assert allowed(w.alice, "change", Product) == set()
    role.includes.add(Role.objects.get(slug="editor"))
    assert allowed(w.alice, "change", Product) == {w.north_product}
    Membership.objects.update(realm=w.south)
    assert allowed(w.alice, "change", Product) == {w.south_product, w.advert}


@sized
def test_moving_a_parent_shows_at_once(w):
    assign(w.alice, "viewer", on=w.A)
    assert allowed(w.alice, "view", Doc) == {w.a1, w.a2}
    Project.objects.update(org=w.B)
    assert allowed(w.alice, "view", Doc) == set()


def test_a_replaced_policy_shows_at_once(w, policy):
    grant(w.alice, "view", on=Doc)
    assert access(w.alice).can("view", w.a1)
    policy(Doc, rules={"view": NEVER})
    assert not access(w.alice).can("view", w.a1)


@sized
def test_a_savepoint_undoes_only_its_own_grant(w):
    with transaction.atomic():
        grant(w.alice, "view", on=w.a1)
        with transaction.atomic():
            grant(w.alice, "view", on=w.a2)
            assert allowed(w.alice, "view", Doc) == {w.a1, w.a2}
            transaction.set_rollback(True)
        assert allowed(w.alice, "view", Doc) == {w.a1}
        transaction.set_rollback(True)
    assert allowed(w.alice, "view", Doc) == set()


@pytest.mark.django_db(transaction=True)
def test_the_end_of_a_transaction_shows_in_every_thread(w):
    def can():
        return access(w.alice).can("view", w.a1)

    twin = User.objects.get(pk=w.alice.pk)
    with ThreadPoolExecutor(1) as pool:

        def can_elsewhere():
            return pool.submit(lambda: access(twin).can("view", w.a1)).result()

        try:
            with transaction.atomic():
                grant(w.alice, "view", on=w.a1)
                assert (can(), can_elsewhere()) == (True, False)
                transaction.set_rollback(True)
            assert (can(), can_elsewhere()) == (False, False)
            with transaction.atomic():
                grant(w.alice, "view", on=w.a1)
                assert not can_elsewhere()
            assert (can(), can_elsewhere()) == (True, True)
            pool.submit(revoke, twin, "view", on=w.a1).result()
            assert not can()
        finally:
            pool.submit(connections.close_all).result()


def test_a_long_lived_user_is_reloaded_after_two_seconds(w, settings, monkeypatch):
    settings.ACCESSCONTROL = {}
    grant(w.alice, "view", on=w.a1)
    start, answers = monotonic(), []
    for elapsed in (0, 1.9, 2.1):
        monkeypatch.setattr(cache, "monotonic", lambda elapsed=elapsed: start + elapsed)
        answers.append(access(w.alice).can("view", w.a1))
        revoke_in_another_process()
    assert answers == [True, True, False]


def test_holdings_last_for_one_request_and_no_longer(w, rf, configure):
    configure(HOLDINGS_MAX_AGE=0)
    grant(w.alice, "view", on=w.a1)
    first, second = rf.get("/"), rf.get("/")
    first.user = second.user = SimpleLazyObject(lambda: w.alice)
    assert access(first).can("view", w.a1)
    revoke_in_another_process()
    assert access(first).can("view", w.a1)
    assert not access(second).can("view", w.a1)


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda user: pickle.loads(pickle.dumps(user))])
def test_a_copy_of_a_user_takes_no_holdings_along(w, duplicate):
    grant(w.alice, "view", on=w.a1)
    assert access(w.alice).can("view", w.a1)
    twin = duplicate(w.alice)
    revoke_in_another_process()
    assert not access(twin).can("view", w.a1)
