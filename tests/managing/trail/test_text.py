"""What a tenant's manager reads in the audit trail, in the admin and over REST alike."""

import re

from django.contrib.auth.models import Group, User

from accesscontrol import access, assign, grant
from accesscontrol.current import acting_as
from accesscontrol.models import AuditEvent, Grant, Membership, Realm, Role
from accesscontrol.trail.members import record_member
from tests.app.models import Product, Seat, Shop
from tests.granting.support import kind, statements


def test_a_leaver_and_a_deleted_row_keep_their_names(w, trail):
    with acting_as(w.bob):
        grant(w.bob, "view", on=w.north_product)
    w.north.members.remove(w.bob)
    w.south.members.add(w.bob)
    w.north_product.delete()
    assert trail.lines() == [
        ("Access taken away", "bob", "Product: product-north"),
        ("Member removed", "bob", "Realm: realm-north"),
        ("Access given", "bob", "Product: product-north"),
    ]
    assert "(hidden)" not in trail.everything()
    assert len(trail.lines(author="BOB")) == 1


def test_nothing_of_another_tenant_shows_or_matches(w, trail, reader):
    w.north.members.remove(w.bob)
    User.objects.filter(pk=w.bob.pk).update(username="bob-of-the-south")
    w.south.members.add(w.bob)
    with acting_as(w.carol):
        for holder in (w.sven, w.bob):
            grant(holder, "view", on=w.north_product)
    assert [line[1] for line in trail.lines()] == ["bob", "(hidden)", "bob"]
    assert not re.search("sven|carol|south", trail.everything())
    for name in ("q", "recipient", "author", "target"):
        assert [trail.lines(**{name: term}) for term in ("sven", "carol", "south", "hidden")] == [[]] * 4
    assert len(trail.lines(recipient="bob")) == 2
    assert reader(w.carol).lines(q="sven") == [("Access given", "sven", "Product: product-south")]


def test_someone_with_no_grants_gets_nothing(w, trail, reader):
    outsider, key = reader(w.sven), AuditEvent.objects.get().pk
    if outsider.in_admin:
        assert {outsider.get(page).status_code for page in ("", "export/")} == {403}
    else:
        assert (outsider.lines(q="sven"), outsider.exported()[1:], outsider.get(f"{key}/").status_code) == ([], [], 404)


def test_a_row_that_moved_away_has_the_name_it_had(w, trail):
    grant(w.bob, "view", on=w.north_product)
    Product.objects.filter(pk=w.north_product.pk).update(name="renamed")
    assert trail.lines(target="RENAMED")[0][2] == "Product: renamed (then product-north)"
    Product.objects.filter(pk=w.north_product.pk).update(shop=w.south_shop)
    assert trail.lines(target="product-north")[0][2] == "Product: product-north"
    assert trail.lines(target="renamed") == []


def test_stored_names_are_for_those_who_may_view_grants(w, trail, reader):
    grant(role := Role.objects.create(slug="events-only"), ["view", "list"], on=AuditEvent)
    assign(w.bob, role, on=w.north)
    grant(w.alice, "view", on=w.north_product)
    limited = reader(w.bob)
    assert limited.lines()[0][2] == f"Product #{w.north_product.pk}"
    assert limited.lines(target="product-north") == []


def test_the_words_are_plain(w, trail):
    Membership.objects.filter(user=w.bob).update(subject="first")
    Membership.objects.filter(user=w.bob).update(subject="second")
    Realm.objects.update(public_key="KEY")
    role = Role.objects.create(slug="billing", tenant=w.north)
    Grant.objects.create(role=role, content_type=kind(Product), mask=4)
    assign(w.bob, role, on=w.north)
    record_member("removal", w.north, w.bob, joined=False)
    text, digest = trail.everything(), AuditEvent.objects.filter(kind="membership").last().after["subject_digest"]
    assert "Sign-in identity: set → replaced" in text and digest not in text and "billing@" not in text
    assert not trail.in_admin or not re.search(r"(?i)digest|>[^<]*\b(holder|rows?)\b", text)
    assert trail.lines(q="billing")[0] == ("Access given", "Role: billing", "All products of realm-north")
    assert trail.lines(kind="removal") == [("All access removed", "bob", "Realm: realm-north")]
    assert trail.lines(q=role.slug) == []


def test_a_team_does_not_make_a_stranger_known(t, reader):
    assign(t.ann, "permission-manager", on=t.acme)
    grant(t.web, "view", on=t.plan)
    record_member("membership", t.eng, t.zoe, joined=True)
    access(User.objects.create(username="root", is_superuser=True)).delete(Seat.objects.get(user=t.ben))
    t.web.delete()
    manager = reader(t.ann)
    assert manager.lines()[:3] == [
        ("Access taken away", "Squad: squad-web", "Sheet: sheet-plan"),
        ("Member removed", "ben", "Company: acme"),
        ("Member added", "(hidden)", "Squad: squad-eng"),
    ]
    assert (len(manager.lines(recipient="squad-web")), manager.lines(q="zoe")) == (2, [])


def test_a_page_takes_no_query_for_each_event(w, trail):
    def cost(count):
        for n in range(count):
            user, shop = User.objects.create(username=f"{count}-{n}"), Shop.objects.create(name="s", realm=w.north)
            w.north.members.add(user)
            for holder in (user, Group.objects.create(name=user.username)):
                grant(holder, "view", on=shop)
            w.north.members.remove(user)
        trail.lines()
        return [statements(call) for call in (trail.lines, trail.exported, lambda: trail.lines(q="s"))]

    assert cost(1) == cost(4)
