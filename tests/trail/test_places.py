"""An event is shown to the auditors of the place where its target stood when it was written."""

from datetime import timedelta
from io import StringIO
from uuid import uuid4

import pytest
from django.contrib.auth.models import Group, Permission
from django.core.management import call_command
from django.db import connection
from django.utils import timezone

from accesscontrol import access, assign, grant, revoke, who
from accesscontrol.models import AuditEvent, Realm, Role
from accesscontrol.models.trail import AuditScope
from accesscontrol.trail import places
from tests import factories
from tests.app import models
from tests.app.models import Doc, Folder, Product, Shop, Tag
from tests.granting.support import statements
from tests.support import allowed


@pytest.fixture(params=[200, 0], ids=["inline", "stored"])
def either_size(request, configure):
    configure(INLINE_LIMIT=request.param)


def auditor(*realms, on=None, role="permission-viewer"):
    user = factories.UserFactory()
    for realm in realms:
        realm.members.add(user)
    assign(user, role, **({} if on is None else {"on": on}))
    return user


def seen(user, holder="carol", realm=None):
    """The verbs of the events about this holder that the user may view, by the list and by the check."""
    events = allowed(user, "view", AuditEvent) if realm is None else access(user, realm).filter("view", AuditEvent)
    about = [each for each in events if (each.after or each.before).get("holder", {}).get("name") == holder]
    return [each.verb for each in sorted(about, key=lambda each: each.pk) if each.kind != "membership"]


def delete_raw(row):
    with connection.cursor() as cursor:
        cursor.execute(f"DELETE FROM {row._meta.db_table} WHERE id = %s", [row.pk])


def as_released():
    AuditEvent.objects.update(place=None)
    AuditScope.objects.all().delete()


@pytest.fixture
def t(shops):
    """Carol may view the north's product. Each realm has an auditor on it, and one whose role is held everywhere."""
    w = shops
    w.northern = [auditor(w.north, on=w.north), auditor(w.north)]
    w.southern = [auditor(w.south, on=w.south), auditor(w.south)]
    grant(w.carol, "view", on=w.north_product)
    return w


@pytest.mark.parametrize("doomed", ["north_product", "north_shop", "carol"])
def test_events_stay_with_the_tenant_after_a_delete(t, doomed):
    getattr(t, doomed).delete()
    assert [seen(user) for user in t.northern] == [["created", "deleted"]] * 2
    assert seen(t.northern[1], realm=t.north) == ["created", "deleted"]
    assert [seen(user) for user in t.southern] == [[], []]
    assert set(who("view", AuditEvent.objects.filter(kind="grant").latest("pk"))) == set(t.northern)


@pytest.mark.parametrize("doomed", ["a1", "pA"])
def test_a_role_on_a_surviving_parent_keeps_them(w, doomed, either_size):
    above, beside = auditor(on=w.A), auditor(on=w.B)
    grant(w.carol, "view", on=w.a1)
    getattr(w, doomed).delete()
    assert (seen(above), seen(beside)) == (["created", "deleted"], [])


def test_so_does_one_further_up_a_tree_even_with_a_cycle(w):
    top = Folder.objects.create(name="top")
    middle = top.children.create(name="middle")
    file = middle.children.create(name="low").files.create(name="file")
    Folder.objects.filter(pk=top.pk).update(parent=middle)
    above, beside = auditor(on=top), auditor(on=Folder.objects.create(name="other"))
    grant(w.carol, "view", on=file)
    file.folder.delete()
    assert (seen(above), seen(beside)) == (["created", "deleted"], [])


def test_a_row_that_moves_leaves_its_events_behind(t, either_size):
    on_row = auditor(t.south, on=t.north_product)
    Shop.objects.filter(pk=t.north_shop.pk).update(realm=t.south)
    assert [seen(user) for user in (*t.northern, *t.southern, on_row)] == [["created"]] * 2 + [[]] * 3
    t.north_product.delete()
    assert [seen(user) for user in (*t.northern, *t.southern)] == [["created"]] * 2 + [["deleted"]] * 2


def test_so_does_one_that_moves_to_another_parent(w):
    old, new = auditor(on=w.A), auditor(on=w.B)
    grant(w.carol, "view", on=w.a1)
    Doc.objects.filter(pk=w.a1.pk).update(project=w.pB)
    revoke(w.carol, "view", on=w.a1)
    assert (seen(old), seen(new)) == (["created"], ["deleted"])


def test_a_reused_key_shows_nothing_to_another_realm(t):
    key = t.north_product.pk
    t.north_product.delete()
    factories.ProductFactory(pk=key, shop=t.south_shop)
    assert [seen(user) for user in t.southern] == [[], []]


def test_nor_does_a_reused_realm_key(t):
    key = t.north.pk
    t.north.delete()
    east = Realm.objects.create(pk=key, slug="east")
    for user in (auditor(east, on=east), auditor(east)):
        assert "carol" not in str([(each.before, each.after) for each in allowed(user, "view", AuditEvent)])
        assert "alice" not in str([(each.before, each.after) for each in allowed(user, "view", AuditEvent)])


@pytest.mark.parametrize("name", ["a1", "pA", "A"])
def test_nor_a_role_on_the_row_that_took_the_key(w, name, either_size):
    row = getattr(w, name)
    grant(w.carol, "view", on=w.a1)
    assert seen(auditor(on=row)) == ["created"]
    key = row.pk
    row.delete()
    row.pk = key
    row.save()
    assert seen(auditor(on=row)) == []


def test_a_row_without_a_realm_keeps_its_events_where_that_is_allowed(t, policy):
    policy(Shop, realm_optional=True)
    product = factories.ProductFactory(shop=factories.ShopFactory(realm=None))
    grant(t.bob, "view", on=product)
    product.delete()
    assert seen(t.southern[1], "bob") == ["created", "deleted"]
    policy(Shop, realm_optional=False)
    assert seen(t.southern[1], "bob") == []


def test_the_sweep_gives_its_events_the_last_known_place(t):
    key = t.north_product.pk
    delete_raw(t.north_product)
    call_command("access_sweep", stdout=StringIO())
    again = factories.ProductFactory(pk=key, shop=t.north_shop)
    assert [seen(user) for user in (t.northern[0], t.southern[0])] == [["created", "deleted"], []]
    assert seen(auditor(t.north, on=again)) == []


ABOUT_NO_ROW = {
    "model": lambda user: grant(user, "view", on=Product),
    "named": lambda user: grant(user, "reports.generate"),
    "everywhere": lambda user: assign(user, "viewer"),
    "permission": lambda user: user.user_permissions.add(Permission.objects.get(codename="view_product")),
    "group": lambda user: user.groups.create(name="team"),
    "shared row": lambda user: grant(user, "view", on=Tag.objects.create(name="tag")),
}


@pytest.mark.parametrize("case", ABOUT_NO_ROW)
def test_events_about_no_tenants_row_show_no_other_tenants_people(t, policy, case):
    policy(Group)
    t.south.members.add(t.bob)
    ABOUT_NO_ROW[case](t.bob)
    t.bob.delete()
    assert (seen(t.northern[1], "bob"), seen(t.northern[1], "bob", t.north)) == ([], [])
    assert seen(t.southern[1], "bob") == seen(auditor(role="permission-manager"), "bob") == ["created", "deleted"]


def test_nor_their_doings_or_their_groups(t, policy, root):
    policy(Group)
    t.south.members.add(root, t.bob)
    team = t.bob.groups.create(name="team")
    AuditEvent.objects.all().delete()
    access(root).save(Role(slug="southern"))
    grant(team, "view", on=Product)
    t.alice.groups.add(team)
    assert not allowed(t.northern[1], "view", AuditEvent)
    assert {each.kind for each in allowed(t.southern[1], "view", AuditEvent)} == {"role", "grant"}


def test_a_role_on_a_row_in_no_realm_shows_its_events_whomever_they_name(t):
    grant(t.alice, "view", on=t.a1)
    assert (seen(auditor(on=t.A), "alice"), seen(auditor(), "alice")) == (["created"], [])


def test_realms_that_hold_no_rows_do_not_divide_events_on_rows(t, policy):
    policy(Shop, realm=None)
    grant(t.alice, "view", on=t.a1)
    assert seen(auditor(), "alice") == ["created"]


def test_events_without_a_place_are_seen_where_their_target_is(t):
    grant(t.alice, "view", on=Product)
    as_released()
    assert [seen(user) for user in (*t.northern, *t.southern)] == [["created"]] * 2 + [[]] * 2
    assert seen(t.southern[1], "alice") == ["created"]


def test_migrate_gives_them_one(t):
    grant(t.bob, "view", on=(gone := factories.ProductFactory(shop=t.north_shop)))
    t.bob.access_grants.all().delete()
    delete_raw(gone)
    as_released()
    before = [allowed(user, "view", AuditEvent) for user in (*t.northern, *t.southern)]
    places.after_migrate(connection.alias)
    Shop.objects.filter(pk=t.north_shop.pk).update(realm=t.south)
    factories.ProductFactory(pk=gone.pk, shop=t.south_shop)
    assert [allowed(user, "view", AuditEvent) for user in (*t.northern, *t.southern)] == before
    assert places.place_old_events(connection.alias) == 0


def test_an_event_whose_scopes_are_lost_is_hidden(t):
    AuditScope.objects.all().delete()
    assert [seen(user) for user in (*t.northern, *t.southern)] == [[]] * 4


def test_places_take_no_statement_per_row_or_parent(t):
    def cost(count):
        shops = [factories.ShopFactory(name="bulk", realm=factories.RealmFactory()) for _ in range(count)]
        rows = [factories.ProductFactory(shop=shop) for shop in shops]
        return statements(lambda: grant(t.bob, "view", on=rows)), statements(Shop.objects.filter(name="bulk").delete)

    cost(1)
    assert cost(2) == cost(12)


def test_pruning_takes_the_scopes_that_no_event_needs(w):
    reader = auditor(on=w.pA)
    AuditEvent.objects.all().delete()
    AuditScope.objects.all().delete()
    grant(w.carol, "view", on=[w.a1, w.a2, w.b1])
    AuditEvent.objects.exclude(key_int=w.a1.pk).update(time=timezone.now() - timedelta(days=31))
    call_command("access_prune_audit", "--days=30", stdout=StringIO())
    assert set(AuditScope.objects.values_list("place", flat=True)) == {AuditEvent.objects.get().place}
    assert seen(reader) == ["created"]


@pytest.mark.parametrize(
    ("model", "key"),
    [
        (models.UUIDKeyed, uuid4()),
        (models.SlugKeyed, "slug"),
        (models.DateKeyed, "2027-01-01"),
        (models.DecimalKeyed, "1.50"),
    ],
    ids=["uuid", "slug", "date", "decimal"],
)
def test_any_kind_of_key_names_a_parent(w, policy, model, key, either_size):
    name = model._meta.model_name
    policy(model)
    policy(models.KeyedChild, parent=name)
    parent = model.objects.create(pk=key)
    reader, child = auditor(on=parent), models.KeyedChild.objects.create(**{name: parent})
    grant(w.carol, "view", on=[child, parent])
    child.delete()
    assert seen(reader) == ["created", "created", "deleted"]
    parent.delete()
    assert seen(auditor(on=model.objects.create(pk=key))) == []


def test_a_parent_is_followed_through_to_field(w, policy):
    policy(models.Process)
    policy(models.Specimen, parent="process")
    process = models.Process.objects.create(code=10**6)
    reader, specimen = auditor(on=process), models.Specimen.objects.create(process=process)
    grant(w.carol, "view", on=specimen)
    specimen.delete()
    assert seen(reader) == ["created", "deleted"]
