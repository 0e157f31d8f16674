"""What is still stored for someone whose membership ended without `remove_access`."""

from html import unescape

import pytest

from accesscontrol import access, assign, grant, remove_access
from accesscontrol.managing.people import former_members
from accesscontrol.models import Assignment, AuditEvent, Grant
from tests.admin.support import OURS
from tests.managed import OTHER

PEOPLE = f"{OURS}people/"


def page_to_remove(user, realm):
    return f"{PEOPLE}{user.pk}/remove-access/?tenant=accesscontrol.realm%3A{realm.pk}"


@pytest.fixture
def will(m, billing):
    """Will has left the bakery, where he had a role and a grant. Yuri has left the yard."""
    grant(m.will, "view", on=m.lease)
    m.bakery.members.remove(m.will)
    m.yard.members.remove(m.yuri)
    return m.will


def test_the_admin_lists_them_and_removes_what_is_left(m, will, browse):
    client, url = browse(m.mia), page_to_remove(will, m.bakery)
    page = client.get(PEOPLE)
    assert [(name, link) for name, _tenant, link in page.context["former"]] == [("will", url)]
    assert url in page.text and OTHER not in page.text
    assert "Paper: Lease" in unescape(client.get(url).text)
    assert client.post(url, follow=True).context["former"] == []
    assert not will.access_assignments.exists() and not will.access_grants.exists()


def test_over_rest(m, will, api):
    answer = api(m.mia).post(f"/access/people/{will.pk}/remove-access/", {"tenant": "bakery"}).json()
    assert (answer["assignment_count"], answer["grant_count"], answer["memberships"]) == (1, 1, [])
    assert not will.access_grants.exists()


def test_a_seat_in_a_team_is_something_left_behind(t, api):
    t.ann.seats.update(level="admin")
    t.ben.seats.all().delete()
    t.zoe.seats.all().delete()
    t.ben.squads.add(t.eng)
    t.zoe.squads.add(t.ops)
    assert [each.user for each in former_members.of_tenant(access(t.ann), t.acme)] == [t.ben]
    url, acme = f"/access/people/{t.ben.pk}/remove-access/", {"tenant": t.acme.pk}
    assert api(t.ann).get(f"/access/people/{t.zoe.pk}/remove-access/", acme).status_code == 404
    assert api(t.ann).post(url, acme).json()["memberships"] == ["Squad: squad-eng"]
    assert not t.ben.squads.exists()


def test_nobody_else_is_found_that_way(m, will, api, browse):
    before = Assignment.objects.count(), Grant.objects.count()
    for viewer, user, realm in [(m.mia, m.yuri, m.bakery), (m.mia, m.nora, m.bakery), (m.yara, will, m.yard)]:
        assert api(viewer).post(f"/access/people/{user.pk}/remove-access/", {"tenant": realm.pk}).status_code == 404
        assert browse(viewer).post(page_to_remove(user, realm)).status_code == 404
    assert browse(m.lea).get(PEOPLE).context["former"] == former_members.of_tenant(access(m.lea), m.bakery) == []
    assert (Assignment.objects.count(), Grant.objects.count()) == before


def test_giving_to_an_outsider_does_not_earn_their_name(m, browse):
    assign(m.yuri, "reader", on=m.menu)
    client = browse(m.mia)
    assert f"Account {m.yuri.pk}" in client.get(PEOPLE).text
    events = AuditEvent.objects.count()
    pages = [client.get(page_to_remove(m.yuri, m.bakery)), client.post(page_to_remove(m.yuri, m.bakery), follow=True)]
    assert AuditEvent.objects.count() == events + 1
    assert all(OTHER not in each.text for each in [*pages, client.get(f"{OURS}auditevent/")])
    assert m.yuri.access_assignments.get().role == m.their_billing


def test_adding_them_again_warns_of_what_applies_again(m, will, api, browse):
    warning = "They have 2 roles, grants or teams here from before, which apply now."
    body = {"tenant": "bakery", "user": "will", "role": "reader"}
    assert api(m.mia).post("/access/members/", body).json()["warnings"] == [warning]
    m.bakery.members.remove(will)
    page = browse(m.mia).post(f"{PEOPLE}add/?tenant=accesscontrol.realm:{m.bakery.pk}", {"user": "will"}, follow=True)
    assert "They have 3 roles, grants or teams here from before" in page.text
    assert "warnings" not in api(m.mia).post("/access/members/", body).json()
    remove_access(will, m.bakery)
    assert "warnings" not in api(m.mia).post("/access/members/", body).json()
