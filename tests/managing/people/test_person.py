"""A person's page, adding them and removing them, in the admin and over REST."""

from html import unescape

import pytest
from django.contrib.auth.models import User
from django.db import connection
from django.test.utils import CaptureQueriesContext

from accesscontrol import access, assign, grant, granted, me, predicate, where
from accesscontrol.engine.access import engine_of
from accesscontrol.managing import rows_of_records
from accesscontrol.models import Assignment, Grant, Membership
from accesscontrol.models.records import unsaved_record_on
from accesscontrol.policy.registry import registry
from tests.admin.support import OURS, edit, errors
from tests.app.models import Binder, Paper, Seat
from tests.factories import GroupFactory, UserFactory
from tests.managed import OTHER

PEOPLE = f"{OURS}people/"


def reach(lines, model="app.paper"):
    own = [each for each in lines if each["model"] == model]
    return {each["action"]: (each["count"], {way["text"]: way["count"] for way in each["through"]}) for each in own}


@pytest.fixture
def rita(m, billing):
    """Rita reaches the bakery's papers in four ways, and has as much in the yard."""
    m.yard.members.add(m.rita)
    assign(m.rita, billing, on=m.menu)
    grant(m.rita, ["view", "change"], on=m.lease)
    m.rita.groups.add(bakers := GroupFactory(name="bakers"), welders := GroupFactory(name="yard-welders"))
    grant(bakers, "view", on=Paper, where={"status": "pub"}, tenant=m.bakery)
    assign(welders, "lead", on=m.dock)
    assign(m.rita, m.their_billing, on=m.yard)
    Paper.objects.filter(pk=m.hull.pk).update(reviewer=m.rita)
    return m.rita


def test_it_counts_rows_and_says_through_what(m, rita, api):
    response = api(m.mia).get(f"/access/people/{rita.pk}/")
    ways = {"the role “Billing”": 2, "shared with the group “bakers”": 2, "shared with them directly": 1}
    assert reach(response.json()["reach"]) == {
        "view": (3, ways | {"they are its reviewer": 1}),
        "change": (1, {"shared with them directly": 1}),
    }
    assert [each["name"] for name in ("tenants", "teams") for each in response.json()[name]] == ["Bakery", "bakers"]
    assert {(each["on"], each["only_where"]) for each in response.json()["grants"]} == {
        ("Paper: Lease", ""),
        ("All papers of Bakery", "its status is “Published”"),
    }
    assert OTHER not in response.text


def test_the_admin_shows_the_same(m, rita, browse):
    client = browse(m.mia)
    assert PEOPLE in client.get("/admin/").text
    pages = [client.get(url).text for url in (PEOPLE, f"{PEOPLE}?q=y", f"{PEOPLE}{rita.pk}/access/")]
    for text in ("They are its reviewer (1)", "view 3", "Billing", "bakers", "Remove all access"):
        assert text in unescape(pages[-1])
    assert OTHER not in "".join(pages) and "nora" not in pages[0]
    client.post(f"{PEOPLE}{rita.pk}/access/", {"_revoke": f"grants:{rita.access_grants.get().pk}"})
    client.post(f"{PEOPLE}{rita.pk}/access/", {"_revoke": f"assignments:{rita.access_assignments.last().pk}"})
    assert (rita.access_grants.count(), rita.access_assignments.count()) == (0, 2)


def test_only_rows_that_the_viewer_may_view_and_look_into_are_counted(m, rita, api, policy):
    assign(m.lea, "reader", on=m.shop)
    seen = api(m.lea).get(f"/access/people/{rita.pk}/").json()
    assert (reach(seen["reach"])["view"][0], seen["grants"], seen["tenants"]) == (2, [], [])
    policy(Paper, require={"view": where(status="pub") | where(reviewer=me)})
    Paper.objects.filter(pk=m.prices.pk).update(reviewer=rita)
    assert reach(api(m.mia).get(f"/access/people/{rita.pk}/").json()["reach"])["view"][0] == 2


def test_a_role_that_the_viewer_cannot_see_is_not_named(m, api):
    assign(m.will, "reader")
    ways = reach(api(m.mia).get(f"/access/people/{m.will.pk}/").json()["reach"])["view"][1]
    assert ways == {"a role that you may not see": 3}


def test_labels_predicates_and_public_rules(m, api, policy, configure):
    is_short = predicate(lambda user, row: len(row.name) == 5).label("it has a short name")
    policy(Paper, rules={"view": granted() | is_short}, public={"view": where(is_urgent=True)})
    Paper.objects.filter(pk=m.prices.pk).update(is_urgent=True)
    found = reach(api(m.mia).get(f"/access/people/{m.will.pk}/").json()["reach"])
    assert found == {"view": (2, {"it has a short name": 1, "it is public when its urgent is yes": 1})}
    configure(PREDICATE_LIMIT=1)
    assert reach(api(m.mia).get(f"/access/people/{m.will.pk}/").json()["reach"]) == {"view": (None, {})}


def test_teams_and_roles_by_rule(t, api):
    t.ann.seats.update(level="admin")
    Seat.objects.create(user=t.ben, company=t.zeta)
    t.ben.squads.add(t.web, t.ops)
    assign(t.eng, "reader", on=t.top)
    Binder.objects.filter(pk__in=[t.inner.pk, t.other.pk]).update(owner=t.ben)
    seen = api(t.ann).get(f"/access/people/{t.ben.pk}/").json()
    assert [each["name"] for each in seen["teams"]] == ["squad-eng", "squad-web"]
    assert [(it["why"], it["examples"]) for it in seen["roles_by_rule"]] == [("they are its owner", ["binder-inner"])]
    assert reach(seen["reach"], "app.sheet")["view"] == (2, {"the role “reader”": 2, "the role “writer”": 1})
    again = api(t.ann).get(f"/access/people/{t.ben.pk}/remove-access/", {"tenant": t.acme.pk}).json()
    assert again["memberships"] == ["Company: acme", "Squad: squad-web"]
    assert reach(again["if_added_again"], "app.sheet")["view"] == (1, {"the role “writer”": 1})


@pytest.mark.parametrize("limit", [200, 0])
def test_the_rows_to_look_into_are_those_whose_grants_may_be_viewed(m, configure, limit):
    configure(INLINE_LIMIT=limit)
    grant(m.will, "share", on=m.lease)
    assign(m.rita, "permission-viewer")
    for user in (m.mia, m.lea, m.will, m.rita, m.nora, m.yara, UserFactory(is_superuser=True)):
        engine, rows, own = engine_of(access(user)), list(Paper.objects.all()), registry.get(Paper)
        one_by_one = [access(user).can("view", unsaved_record_on(Grant, own, row)) for row in rows]
        assert engine.holds(rows_of_records.allowing(engine, Grant, "view", own), rows) == one_by_one


def test_the_queries_do_not_grow(m, rita, browse, api):
    def count():
        with CaptureQueriesContext(connection) as queries:
            for url in (PEOPLE, f"{PEOPLE}{rita.pk}/access/"):
                assert admin.get(url).status_code == 200
            assert api(User.objects.get(pk=m.mia.pk)).get(f"/access/people/{rita.pk}/").status_code == 200
        return len(queries)

    def grow(size):
        papers = Paper.objects.bulk_create(Paper(name="More", desk=m.shop, reviewer=rita) for _each in range(size))
        grant(rita, "change", on=Paper.objects.filter(name="More"))
        m.bakery.members.add(*UserFactory.create_batch(len(papers) // 3))

    admin = browse(m.mia)
    grow(3)
    count()
    few = count()
    grow(90)
    assert count() <= few


@pytest.mark.parametrize("who", ["will", "yara"])
def test_outsiders_get_nothing(m, browse, api, who):
    user, before = getattr(m, who), Membership.objects.count()
    tenant, status = f"?tenant=accesscontrol.realm:{m.bakery.pk}", 403 if who == "will" else 404
    for url in (f"{m.lea.pk}/access/", f"{m.lea.pk}/remove-access/{tenant}"):
        assert browse(user).get(PEOPLE + url).status_code == browse(user).post(PEOPLE + url).status_code == status
    assert browse(user).post(f"{PEOPLE}add/{tenant}", {"user": "nora"}).status_code == 404
    assert api(user).get(f"/access/people/{m.lea.pk}/").status_code == status
    assert api(user).post(f"/access/people/{m.lea.pk}/remove-access/", {"tenant": "bakery"}).status_code in (400, 403)
    assert api(user).post("/access/members/", {"tenant": "bakery", "user": "nora"}).json() == {
        "tenant": ["There is no such realm."]
    }
    assert "lea" not in api(user).get("/access/people/").text
    assert api(None).get("/access/people/").status_code == 401
    assert Membership.objects.count() == before


def test_a_refusal_says_why(m, browse):
    assert "Only someone who may share something" in browse(m.will).get(PEOPLE).text
    assert "You may not add members here" in browse(m.lea).get(f"{PEOPLE}add/").text
    assert "A superuser adds new ones" in browse(m.mia).get(f"{OURS}realm/add/").text
    assert f"{OURS}realm/add/" not in browse(m.mia).get(f"{OURS}realm/").text


def test_adding_in_the_admin(m, billing, browse):
    client = browse(m.mia)
    page = client.get(f"{OURS}membership/add/", follow=True)
    url = page.redirect_chain[-1][0]
    assert errors(client.post(url, {"user": "nor"})) == [
        "No active account has exactly this user name or e-mail address."
    ]
    assert errors(client.post(url, {"user": "nora", "role": m.their_billing.pk})) == ["There is no such role."]
    assert client.post(url, {"user": "nora@example.com", "role": billing.pk}).url == f"{PEOPLE}{m.nora.pk}/access/"
    assert access(m.nora).can("view", m.lease)


def test_a_superuser_chooses_the_tenant_to_add_to(m, browse):
    client = browse(UserFactory(is_superuser=True))
    assert f'href="{PEOPLE}add/"' in client.get(PEOPLE).text and 'name="tenant"' in client.get(f"{PEOPLE}add/").text
    assert client.post(f"{PEOPLE}add/?tenant=accesscontrol.realm:{m.yard.pk}", {"user": "nora"}).status_code == 302
    assert list(m.nora.access_realms.all()) == [m.yard]


def test_adding_over_rest(m, billing, api):
    body = {"tenant": "bakery", "user": "nora@example.com", "role": "billing"}
    assert api(m.mia).post("/access/members/", body | {"values": {"subject": "x"}}).status_code == 400
    assert api(m.mia).post("/access/members/", body).json() == {
        "model": "auth.user",
        "id": str(m.nora.pk),
        "name": "nora",
    }
    assert m.nora.access_assignments.get().role == billing


def test_removing_in_the_admin_starts_from_the_membership_too(m, rita, browse):
    client = browse(m.mia)
    page = client.get(edit(rita.access_memberships.get(realm=m.bakery), "delete"), follow=True)
    for text in ("Realm: Bakery", "Group: bakers", "Billing · Desk: Menu", "Paper: Lease", "They are its reviewer (1)"):
        assert text in unescape(page.text)
    assert OTHER not in page.text and "Shared with" not in page.text and access(rita).can("view", m.lease)
    assert "Removed all access of rita to Bakery" in client.post(page.redirect_chain[-1][0], follow=True).text
    assert Assignment.objects.get(user=rita).role == m.their_billing
    assert "delete_selected" not in client.get(f"{OURS}membership/").text


def test_removing_over_rest(m, rita, api):
    url = f"/access/people/{rita.pk}/remove-access/"
    before = api(m.mia).get(url, {"tenant": m.bakery.pk}).json()
    assert (before["assignment_count"], before["grant_count"]) == (1, 1)
    assert api(m.mia).post(url, {"tenant": "yard"}).status_code == 400
    assert api(m.lea).post(url, {"tenant": "bakery"}).status_code == 400
    assert api(m.mia).post(url, {"tenant": "bakery"}).json() == before
    assert list(rita.access_realms.all()) == [m.yard]
