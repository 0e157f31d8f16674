"""`User.groups` points to a subclass of `Group`."""

import pytest
from django.contrib.auth.models import Permission

from accesscontrol import access, grant, who
from accesscontrol.models import AuditEvent
from tests.packages.shapes.models import Article, Motion, Person, Team


@pytest.fixture
def team(db):
    return Team.objects.create(name="crew")


def test_members_hold_its_grants_and_permissions(alice, team):
    article = Article.objects.create()
    grant(team, "view", on=article)
    team.permissions.add(Permission.objects.get(codename="change_article"))
    for member in (True, False):
        alice.groups.set([team] if member else [])
        for action in ("view", "change"):
            assert access(alice).can(action, article) == (alice in who(action, article)) == member
        assert ("crew" in str(access(alice).explain("view", article))) == member


@pytest.mark.parametrize("by_rule", [False, True])
def test_joining_is_capped(api, alice, team, by_rule):
    bob = Person.objects.create(username="bob")
    grant(alice, ["view", "change"], on=Person)
    if by_rule:
        Motion.objects.create(team=team)
    else:
        grant(team, "view", on=Article)
    assert api.patch(f"/person/{bob.pk}/", {"groups": [team.pk]}).status_code == 403
    alice.groups.add(team)
    grant(alice, "share", on=Article)
    assert api.patch(f"/person/{bob.pk}/", {"groups": [team.pk]}).status_code == 200


def test_the_trail_has_joining_and_leaving(alice, team):
    alice.groups.add(team)
    team.group_ptr.delete()
    events = AuditEvent.objects.filter(kind="group membership").order_by("pk")
    assert [(each.after or each.before)["group"] for each in events] == ["crew", "crew"]
