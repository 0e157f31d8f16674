"""`who()` finds the users who may act on a row."""

from datetime import timedelta

import pytest
from asgiref.sync import async_to_sync
from django.contrib.auth.models import Group, Permission, User
from django.db import connection
from django.db.models import F, Q
from django.db.models.lookups import GreaterThan
from django.test.utils import CaptureQueriesContext
from django.utils import timezone

import accesscontrol as ac
from accesscontrol import ConfigurationError, access, assign, grant, granted, me, restrict, where, who
from accesscontrol.models import Assignment, Grant, Role
from accesscontrol.models.records import content_type_id
from tests import factories
from tests.app.models import Doc, File, Folder, Product, Profile, Project, Tag


def holders(action, row, field=None):
    """The names that `who` gives, after making sure that `can` and `explain` agree."""
    found = set(who(action, row, field))
    for user in User.objects.all():
        assert access(user).can(action, row, field) == bool(access(user).explain(action, row, field)) == (user in found)
    return {user.username for user in found}


def test_who_follows_every_way_of_holding(w):
    names = ["row", "org", "group", "django", "own", "late", "idle", "root", "bound"]
    users = {name: factories.UserFactory(username=name) for name in names}
    group, outer = factories.GroupFactory(), factories.RoleFactory()
    outer.includes.add(Role.objects.get(slug="viewer"))
    group.user_set.add(users["group"])
    grant(users["row"], "view", on=w.a1)
    grant(users["late"], "view", on=w.a1, expires=timezone.now() - timedelta(days=1))
    grant(users["idle"], "view", on=Doc)
    grant(users["bound"], "view", on=[w.a1, w.a2], where={"name": "doc-a2"})
    assign(users["org"], outer, on=w.A)
    assign(group, "viewer", on=w.pA)
    users["django"].user_permissions.add(Permission.objects.get(codename="view_doc"))
    User.objects.filter(username="idle").update(is_active=False)
    User.objects.filter(username="root").update(is_superuser=True)
    w.a1.owner = users["own"]
    assert holders("view", w.a1) == {"row", "org", "group", "django", "own", "root"}
    assert holders("list", w.a2) == {"org", "group", "django", "root", "bound"}
    restrict(outer, "view", on=Doc, where={"name": "doc-a2"})
    grant(group, "change", on=w.a1, fields="secret")
    assert holders("view", w.a1) == {"row", "group", "django", "own", "root"}
    assert holders("view", w.a1, "secret") == {"group", "root"}
    assert set(async_to_sync(ac.awho)("change", w.a1)) == {users["root"]}


def test_who_follows_realms_public_rules_and_trees(shops):
    grant(ac.SIGNED_IN, "view", on=Product)
    assert (holders("view", shops.north_product), holders("view", shops.advert)) == (
        {"alice"},
        {"alice", "bob", "carol"},
    )
    top = factories.FolderFactory()
    low = factories.FolderFactory(parent=factories.FolderFactory(parent=top))
    Folder.objects.filter(pk=top.pk).update(parent=low)
    assign(shops.bob, "viewer", on=top)
    assign(shops.carol, "viewer", on=factories.FolderFactory())
    assert holders("view", File.objects.create(folder=low)) == {"bob"}


def test_who_follows_predicates_and_constraints(w, policy, declarations):
    policy(Doc, rules={"view": ac.predicate(lambda principal, row: principal.username != "bob")})
    ac.constraint(ac.EntityContext)(lambda context: context.deny() if context.principal == w.carol else None)
    assert holders("view", w.a1) == {"alice"}


def test_mistakes_are_errors_with_no_user_to_ask(db):
    with pytest.raises(ConfigurationError, match="'view'"):
        who("veiw", factories.DocFactory())


@pytest.mark.no_cover
@pytest.mark.slow
def test_who_costs_the_same_for_five_holders_and_five_thousand(w, policy):
    group = factories.GroupFactory()
    rule = (
        granted() | where(project__lead=me) | where(department=me.profile.department) | where(project__docs__owner=me)
    )
    policy(Doc, rules={"view": rule | where(reviewer__groups__in=me.groups)})
    Doc.objects.update(department="Sales", reviewer=w.bob)
    grant(group, "view", on=Doc, where={"pages__lte": me.profile.level})
    editor, counts = Role.objects.get(slug="editor"), []
    for start, stop in [(0, 5), (5, 5000)]:
        User.objects.bulk_create(User(username=f"u{number}") for number in range(start, stop))
        new = list(User.objects.filter(username__startswith="u", profile=None))
        Profile.objects.bulk_create(Profile(user=user, department="x") for user in new)
        group.user_set.add(*new)
        Grant.objects.bulk_create(
            Grant(user=u, mask=4, content_type_id=content_type_id(Doc), key_int=w.a1.pk) for u in new[::2]
        )
        Assignment.objects.bulk_create(
            Assignment(user=u, role=editor, content_type_id=content_type_id(Project), key_int=w.pA.pk)
            for u in new[1::2]
        )
        row = Doc.objects.get(pk=w.a1.pk)
        with CaptureQueriesContext(connection) as queries:
            assert who("view", row).count() == stop
        counts.append(len(queries))
    assert counts[0] == counts[1]


def test_who_reads_members_and_expressions(w, policy):
    policy(Doc, rules={"view": where(Q(GreaterThan(F("pages"), 0)), owner=me)})
    policy(Tag, rules={"view": where(docs__owner=me)})
    tag = factories.TagFactory()
    w.a1.tags.add(tag)
    Doc.objects.filter(pk=w.a1.pk).update(owner=w.bob)
    assert list(who("view", Doc.objects.get(pk=w.a1.pk))) == list(who("view", tag)) == [w.bob]


def test_nobody_is_a_member_of_an_unsaved_row(w, policy):
    policy(Project, rules={"view": where(docs__owner=me)})
    assert list(who("view", Project(org=w.A))) == []


def test_who_loads_what_me_leads_to_and_reads_shared_members(w, policy):
    group = Group.objects.create(name="desk")
    group.user_set.add(w.alice, w.bob)
    Profile.objects.create(user=w.carol, department="Sales")
    Doc.objects.filter(pk=w.a1.pk).update(reviewer=w.bob, department="Sales")
    Doc.objects.filter(pk=w.a2.pk).update(owner=w.bob)
    for rule, users in [
        (where(reviewer__groups__in=me.groups), {w.alice, w.bob}),
        (where(department=me.profile.department), {w.carol}),
        (where(project__docs__owner=me), {w.bob}),
    ]:
        policy(Doc, rules={"view": rule})
        assert set(who("view", Doc.objects.get(pk=w.a1.pk))) == users
        assert set(who("view", w.b1)) == set()
