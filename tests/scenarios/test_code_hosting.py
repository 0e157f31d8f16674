"""Code hosting, with teams inside teams."""

from types import SimpleNamespace

import pytest

from accesscontrol import AccessDenied, assign, enforced, who
from accesscontrol.shortcuts import holders_of
from tests.scenarios.models import Membership, Organization, Repository, Team
from tests.support import agreed


@pytest.fixture
def h(u):
    """Ann is the admin. Ben is in engineering, Cat in backend below it, and Dan in sales. Eve is an outsider."""
    acme = Organization.objects.create(name="acme")
    for user in (u.ann, u.ben, u.cat, u.dan):
        Membership.objects.create(user=user, organization=acme, role="admin" if user is u.ann else "member")
    h = SimpleNamespace(acme=acme)
    for name, parent, users in [
        ("engineering", "", [u.ben, u.eve]),
        ("backend", "engineering", [u.cat]),
        ("sales", "", [u.dan]),
    ]:
        setattr(h, name, Team.objects.create(name=name, organization=acme, parent=getattr(h, parent, None)))
        getattr(h, name).users.set(users)
    h.api, h.site = (Repository.objects.create(name=name, organization=acme) for name in ("api", "site"))
    assign(h.engineering, "reader", on=acme, by=u.ann)
    assign(h.backend, "writer", on=h.api, by=u.ann)
    return h


def test_a_team_has_what_the_teams_above_it_have(u, h):
    assert [agreed(user, "view", Repository) for user in (u.ben, u.cat)] == [{h.api, h.site}] * 2
    assert [agreed(user, "push", Repository) for user in (u.ben, u.cat, u.dan)] == [set(), {h.api}, set()]
    assert agreed(u.eve, "view", Repository) == set()
    assert set(who("view", h.site, holders=Team)) == {h.engineering, h.backend}
    assert [each.holder for each in holders_of(h.api)] == [h.backend]


def test_a_whole_organization_can_be_a_holder(u, h):
    assign(h.acme, "writer", on=h.site, by=u.ann)
    assert set(who("push", h.site)) == {u.ann, u.ben, u.cat, u.dan}


def test_members_are_changed_only_by_those_who_hold_what_that_gives(u, h):
    with enforced(u.dan), pytest.raises(AccessDenied):
        Team.objects.filter(pk=h.sales.pk).update(parent=h.backend)
    assert agreed(u.dan, "push", Repository) == set()
    with enforced(u.ann):
        h.backend.users.add(u.dan)
    assert agreed(u.dan, "push", Repository) == {h.api}


def test_leaving_a_team_ends_its_access_and_a_deleted_team_leaves_nothing(u, h):
    h.backend.users.remove(u.cat)
    assert agreed(u.cat, "view", Repository) == set()
    key = h.backend.pk
    h.backend.delete()
    Team.objects.create(pk=key, name="interns", organization=h.acme).users.add(u.dan)
    assert agreed(u.dan, "view", Repository) == set()
