"""What holds for all of the package's admin pages."""

import re
from types import SimpleNamespace

import pytest
from django.contrib.admin.models import CHANGE, LogEntry
from django.contrib.auth.models import User
from django.contrib.contenttypes.models import ContentType
from django.db import connection
from django.test.utils import CaptureQueriesContext
from django.utils.html import escape

from accesscontrol import assign, grant, restrict
from accesscontrol.models import Actor, Assignment, AuditEvent, ClaimMapping, Grant, Membership, Restriction, Role
from accesscontrol.models.records import content_type_id
from tests import factories
from tests.admin.support import DOCS, OURS, edit, offered, page_of, pick
from tests.app.models import Doc, Product

pytestmark = pytest.mark.usefixtures("pages")
ODD = """<img src=x onerror="alert('x')"> & 🎉"""
PICKED = [("auth.user", "related"), ("auth.group", "related"), ("app.product", "grant"), ("app.shop", "assignment")]
PICKED += [(f"accesscontrol.{name}", "related") for name in ("role", "realm", "actor")]
PICKED += [("accesscontrol.role", "given"), ("accesscontrol.membership", "grant")]


@pytest.fixture
def south(shops):
    """One of everything, in the realm that alice is not a member of."""
    w, role = shops, factories.RoleFactory(name=ODD)
    factories.RoleFactory().includes.add(role)
    w.south.members.add(w.carol)
    assign(w.carol, role, on=w.south_shop)
    grant(w.carol, "view", on=w.south_product)
    grant(role, "view", on=Product)
    restrict(role, "change", on=Product, where={"name": ODD})
    ClaimMapping.objects.create(realm=w.south, claim="team", value="a", role=role)
    own = [w.south, Membership.objects.get(user=w.carol), Actor.objects.create(realm=w.south, slug="south-actor")]
    own += [Grant.objects.get(user=w.carol), Assignment.objects.get(), AuditEvent.objects.get(kind="assignment")]
    rows = [*own, role, role.included_by.get(), Restriction.objects.get(), role.grants.get()]
    urls = [f"{OURS}{row._meta.model_name}/{page}" for row in rows for page in ("", "add/", "?q=south")]
    urls += [edit(row, page) for row in rows for page in ("change", "delete", "history", "access")]
    urls += [page_of(w.south_product), f"{page_of(w.south_product)}?user={w.carol.pk}", "/admin/", OURS]
    return SimpleNamespace(own=own, role=role, urls=list(dict.fromkeys(urls)))


def snapshot():
    return [list(model.objects.values()) for model in (Grant, Assignment, Restriction, Membership, Actor, AuditEvent)]


def test_staff_with_no_grants_get_nothing(south, staff):
    before = snapshot()
    for url in set(south.urls) - {"/admin/"}:
        for response in (staff.get(url), staff.post(url, {"post": "yes"})):
            assert response.status_code in (403, 404) or response.url == "/admin/", url
    assert OURS not in staff.get("/admin/").text.split("recent-actions")[0]
    assert {pick(staff, *each).status_code for each in PICKED} == {403}
    assert snapshot() == before


def test_the_manager_of_another_realm_learns_and_changes_nothing(w, south, staff):
    assign(w.alice, "permission-manager", on=w.north)
    assign(w.alice, "editor", on=w.north)
    before = snapshot()
    pages = {url: staff.get(url).text for url in south.urls} | {each: pick(staff, *each).text for each in PICKED}
    for url, page in pages.items():
        assert not re.search("carol|-south|south-", page), url
    for row in south.own:
        for page in ("change", "delete"):
            hidden = staff.post(edit(row, page), {"post": "yes"})
            missing = staff.post(edit(type(row)(pk=10**9), page), {"post": "yes"})
            assert (hidden.status_code, hidden.get("Location")) == (missing.status_code, missing.get("Location"))
    assert offered(staff, "auth.user") == ["alice"]
    assert snapshot() == before


def test_every_page_opens_with_odd_names_as_text_and_no_inline_script(w, south, root):
    named = set()
    for url in south.urls:
        response = root.get(url, follow=True)
        closed = "auditevent" in url and url.endswith(("add/", "delete/"))
        pageless = re.search(r"(grant|assignment|restriction|auditevent)/\d+/access", url)
        assert response.status_code == (403 if closed else 404 if pageless else 200), url
        assert "<img src=x" not in response.text, url
        assert not re.search(r"<script(?![^>]*\bsrc=)|<style|<[^<>]*\s(on\w+|style)=\"", response.text), url
        named |= {url} if escape(ODD) in response.text else set()
    assert named >= {edit(south.role), edit(w.south), page_of(w.south_product), f"{OURS}assignment/", f"{OURS}grant/"}
    assert ODD in offered(root, "accesscontrol.role", "given")


def grow(w, first, count, rows):
    """`count` members of the north, each with a grant on every one of `rows` new documents."""
    users = User.objects.bulk_create(User(pk=key, username=f"many-{key}") for key in range(first, first + count))
    docs = Doc.objects.bulk_create(Doc(pk=key, name=f"many-{key}", project=w.pA) for key in range(first, first + rows))
    Membership._base_manager.bulk_create(Membership(realm=w.north, user=user) for user in users)
    grant(users[1], "change", on=docs)
    for user in users[:30]:
        assign(user, "viewer", on=w.pA)
    joined = "CONCAT({}, {})" if connection.vendor == "mysql" else "({} || {})"
    holder, signature = joined.format("'u:'", "u.id"), joined.format("u.username", "d.name")
    with connection.cursor() as cursor:
        cursor.execute(
            f"""INSERT INTO accesscontrol_grant
                (user_id, holder_key, signature, content_type_id, key_int, mask, audience, permission, field, from_code)
                SELECT u.id, {holder}, {signature}, %s, d.id, 4, '', '', '', FALSE
                FROM auth_user u, app_doc d WHERE u.id >= %s AND d.id >= %s""",
            [content_type_id(Doc), first, first],
        )
        if connection.vendor == "postgresql":
            cursor.execute("ANALYZE accesscontrol_grant, accesscontrol_membership, auth_user")
    return docs[0]


@pytest.mark.slow
def test_no_page_grows_with_the_data(shops, staff):
    w = shops
    for role in ("permission-manager", "editor"):
        assign(w.alice, role)
    role = Assignment.objects.last().role

    def measure(doc):
        urls = [f"{OURS}{name}/{page}" for name in ("grant", "assignment", "membership") for page in ("", "add/")]
        urls += [f"{OURS}auditevent/", f"{OURS}grant/?q=many", edit(w.north), edit(role), edit(Grant.objects.last())]
        urls += [f"{page_of(doc)}?user={doc.pk + 1}", edit(w.north, "delete"), edit(role, "delete")]
        urls += ["/admin/app/doc/access-choices/?app_label=auth&model_name=user&field_name=related&term=many"]
        counts = []
        for url in urls:
            with CaptureQueriesContext(connection) as queries:
                response = staff.get(url)
            assert response.status_code == 200
            assert len(set(re.findall(r"many-\d+", response.text))) <= 110, url
            counts.append((len(queries), url))
        return counts

    few = grow(w, 1_000_000, 40, 3)
    measure(few)
    small = measure(few)
    # The servers are slow to load, and a tenth already fills every page.
    users = 10_000 if connection.vendor == "sqlite" else 1_000
    large = measure(grow(w, 2_000_000, users, 10))
    assert Grant.objects.count() > users * 10
    assert [
        (url, before, after) for (before, _), (after, url) in zip(small, large, strict=True) if after > before
    ] == []


def test_a_realms_page_does_not_grow_with_its_inlines(shops, staff):
    assign(shops.alice, "permission-manager", on=shops.north)
    grant(shops.alice, "view", on=Role)
    counts = []
    for size in (1, 1, 5):
        for role in factories.RoleFactory.create_batch(size):
            ClaimMapping.objects.create(realm=shops.north, claim="team", value="a", role=role)
            Actor.objects.create(realm=shops.north, slug=role.slug)
        with CaptureQueriesContext(connection) as queries:
            assert str(role) in staff.get(edit(shops.north)).text
        counts.append(len(queries))
    assert counts[1] == counts[2]


class ToReplica:
    """There is no such database, so a read from it fails."""

    def db_for_read(self, model, **hints):
        return "replica" if model._meta.app_label == "accesscontrol" else None


def test_our_records_are_never_read_from_a_replica(w, south, root, settings):
    record = Grant.objects.get(user=w.carol)
    deleting = edit(Assignment.objects.get(), "delete")
    settings.DATABASE_ROUTERS = [ToReplica()]
    for url in south.urls:
        root.get(url)
    for each in PICKED:
        pick(root, *each, term="s")
    root.post(page_of(w.south_product), {"_revoke": f"grants:{record.pk}"})
    root.post(deleting, {"post": "yes"})
    settings.DATABASE_ROUTERS = []
    assert not w.carol.access_grants.exists() and not Assignment.objects.exists()


@pytest.mark.parametrize("value", ["\0", "9" * 40])
def test_bad_input_is_never_an_error(w, south, root, value):
    lookups = {"grant": "q on role key_uuid permission expires__gt o p", "auditevent": "q kind time__gte"}
    for name, keys in (lookups | {"membership": "q subject realm__in", "role": "slug"}).items():
        for key in keys.split():
            assert root.get(f"{OURS}{name}/", {key: value}).status_code < 500
    inputs = "user group role model row realm actor includes action users grants where expires_0 grid _revoke"
    body = dict.fromkeys(inputs.split(), value)
    for url in [page_of(w.south_product), *(url for url in south.urls if url.endswith("add/"))]:
        assert root.get(url, body).status_code < 500
        assert root.post(url, body).status_code < 500
    for url in (f"{OURS}grant/", f"{OURS}role/"):
        assert root.post(url, {"action": "delete_selected", "_selected_action": value}).status_code < 500


def test_every_write_names_its_author(w, south, root):
    record = Grant.objects.get(user=w.carol)
    writes = [
        (page_of(w.a1), {"_share": 1, "user": w.bob.pk, "actions": "view"}),
        (page_of(w.south_product), {"_revoke": f"grants:{record.pk}"}),
        (f"{OURS}assignment/add/", {"user": w.bob.pk, "role": south.role.pk}),
        (f"{OURS}membership/add/", {"user": w.bob.pk, "realm": w.south.pk}),
        (f"{OURS}role/add/", {"name": "New", "slug": "new", "includes": south.role.pk, "grid": "app.doc//view"}),
        (f"{OURS}restriction/", {"action": "delete_selected", "_selected_action": south.role.restrictions.get().pk}),
        (f"/admin/app/doc/{w.a1.pk}/delete/", {}),
    ]
    for url, body in writes:
        AuditEvent.objects.all().delete()
        assert root.post(url, body | {"post": "yes"}).status_code == 302
        assert set(AuditEvent.objects.values_list("by", "by_name")) == {(w.alice.pk, "alice")}, url


def test_log_entries_that_other_code_wrote_break_no_page(w, staff, pages):
    grant(w.alice, "view", on=w.a1)
    common = {"user": w.alice, "content_type": ContentType.objects.get_for_model(Doc), "action_flag": CHANGE}
    LogEntry.objects.create(object_id=w.a1.pk, object_repr="shown", change_message="Plain words", **common)
    for key in ("x", "9" * 30, None):
        LogEntry.objects.create(object_id=key, object_repr="covert", **common)
    text = staff.get("/admin/").text
    assert ("shown" in text, "covert" in text) == (True, False)
    assert "Plain words" in staff.get(f"{DOCS}{w.a1.pk}/history/").text


def test_our_pages_are_forbidden_without_access(staff, pages):
    assert {staff.get(f"{OURS}role/{page}").status_code for page in ("", "add/")} == {403}
