"""Records written through the plain ORM mean what they say."""

import pytest
from django.db import IntegrityError, transaction

from accesscontrol import SIGNED_IN, assign, grant, restrict
from accesscontrol.models import Assignment, Grant, Restriction, Role
from tests.app.models import Doc
from tests.granting.support import given, kind
from tests.support import allowed


def by_save(record, user, **options):
    record.user = user
    record.save(**options)


def by_bulk_update(record, user):
    record.user = user
    Grant.objects.bulk_update([record], ["user"])


WAYS = {
    "save": by_save,
    "update_fields": lambda record, user: by_save(record, user, update_fields=["user"]),
    "deferred": lambda record, user: by_save(given().only("user").get(), user),
    "update": lambda record, user: given().update(user=user),
    "bulk_update": by_bulk_update,
    "related manager": lambda record, user: user.access_grants.add(record),
}


@pytest.mark.parametrize("way", WAYS)
def test_a_grant_follows_its_holder_however_that_is_changed(w, way):
    grant(w.alice, "view", on=w.a1)
    WAYS[way](given().get(), w.bob)
    assert (allowed(w.alice, "view", Doc), allowed(w.bob, "view", Doc)) == (set(), {w.a1})
    grant(w.bob, "change", on=w.a1)
    assert given().get().actions == ["change", "view"]


def test_bulk_created_grants_merge_with_later_ones_even_if_keys_were_text(w):
    Grant.objects.bulk_create([Grant(user=w.alice, content_type=kind(Doc), key_int=str(w.a1.pk), mask=4)])
    grant(w.alice, "change", on=w.a1)
    assert given().get().mask == 6


def test_the_realm_column_follows_the_target(shops):
    assign(shops.alice, "viewer", on=shops.north)
    Assignment.objects.update(key_int=shops.south.pk)
    assert Assignment.objects.get().realm == shops.south
    Assignment.objects.update(realm=shops.north)
    assert Assignment.objects.get().realm == shops.south


def test_the_database_refuses_duplicate_and_shapeless_records(w):
    grant(w.alice, "view", on=Doc)
    doc, role = {"content_type": kind(Doc)}, Role.objects.first()
    for record in (
        Grant(user=w.alice, mask=2, **doc),
        Grant(mask=4, **doc),
        Grant(user=w.bob, role=role, mask=4, **doc),
        Grant(user=w.bob, audience=SIGNED_IN, mask=4, **doc),
        Grant(user=w.bob),
        Grant(user=w.bob, permission="reports.generate", **doc),
        Assignment(role=role),
        Assignment(user=w.bob, role=role, **doc),
        Assignment(user=w.bob, role=role, key_int=1),
    ):
        with pytest.raises(IntegrityError), transaction.atomic():
            record.save()


def test_records_describe_themselves(w):
    grant(SIGNED_IN, ["view", "publish"], on=w.a1)
    assign(w.alice, "viewer")
    restrict("viewer", "view", on=Doc, where={"pages": 1})
    records = [given().get(), Assignment.objects.get(), Restriction.objects.get()]
    assert [str(record) for record in records] == ["Anyone signed in: view, publish", "alice: Viewer", "Viewer: view"]
