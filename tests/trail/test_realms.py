"""Changes to realms, actors and claim mappings are recorded, for the realm's auditors."""

from accesscontrol import assign
from accesscontrol.models import Actor, AuditEvent, ClaimMapping, Realm, Role
from tests.support import allowed
from tests.trail.test_recording import taken, told


def test_every_way_of_writing_is_recorded(db):
    role = Role.objects.get(slug="viewer")
    north = Realm.objects.create(slug="north")
    north.save()
    Realm.objects.bulk_create([Realm(slug="north"), Realm(slug="south")], ignore_conflicts=True)
    Actor.objects.bulk_create([Actor(slug="staff", realm=north)], ignore_conflicts=True)
    ClaimMapping.objects.bulk_create([ClaimMapping(realm=north, claim="a", value=1, role=role)], ignore_conflicts=True)
    assert told() == ["actor created", "claim mapping created", "realm created", "realm created"]
    Realm.objects.filter(slug="north").update(public_key="KEY TEXT")
    Actor.objects.update(client_id="app")
    ClaimMapping.objects.update(value=True)
    events = taken()
    assert [(e.verb, e.target_model, e.key) for e in events] == [("changed", Realm, north.pk)] * 3
    assert events[0].after["public_key_digest"] and "KEY TEXT" not in str(events[0].after)
    south = Realm.objects.get(slug="south")
    south.claim_mappings.add(ClaimMapping.objects.get())
    assert [(e.verb, e.key) for e in taken()] == [("deleted", north.pk), ("created", south.pk)]
    Realm.objects.all().delete()
    events = taken()
    assert sorted((e.kind, e.target_name) for e in events) == [
        ("actor", "north"),
        ("claim mapping", "south"),
        ("realm", "north"),
        ("realm", "south"),
    ]
    assert all(e.target_deleted for e in events)


def test_only_the_realms_auditors_see_them(shops):
    w = shops
    w.south.members.add(w.bob)
    assign(w.alice, "permission-viewer", on=w.north)
    assign(w.bob, "permission-viewer", on=w.south)
    taken()
    Actor.objects.create(slug="visitor", public=True)
    Actor.objects.create(slug="staff", realm=w.north)
    ClaimMapping.objects.create(realm=w.north, claim="a", value="b", role=Role.objects.get(slug="viewer"))
    Realm.objects.filter(pk=w.north.pk).update(name="North")
    assert sorted(e.kind for e in allowed(w.alice, "view", AuditEvent)) == ["actor", "claim mapping", "realm"]
    assert allowed(w.bob, "view", AuditEvent) == allowed(w.carol, "view", AuditEvent) == set()
    assert AuditEvent.objects.earliest("pk").key is None
