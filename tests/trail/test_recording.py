"""Which changes the audit trail records, and what each event says."""

from datetime import UTC
from io import StringIO

import pytest
from django.contrib.auth.models import Permission, User
from django.core import serializers
from django.core.management import call_command
from django.db import connection, transaction
from django.db.models.signals import pre_delete
from django.urls import include, path
from rest_framework.test import APIClient

from accesscontrol import AccessDenied, access, assign, grant, restrict, revoke, unassign, unrestrict
from accesscontrol.current import acting_as
from accesscontrol.granting import default_roles
from accesscontrol.models import Actor, AuditEvent, Grant, Membership, Realm, Role
from accesscontrol.signals import access_changed
from tests import factories
from tests.app.models import Doc
from tests.granting.support import at_once, given, kind, role_with, statements


def taken():
    """The events since the last call."""
    events = list(AuditEvent.objects.order_by("pk"))
    AuditEvent.objects.all().delete()
    return events


def told():
    return sorted(f"{event.kind} {event.verb}" for event in taken())


def test_a_grant_is_recorded_from_first_bit_to_last(w, root, hours):
    options = {"on": w.a1, "where": {"status": "draft"}, "expires": hours(1)}
    grant(w.alice, "view", by=root, **options)
    grant(w.alice, "view", **options)
    grant(w.alice, "change", **options)
    revoke(w.alice, "delete", **options)
    revoke(w.alice, "view", **options)
    revoke(w.alice, "change", by=root, **options)
    events = taken()
    assert [(e.verb, e.by, e.before and e.before["actions"], e.after and e.after["actions"]) for e in events] == [
        ("created", root, None, ["view"]),
        ("changed", None, ["view"], ["change", "view"]),
        ("changed", None, ["change", "view"], ["change"]),
        ("deleted", root, ["change"], None),
    ]
    first = events[0]
    assert (first.by_name, first.target_model, first.key) == (root.username, Doc, w.a1.pk)
    assert first.after["holder"] == {"type": "user", "id": w.alice.pk, "name": "alice"}
    assert (first.after["model"], first.after["row"]) == ("app.doc", w.a1.pk)
    assert first.after["expires"] == hours(1).astimezone(UTC).isoformat()
    assert "draft" in str(first.after["condition"])


def test_assignments_and_restrictions_are_recorded_once(w):
    for _ in range(2):
        assign(w.alice, "viewer", on=w.pA)
        restrict("viewer", "view", on=Doc, where={"status": "draft"})
    assert [(e.kind, e.after["role"]) for e in taken()] == [("assignment", "viewer"), ("restriction", "viewer")]
    unassign(w.alice, "viewer", on=w.pA)
    unrestrict("viewer", "view", on=Doc)
    assert told() == ["assignment deleted", "restriction deleted"]


def test_a_refusal_or_a_rollback_leaves_no_event(w):
    with pytest.raises(AccessDenied):
        grant(w.alice, "view", on=w.a1, by=w.bob)
    with pytest.raises(AccessDenied):
        access(w.bob).save(Role(slug="mine"))
    with transaction.atomic():
        grant(w.alice, "view", on=w.a1)
        transaction.set_rollback(True)
    assert told() == []


def test_a_named_author_comes_before_the_current_principal(w, root):
    with acting_as(w.bob):
        grant(w.alice, "view", on=w.a1)
        grant(w.alice, "view", on=w.a2, by=root)
        access(root).delete(access(root).save(Role(slug="new")))
    assert [event.by for event in taken()] == [w.bob, root, root, root]


def test_rest_records_its_user(w, root, serve):
    serve(path("", include("accesscontrol.rest.urls")))
    grant(w.alice, "view", on=w.a1)
    client = APIClient()
    client.force_authenticate(root)
    assert client.delete(f"/grants/{given().get().pk}/").status_code == 204
    assert [(event.verb, event.by) for event in taken()] == [("created", None), ("deleted", root)]


def test_the_plain_orm_is_recorded(w):
    role = Role.objects.create(slug="one")
    role.save()
    Role.objects.bulk_create([Role(slug="one"), Role(slug="two")], ignore_conflicts=True)
    assert told() == ["role created"] * 2
    Role.objects.filter(slug="one").update(slug="three")
    role.slug = "four"
    Role.objects.bulk_update([role], ["slug"])
    role.slug = "unsaved"
    role.delete()
    assert [event.before["slug"] for event in taken()] == ["one", "three", "four"]
    Grant.objects.bulk_create([Grant(user=w.alice, content_type=kind(Doc), mask=4)])
    given().update(user=w.bob)
    given().delete()
    assert [(e.after or e.before)["holder"]["name"] for e in taken()] == ["alice", "bob", "bob"]


def test_memberships_are_about_their_realm_and_hide_the_subject(shops):
    w = shops
    taken()
    w.south.members.add(w.bob)
    w.south.members.add(w.bob)
    actor = Actor.objects.create(slug="staff", realm=w.south)
    w.south.memberships.update(subject="secret", actor=actor)
    actor.delete()
    w.south.members.remove(w.bob)
    events = [event for event in taken() if event.kind != "actor"]
    assert [event.verb for event in events] == ["created", "changed", "changed", "deleted"]
    assert {(event.target_model, event.key) for event in events} == {(Realm, w.south.pk)}
    assert "secret" not in str([event.after for event in events])
    Membership.objects.update(realm=w.south)
    assert [(event.verb, event.key) for event in taken()] == [("deleted", w.north.pk), ("created", w.south.pk)]


def test_the_digest_of_a_subject_stays_the_one_that_stored_events_have(shops):
    taken()
    Membership.objects.create(realm=shops.south, user=shops.bob, subject="secret")
    assert "ba52c2ae5c5341ac" in str(taken()[0].after)


def test_a_realms_manager_sees_only_its_events(shops):
    assign(shops.alice, "permission-manager", on=shops.north)
    shops.south.members.add(shops.bob)
    assert {event.key for event in access(shops.alice).filter("view", AuditEvent)} == {shops.north.pk}


def test_links_are_recorded_from_either_side(w):
    group, role = factories.GroupFactory(name="team"), role_with(slug="outer")
    permission, viewer = Permission.objects.get(codename="view_doc"), Role.objects.get(slug="viewer")
    taken()
    for _ in range(2):
        group.user_set.add(w.alice)
        group.permissions.add(permission)
        w.alice.user_permissions.add(permission)
        viewer.included_by.add(role)
    joined, given_to_group, _, included = taken()
    assert (joined.after["holder"]["name"], joined.after["group"]) == ("alice", "team")
    assert given_to_group.after["permission"] == "app.view_doc"
    assert included.after == {"role": "outer", "includes": "viewer"}
    w.bob.groups.remove(group)
    w.alice.groups.clear()
    role.includes.remove(viewer)
    permission.delete()
    assert told() == ["group membership deleted", "inclusion deleted", "permission deleted", "permission deleted"]


def test_cascades_are_recorded_with_names(shops):
    w, role = shops, role_with("view", Doc, slug="gone")
    role.includes.add(Role.objects.get(slug="viewer"))
    w.alice.groups.add(factories.GroupFactory())
    grant(w.alice, "view", on=w.a1)
    grant(w.bob, "view", on=w.a2)
    assign(w.bob, role)
    assign(w.bob, "viewer", on=(realm := factories.RealmFactory(slug="east")))
    realm.members.add(w.bob)
    taken()
    w.alice.delete()
    assert {e.kind: e.before["holder"]["name"] for e in taken()} == dict.fromkeys(
        ["grant", "membership", "group membership"], "alice"
    )
    role.delete()
    assert told() == ["assignment deleted", "grant deleted", "inclusion deleted", "role deleted"]
    realm.delete()
    assert [event.before["slug" if event.kind == "realm" else "realm"] for event in taken()] == ["east"] * 3
    w.a2.delete()
    assert told() == ["grant deleted"]


def test_events_outlive_their_content_type(w):
    stale = type(kind(Doc)).objects.create(app_label="old", model="thing")
    Grant.objects.create(user=w.alice, content_type=stale, mask=4)
    stale.delete()
    assert [(e.content_type, (e.after or e.before)["model"]) for e in taken()] == [(None, "old.thing")] * 2


def test_a_failed_delete_leaves_nothing_for_the_next(w):
    def refuse(**kwargs):
        raise AccessDenied

    grant(w.alice, "view", on=w.a1)
    grant(w.bob, "view", on=w.a1)
    taken()
    pre_delete.connect(refuse, sender=User)
    with pytest.raises(AccessDenied), transaction.atomic():
        w.alice.delete()
    pre_delete.disconnect(refuse, sender=User)
    w.bob.delete()
    assert [event.before["holder"]["name"] for event in taken()] == ["bob"]


def test_bulk_calls_and_cascades_take_no_statement_per_row(w):
    def costs(count):
        Doc.objects.bulk_create(Doc(name="bulk", project=w.pA) for _ in range(count))
        User.objects.bulk_create(User(username=f"bulk-{n}") for n in range(count))
        docs, users = Doc.objects.filter(name="bulk"), User.objects.filter(username__startswith="bulk")
        group, realm = factories.GroupFactory(), factories.RealmFactory()
        calls = [
            lambda: grant(w.alice, "view", on=docs),
            lambda: grant(w.alice, "change", on=docs),
            lambda: revoke(w.alice, "view", on=docs),
            docs.delete,
            lambda: group.user_set.add(*users),
            lambda: realm.members.add(*users),
            users.delete,
        ]
        found = [statements(call) for call in calls]
        assert len(taken()) == 8 * count + 1
        return found

    costs(1)
    assert costs(2) == costs(95)


def test_the_signal_carries_the_batch_and_may_refuse(w):
    seen = []

    def refuse(events, **kwargs):
        seen.append(({event.key for event in events}, AuditEvent.objects.count()))
        raise AccessDenied

    access_changed.connect(refuse)
    with pytest.raises(AccessDenied), transaction.atomic():
        grant(w.alice, "view", on=[w.a1, w.a2])
    access_changed.disconnect(refuse)
    assert seen == [({w.a1.pk, w.a2.pk}, 2)]
    assert not given().exists()


def test_fixtures_and_default_roles_are_not_recorded(w):
    w.alice.groups.add(factories.GroupFactory())
    grant(w.alice, "view", on=Doc)
    fixture = serializers.serialize("json", [w.alice, *given()])
    w.alice.groups.clear()
    Grant.objects.all().delete()
    taken()
    for loaded in serializers.deserialize("json", fixture):
        loaded.save()
    default_roles.after_migrate(connection.alias)
    assert w.alice.groups.exists()
    assert told() == []


def test_the_sweep_is_recorded(w, hours):
    grant(w.alice, "view", on=w.a1, expires=hours(1))
    given().update(expires=hours(-1))
    taken()
    call_command("access_sweep", "--expired", stdout=StringIO())
    assert told() == ["grant deleted"]


@pytest.mark.django_db(transaction=True)
def test_two_connections_record_each_change_once(w):
    at_once(*[lambda: grant(w.alice, ["view", "change"], on=w.a1)] * 2)
    at_once(*[lambda: revoke(w.alice, "view", on=w.a1)] * 2)
    at_once(*[lambda: assign(w.alice, "viewer")] * 2)
    assert told() == ["assignment created", "grant changed", "grant created"]


def test_events_outlive_their_author(w, root):
    grant(w.alice, "view", on=w.a1, by=root)
    root.delete()
    assert root.username in serializers.serialize("json", AuditEvent.objects.all(), use_natural_foreign_keys=True)
