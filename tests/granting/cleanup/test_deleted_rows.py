from contextlib import contextmanager, suppress

import pytest
from django.db import transaction
from django.db.models.signals import post_delete, pre_delete

from accesscontrol import assign, grant, internals
from accesscontrol.models import Actor, Assignment, Grant, Role
from accesscontrol.policy.registry import registry
from tests import factories
from tests.app.models import Doc, DocProxy, Folder, Leaflet, Memo, Tag, Voucher
from tests.granting.support import given, statements
from tests.support import allowed


def share(user, rows):
    grant(user, "view", on=rows)
    assign(user, "viewer", on=rows)


def keys():
    """The rows that grants are on, which must be those that assignments are on."""
    found = {(record.target_model, record.key) for record in given()}
    assert found == {(record.target_model, record.key) for record in Assignment.objects.all()}
    return found


@contextmanager
def receiving(signal, model, receiver):
    signal.connect(receiver, sender=model)
    try:
        yield
    finally:
        signal.disconnect(receiver, sender=model)


def fail(**kwargs):
    raise RuntimeError


WAYS = {
    "instance": lambda w: [w.a1.delete(), w.a2.delete()],
    "queryset": lambda w: w.pA.docs.all().delete(),
    "deferred": lambda w: w.pA.docs.only("name").delete(),
    "proxy": lambda w: DocProxy.objects.filter(project=w.pA).delete(),
    "cascade": lambda w: w.A.delete(),
}


@pytest.mark.parametrize("way", WAYS)
def test_records_go_with_their_rows_and_no_others(w, way):
    namesake = Tag.objects.create(pk=w.a1.pk, name="tag")
    share(w.alice, [w.a1, w.a2, w.b1, namesake])
    WAYS[way](w)
    assert keys() == {(Doc, w.b1.pk), (Tag, namesake.pk)}


def test_type_wide_grants_stay(w):
    grant(w.alice, "view", on=Doc)
    Doc.objects.all().delete()
    assert given().count() == 1


def test_a_child_takes_its_parents_records_unless_the_parent_is_kept(w, policy):
    policy(Memo)
    registry.put(Memo, None)
    gone, kept = (Memo.objects.create(name="memo", project=w.pA) for _ in range(2))
    share(w.alice, [gone, kept])
    key = kept.pk
    gone.delete()
    kept.delete(keep_parents=True)
    assert keys() == {(Doc, key)}


def test_a_child_with_its_own_policy_is_cleaned_with_its_parent(w, policy):
    memo = Memo.objects.create(name="memo", project=w.pA)
    share(w.alice, [memo])
    policy(Memo)
    share(w.alice, [memo])
    assert len(keys()) == 2
    Doc.objects.filter(pk=memo.pk).delete()
    assert keys() == set()


def test_trees_realms_roles_and_uuid_rows_are_cleaned(shops, policy):
    policy(Voucher)
    top = factories.FolderFactory()
    factories.FolderFactory(parent=factories.FolderFactory(parent=top))
    rows = [top, shops.north, factories.RoleFactory(), Voucher.objects.create()]
    share(shops.alice, [*rows, *Folder.objects.all(), shops.north_product])
    for row in rows:
        row.delete()
    assert keys() == set()


def test_records_go_with_their_holder_and_their_role(w):
    group = factories.GroupFactory()
    for holder in (w.alice, group):
        share(holder, w.a1)
        holder.delete()
    assert keys() == set()
    assign(w.bob, "editor")
    Role.objects.get(slug="editor").delete()
    assert allowed(w.bob, "view", Doc) == set()


def test_cascades_work_where_a_project_listens_to_every_delete(shops):
    w, group = shops, factories.GroupFactory()
    Actor.objects.create(slug="staff", realm=w.south)
    share(w.alice, w.a1)
    share(group, w.a1)
    share(w.bob, w.south)
    with receiving(post_delete, None, lambda **kwargs: None):
        for row in (w.alice, group, w.south, Role.objects.get(slug="editor")):
            row.delete()
    assert keys() == set()
    assert not Actor.objects.exists()


def test_a_reused_slug_inherits_nothing(w, policy):
    policy(Leaflet)
    for _ in range(2):
        page = Leaflet.objects.create(slug="home")
        assert allowed(w.alice, "view", Leaflet) == set()
        share(w.alice, page)
        assert allowed(w.alice, "view", Leaflet) == {page}
        page.delete()


def test_clean_up_costs_the_same_for_few_rows_and_many(w):
    def cost(count):
        Tag.objects.bulk_create(Tag(name="bulk") for _ in range(count))
        share(w.alice, Tag.objects.all())
        return statements(Tag.objects.all().delete)

    assert cost(2) == cost(90)
    assert keys() == set()


def test_a_rollback_brings_the_records_back(w):
    share(w.alice, [w.a1, w.a2])
    with suppress(RuntimeError), transaction.atomic():
        Doc.objects.all().delete()
        assert keys() == set()
        fail()
    assert allowed(w.alice, "view", Doc) == {w.a1, w.a2}
    Doc.objects.filter(pk=w.a2.pk).delete()
    assert keys() == {(Doc, w.a1.pk)}


@pytest.mark.parametrize("signal", [pre_delete, post_delete], ids=["before", "after"])
def test_a_failed_delete_loses_nothing_then_or_later(w, signal):
    share(w.alice, [w.a1, w.a2, w.b1])
    with receiving(signal, Doc, fail), pytest.raises(RuntimeError), transaction.atomic():
        w.pA.docs.all().delete()
    w.b1.delete()
    assert keys() == {(Doc, w.a1.pk), (Doc, w.a2.pk)}


@pytest.mark.parametrize("signal", [pre_delete, post_delete], ids=["before", "after"])
def test_a_nested_delete_that_is_undone_does_not_disturb_the_outer_one(w, signal):
    share(w.alice, [w.a1, w.a2, w.b1])

    def nested(instance, **kwargs):
        if instance.project_id == w.pA.pk:
            with suppress(RuntimeError), transaction.atomic():
                w.pB.docs.all().delete()
                fail()

    with receiving(signal, Doc, nested):
        w.pA.docs.all().delete()
    assert keys() == {(Doc, w.b1.pk)}


@pytest.mark.parametrize("using", [None, "default"])
def test_signals_sent_by_hand_clean_up_only_a_row_that_is_gone(w, using):
    grant(w.alice, "view", on=[w.a1, w.a2])
    internals.delete_without_signals(Doc.objects.filter(pk=w.a2.pk))
    for row in (w.a1, w.a2, w.alice):
        for signal in (pre_delete, post_delete):
            signal.send(type(row), instance=row, using=using)
    assert [each.key for each in Grant.objects.filter(user=w.alice)] == [w.a1.pk]
