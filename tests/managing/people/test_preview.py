"""The preview of a change to a role, a restriction or a grant, in the admin and over REST."""

from html import unescape
from itertools import product

import pytest
from django.contrib.admin.models import LogEntry
from django.contrib.auth.models import User
from django.db import connection
from django.db.models.signals import pre_delete
from django.test.utils import CaptureQueriesContext

from accesscontrol import AccessDenied, access, assign, grant, granted, has_role, may, me, predicate, restrict, where
from accesscontrol.managing.people import affected, preview, row_sets
from accesscontrol.models import Assignment, AuditEvent, Grant, Restriction, Role
from accesscontrol.signals import access_changed
from tests.admin.support import OURS, edit, errors
from tests.app.models import Desk, Paper, Tag
from tests.factories import UserFactory
from tests.managed import OTHER
from tests.support import allowed

ONLY_DRAFTS = {"role": "billing", "model": "app.paper", "actions": ["view"], "where": {"status": "Draft"}}


def effects(response):
    assert response.status_code == 200, response.json()
    found = response.json()["effects"]
    return {("+" if it["gained"] else "-") + it["text"]: (it["some_people"], it["some_rows"]) for it in found}


def stored():
    models = (Role, Role.includes.through, Grant, Assignment, Restriction, AuditEvent, LogEntry)
    return [list(model.objects.order_by("pk").values()) for model in models]


@pytest.fixture
def unchanged(m, billing):
    """Rita holds the role too. Afterwards, nothing has been stored or announced since the last call of this."""
    assign(m.rita, billing, on=m.menu)
    before, sent = [stored()], []

    def receiver(**kwargs):
        sent.append(kwargs)

    access_changed.connect(receiver)
    yield lambda: (before.append(stored()), sent.clear())
    access_changed.disconnect(receiver)
    assert (stored(), sent) == (before[-1], [])


def test_a_new_restriction(m, unchanged, api):
    response = api(m.mia).post("/access/restrictions/preview/", ONLY_DRAFTS)
    assert effects(response) == {"-view papers": (["will", "rita"], ["Recipe", "Lease"])}
    assert [(each["people"], each["rows"]) for each in response.json()["effects"]] == [(2, 2)]
    assert access(m.will).can("view", m.lease)


def test_what_they_keep_in_another_way_is_not_lost(m, billing, unchanged, api):
    grant(m.will, "view", on=[m.recipe, m.prices, m.lease])
    unchanged()
    assert effects(api(m.mia).delete(f"/access/roles/{billing.pk}/preview/")) == {
        "-view papers": (["rita"], ["Prices"])
    }


def test_including_a_role(m, billing, unchanged, api):
    found = effects(api(m.mia).patch(f"/access/roles/{billing.pk}/preview/", {"includes": ["reader"]}))
    assert found == {"+view desks": (["will", "rita"], ["Menu", "Shop"])}


def test_a_role_counts_through_its_grants_on_rows_and_through_rules_that_name_it(m, billing, unchanged, api, policy):
    keyholder = Role.objects.create(slug="keyholder")
    grant(keyholder, "delete", on=m.prices)
    policy(Desk, rules={"change": has_role("keyholder")})
    unchanged()
    url = f"/access/roles/{billing.pk}/preview/"
    found = effects(api(UserFactory(is_superuser=True)).patch(url, {"includes": ["keyholder"]}))
    assert (found["+delete papers"][1], found["+change desks"][1]) == (["Prices"], ["Menu", "Shop"])


def test_fields_adding_permissions_and_rules_that_read_further(m, unchanged, api, policy):
    policy(Desk, rules={"change": may("change", on="papers")})

    def of(**body):
        return effects(api(m.mia).post("/access/grants/preview/", {"role": "billing", **body}))

    both = ["will", "rita"]
    assert of(model="app.paper", actions=["view"], field="budget").keys() == {"+view the budget of papers"}
    assert of(model="app.paper", actions=["add"]) == {"+add papers": (both, [])}
    assert of(permission="reports.generate") == {"+Generate reports": (both, [])}
    assert of(model="app.paper", actions=["change"], where={"reviewer": {"$me": []}}) == {
        "+change desks": (["rita"], ["Menu"]),
        "+change papers": (["rita"], ["Recipe"]),
    }


def test_it_shows_nothing_that_the_viewer_may_not_see(m, api, policy):
    """Mia may edit a global role, which people of both realms hold."""
    reader = Role.objects.get(slug="reader")
    grant(m.mia, ["add", "view"], on=Restriction)
    m.yard.members.add(m.rita)
    for user, realm in [(m.will, m.bakery), (m.yuri, m.yard), (m.rita, m.yard)]:
        assign(user, reader, on=realm)
    policy(Paper, require={"view": where(desk=m.menu) | where(desk=m.dock) | where(reviewer=me)})
    Paper.objects.filter(pk=m.lease.pk).update(reviewer=m.will)
    response = api(m.mia).post("/access/restrictions/preview/", ONLY_DRAFTS | {"role": "reader"})
    assert effects(response) == {"-view papers": (["will"], ["Recipe"])}
    grant(reader, "add", on=Paper)
    response = api(m.mia).post("/access/restrictions/preview/", ONLY_DRAFTS | {"role": "reader", "actions": ["add"]})
    assert effects(response) == {"-add papers": (["will"], [])}


@pytest.mark.parametrize("who", ["will", "lea", "yara", None])
def test_it_is_refused_as_the_change_would_be(m, billing, unchanged, api, who):
    client = api(who and getattr(m, who))
    responses = [
        client.post("/access/restrictions/preview/", ONLY_DRAFTS | {"role": billing.slug}),
        client.delete(f"/access/roles/{billing.pk}/preview/"),
    ]
    assert all(each.status_code in (400, 401, 403, 404) and "effects" not in each.text for each in responses)


def test_a_grant_to_everybody_names_only_people_whom_the_viewer_knows(m, api):
    grant(m.mia, ["view", "share"], on=Tag)
    Tag.objects.create(name="Rye")
    response = api(m.mia).post(
        "/access/grants/preview/", {"audience": "signed_in", "model": "app.tag", "actions": ["view"]}
    )
    assert effects(response) == {"+view tags": (["lea", "will", "rita"], ["Rye"])}


def test_seeing_a_role_is_not_enough_to_preview_its_delete(m, billing, api):
    assign(m.lea, "permission-viewer", on=m.bakery)
    assert api(m.lea).get(f"/access/roles/{billing.pk}/").status_code == 200
    assert api(m.lea).delete(f"/access/roles/{billing.pk}/preview/").status_code == 403
    with pytest.raises(AccessDenied):
        preview.take_away(access(m.lea), billing)


def test_a_grant_on_one_row_has_none(m, unchanged, api):
    body = {"user": m.will.pk, "model": "app.paper", "row": m.lease.pk, "actions": ["change"]}
    assert api(m.mia).post("/access/grants/preview/", body).json() == {
        "row": ["Only a grant on a whole model has a preview."]
    }


def test_it_says_when_the_counts_are_not_whole(m, unchanged, api, policy, monkeypatch):
    def answer():
        found = api(m.mia).post("/access/restrictions/preview/", ONLY_DRAFTS).json()
        return found["effects"][0]["people"], found["not_compared"], found["is_estimate"]

    assert answer() == (2, 0, False)
    policy(Paper, rules={"view": granted() | where(name=me.username)})
    monkeypatch.setattr(row_sets, "MAX_TESTS", 1)
    assert answer() == (1, 1, False)
    monkeypatch.setattr(affected, "MAX_PEOPLE", 1)
    policy(Paper, rules={"view": granted() & predicate(lambda user, row: True)})
    assert answer() == (1, 1, True)


def test_the_delete_page_deletes_nothing_even_for_a_moment(m, billing, browse):
    """A project's receivers may do what no rollback undoes."""
    client, deleted = browse(m.mia), []

    def receiver(instance, **kwargs):
        deleted.append(instance)

    pre_delete.connect(receiver)
    page = client.get(edit(billing, "delete"))
    pre_delete.disconnect(receiver)
    assert "1 person loses: view papers" in page.text and deleted == []


def test_a_manager_who_cannot_view_the_rows_learns_only_who_is_touched(m, billing, api, policy):
    policy(Paper, rules={"view": granted()})
    Assignment.objects.filter(user=m.mia, role__slug="manager").delete()
    assert not access(m.mia).can("view", m.lease)
    response = api(m.mia).delete(f"/access/roles/{billing.pk}/preview/")
    assert effects(response) == {"-view papers": (["will"], [])}
    assert (response.json()["effects"][0]["rows"], response.json()["is_estimate"]) == (None, True)


@pytest.mark.parametrize(
    "rule",
    [
        granted() & ~where(reviewer=me),
        (granted() & where(desk__name="Shop")) | where(name=me.username),
        granted() | may("view", on="desk"),
    ],
)
@pytest.mark.parametrize(
    ("route", "body"),
    [
        ("restrictions", ONLY_DRAFTS | {"where": [{"reviewer": {"$me": []}}, {"rank": 2}]}),
        (
            "grants",
            {"role": "billing", "model": "app.paper", "actions": ["change"], "where": {"reviewer": {"$me": []}}},
        ),
    ],
)
def test_the_counts_are_what_the_real_change_does(m, billing, api, policy, rule, route, body):
    people, action = [m.lea, m.will, m.rita], body["actions"][0]
    assign(m.rita, billing, on=m.menu)
    assign(m.lea, billing, on=m.shop)
    Paper.objects.bulk_create(
        Paper(name=name, desk=desk, status=status, reviewer=reviewer, rank=1 + (name == "will"))
        for name, desk, status, reviewer in product(["will", "x"], [m.menu, m.shop], ["dr", "pub"], [None, *people])
    )
    grant(m.rita, "view", on=list(Paper.objects.filter(desk=m.menu, name="x")[:5]))
    policy(Paper, rules={"view": rule})
    before = [allowed(user, action, Paper) for user in people]
    client, body = api(UserFactory(is_superuser=True)), body | {"role": billing.slug}
    found = client.post(f"/access/{route}/preview/", body).json()["effects"]
    assert client.post(f"/access/{route}/", body).status_code == 201
    changed = [rows for old, user in zip(before, people, strict=True) if (rows := old ^ allowed(user, action, Paper))]
    [effect] = [each for each in found if (each["action"], each["field"]) == (action, None)]
    assert (effect["people"], effect["rows"]) == (len(changed), len(set().union(*changed)))


def test_in_the_admin(m, billing, unchanged, browse):
    client = browse(m.mia)
    role = {"name": "Billing", "slug": "billing", "grid_shown": "app.paper//view", "grid": "app.paper//change"}
    limit = {
        "role": billing.pk,
        "model": "app.paper",
        "actions": "view",
        "where_0_field": "status",
        "where_0_choice": "dr",
    }
    page = unescape(client.post(edit(billing), role | {"_preview": 1}).text)
    assert "2 people gain: change papers" in page and "2 people lose: view papers" in page
    assert 'value="app.paper//change" aria-label="Paper: change" checked' in page
    assert "errornote" not in page and "successfully" not in page and OTHER not in page
    assert "2 in all: Recipe, Lease" in client.post(f"{OURS}restriction/add/", limit | {"_preview": 1}).text
    assert "2 people lose: view papers" in client.get(edit(billing, "delete")).text
    refused = client.post(
        f"{OURS}restriction/add/", limit | {"_preview": 1, "role": Role.objects.get(slug="reader").pk}
    )
    assert "only the roles of a tenant" in errors(refused)[0] and 'id="preview"' not in refused.text


def test_the_queries_do_not_grow(m, billing, api):
    def count():
        with CaptureQueriesContext(connection) as queries:
            found = api(User.objects.get(pk=m.mia.pk)).post("/access/restrictions/preview/", ONLY_DRAFTS).json()
        return len(queries), found["effects"][0]["people"], found["effects"][0]["rows"]

    restrict(billing, "change", on=Paper, where={"reviewer": me})
    count()
    few = count()
    m.bakery.members.add(*(users := UserFactory.create_batch(40)))
    for user in users:
        assign(user, billing, on=m.bakery)
    Paper.objects.bulk_create(Paper(name="More", desk=m.shop, status="pub", reviewer=user) for user in users * 3)
    assert (few[1:], count()) == ((1, 2), (few[0], 41, 122))
