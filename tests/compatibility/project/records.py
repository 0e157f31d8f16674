"""Stores every kind of record, through the public interface alone."""

from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from uuid import UUID

from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group, Permission
from library.models import Book, Day, Fee, Scan, Shelf, Topic

from accesscontrol import EVERYONE, SIGNED_IN, acting_as, assign, grant, me, restrict, revoke, unassign, unrestrict
from accesscontrol.models import Actor, ClaimMapping, Membership, Realm, Role

User = get_user_model()

SIGNING_KEY = ec.derive_private_key(2**200, ec.SECP256R1())
LONG_NAME = "long" * 25
PAST = datetime(2001, 2, 3, 4, 5, 6, tzinfo=UTC)
FUTURE = datetime(2999, 7, 8, 9, 10, 11, 123000, tzinfo=timezone(timedelta(hours=5, minutes=30)))

#: Each matches the book "atlas" alone, and is given to a role of its own.
CONDITIONS = [
    {"name__iexact": "ATLAS"},
    {"name__in": ["atlas", "Ünï 🔑"], "draft": False},
    {"pages__range": [100, 200], "owner__isnull": False},
    {"weight__gt": 0.25},
    {"price__gte": Decimal("9.50")},
    {"printed": date(1999, 12, 31)},
    {"printed__year__lt": 2000},
    {"returned__lte": PAST},
    {"opens": time(8, 30)},
    {"loan": timedelta(days=14)},
    {"code": UUID(int=7)},
    {"details__size": "folio"},
    [{"name__startswith": "atl"}, {"name__endswith": "nothing"}],
]


def named(model, name):
    return model.objects.get(**{{User: "username", Role: "slug", Realm: "slug"}.get(model, "name"): name})


def create_tenants():
    pem = SIGNING_KEY.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo).decode()
    north = Realm.objects.create(slug="north", name="Észak", issuer="north-issuer", audience="api", public_key=pem)
    # No token names this issuer, so its keys are never fetched.
    trust = {"issuer": "south-issuer", "audience": "api", "jwks_url": "http://127.0.0.1/keys", "create_users": True}
    south = Realm.objects.create(slug="south", **trust)
    Realm.objects.create(slug="empty")
    Actor.objects.create(slug="guest", public=True)
    desk = Actor.objects.create(slug="desk", realm=north, client_id="front-desk")

    User.objects.create(username="root", is_superuser=True)
    User.objects.create(username="outsider")
    for name in ("direct", "grouped", "holder", "limited", "expired", "manager", "inactive", LONG_NAME):
        user = User.objects.create(username=name, first_name="diary", is_active=name != "inactive")
        north.members.add(user)
    south.members.add(*User.objects.filter(username__in=["direct", "holder", "limited"]))
    Membership.objects.create(realm=north, user=User.objects.create(username="bearer"), subject="id|Ü1", actor=desk)
    named(User, "grouped").groups.add(Group.objects.create(name="team"))

    for slug in ("reader", "editor", "contractor", "steward", *(f"condition-{n}" for n in range(len(CONDITIONS)))):
        Role.objects.create(slug=slug, name=slug.title(), description=f"The rôle {slug}.")
    named(Role, "editor").includes.add(named(Role, "reader"))
    ClaimMapping.objects.create(realm=north, claim="access.roles", value="editors", role=named(Role, "editor"))
    ClaimMapping.objects.create(realm=north, claim="level", value=3, role=named(Role, "steward"), everywhere=True)
    for number in range(len(CONDITIONS)):
        ClaimMapping.objects.create(realm=north, claim="case", value=number, role=named(Role, f"condition-{number}"))


def create_rows():
    upper, lower, far = (
        Shelf.objects.create(name=name, realm=named(Realm, realm))
        for name, realm in [("upper", "north"), ("lower", "north"), ("far", "south")]
    )
    values = {"pages": 150, "weight": 0.5, "price": Decimal("9.50"), "printed": date(1999, 12, 31), "returned": PAST}
    values |= {"opens": time(8, 30), "loan": timedelta(days=14), "code": UUID(int=7), "details": {"size": "folio"}}
    atlas = Book.objects.create(id=1, name="atlas", shelf=upper, owner=named(User, "limited"), **values)
    Book.objects.create(id=2, name="diary", shelf=upper, draft=True)
    Book.objects.create(id=3, name="novel", shelf=lower)
    Book.objects.create(id=4, name="poster", shelf=far)
    ledger = Book.objects.create(id=2**40, name="ledger", shelf=far, draft=True)
    Scan.objects.create(id=UUID(int=1), name="cover", book=atlas)
    Scan.objects.create(id=UUID(int=2**127), name="index", book=ledger)
    science = Topic.objects.create(id="Természet 🔑", name="science")
    Topic.objects.create(id="1", name="physics", above=science)
    Topic.objects.create(id="art", name="art")
    for number in (1, 2):
        Day.objects.create(id=date(2020, 1, number), name=f"day {number}")
        Fee.objects.create(id=Decimal("1.50") * number, name=f"fee {number}")


def calls():
    """(function, holder or role, actions or role, other arguments). Each stores records that no other call does."""
    direct, holder, limited, expired, manager, inactive, long = (
        named(User, name) for name in ("direct", "holder", "limited", "expired", "manager", "inactive", LONG_NAME)
    )
    atlas, diary, novel, poster, ledger = Book.objects.filter(pk__in=[1, 2, 3, 4, 2**40]).order_by("pk")
    team, north, upper = named(Group, "team"), named(Realm, "north"), named(Shelf, "upper")
    return [
        (grant, direct, ["view", "change", "lend", "archive", "share"], {"on": atlas}),
        (grant, direct, ["view", "delete"], {"on": [novel, ledger]}),
        (grant, direct, "view", {"on": named(Scan, "index")}),
        (grant, direct, ["view", "add"], {"on": named(Topic, "science")}),
        (grant, direct, "view", {"on": named(Day, "day 1")}),
        (grant, direct, "view", {"on": named(Fee, "fee 2")}),
        (grant, direct, "view", {"on": team}),
        (grant, direct, "change", {"on": atlas, "fields": ["budget"]}),
        (grant, direct, "view", {"on": novel, "fields": "*"}),
        (grant, direct, "change", {"on": diary, "where": {"draft": True}, "expires": FUTURE}),
        (grant, direct, "reports.generate", {}),
        (grant, team, ["view", "list"], {"on": Book, "where": {"shelf__name": "lower"}}),
        (grant, team, "change", {"on": Book, "where": {"name": me.first_name}}),
        (grant, team, "view", {"on": Book, "fields": ["review"]}),
        (grant, team, "catalogue", {"expires": FUTURE}),
        (grant, long, "view", {"on": diary}),
        (grant, inactive, "view", {"on": Book}),
        (grant, expired, "view", {"on": atlas, "expires": PAST}),
        (grant, expired, "view", {"on": diary, "expires": FUTURE}),
        (grant, SIGNED_IN, "view", {"on": named(Topic, "art")}),
        (grant, SIGNED_IN, "delete", {"on": Book, "where": {"owner": me}}),
        (grant, EVERYONE, "view", {"on": poster}),
        *((grant, "reader", "view", {"on": model}) for model in (Shelf, Book, Scan, Topic)),
        (grant, "reader", "tools", {}),
        (grant, "editor", ["add", "change", "lend"], {"on": Book}),
        (grant, "editor", "view", {"on": Book, "fields": ["budget"]}),
        (grant, "editor", "archive", {"on": diary}),
        (grant, "steward", "change", {"on": Day}),
        (grant, "steward", "archive", {"on": Book, "where": {"name": me.claims["book"]}}),
        (grant, manager, "share", {"on": north}),
        *((grant, f"condition-{n}", "delete", {"on": Book, "where": each}) for n, each in enumerate(CONDITIONS)),
        (assign, holder, "editor", {"on": upper}),
        (assign, holder, "reader", {"on": named(Scan, "index")}),
        (assign, holder, "reader", {"on": named(Topic, "science"), "expires": FUTURE}),
        (assign, limited, "editor", {}),
        (assign, limited, "contractor", {"on": north}),
        (assign, expired, "editor", {"on": north, "expires": PAST}),
        (assign, team, "steward", {}),
        (assign, long, "reader", {"on": named(Shelf, "lower")}),
        (assign, SIGNED_IN, "reader", {"on": named(Scan, "cover")}),
        (restrict, "contractor", ["view", "lend"], {"on": Book, "where": {"draft": False}}),
        (restrict, "contractor", "change", {"on": Book, "where": [{"owner": me}, {"pages__gt": 500}]}),
    ]


def create():
    """All that a data migration can store on a new database."""
    create_tenants()
    create_rows()
    for function, first, second, arguments in calls():
        function(first, second, **arguments)

    holder, novel = named(User, "holder"), named(Book, "novel")
    grant(holder, "view", on=novel)
    grant(holder, ["change", "share"], on=novel)
    revoke(holder, "share", on=novel)
    revoke(holder, ["view", "change"], on=novel)
    assign(holder, "steward", on=novel)
    unassign(holder, "steward", on=novel)
    restrict("reader", "view", on=Book, where={"pages": 1})
    unrestrict("reader", "view", on=Book)

    burnt = Book.objects.create(id=5, name="burnt", shelf=novel.shelf)
    grant(holder, "view", on=burnt)
    assign(holder, "reader", on=burnt)
    burnt.delete()


def add_to_migrated():
    """What needs the default roles and Django's permissions, which are there once `migrate` has ended."""
    manager, root, north = named(User, "manager"), named(User, "root"), named(Realm, "north")
    with acting_as(root):
        assign(manager, "permission-manager", on=north)
        assign(manager, "librarian", on=north)
        assign(named(User, "outsider"), "permission-viewer")
    manager.user_permissions.add(Permission.objects.get(codename="change_topic"))
    named(Group, "team").permissions.add(Permission.objects.get(codename="view_fee"))

    # The audit trail outlives a holder, an author, a role and a realm.
    leaver, role = User.objects.create(username="leaver", is_superuser=True), Role.objects.create(slug="gone")
    realm = Realm.objects.create(slug="gone")
    realm.members.add(leaver)
    assign(leaver, role, on=realm, by=leaver)
    grant(leaver, "view", on=named(Book, "atlas"), by=named(User, "direct"))
    for row in (leaver, role, realm):
        row.delete()
