"""Building a condition without JSON, and what becomes of a value that is not among its field's choices."""

import pytest

from accesscontrol import grant, me, now, restrict, revoke
from accesscontrol.models import Grant
from tests.admin.support import OURS, edit, errors, saved
from tests.app.models import Paper, Stamp
from tests.factories import UserFactory
from tests.managing.test_roles import picked
from tests.support import allowed


@pytest.fixture
def add(m, browse):
    """add((field, comparison, input, value), ...) grants Will `view` on the bakery's papers, in the admin."""
    client = browse(m.mia)

    def post(*lines, url=f"{OURS}grant/add/", **more):
        body = {
            "user": m.will.pk,
            "model": "app.paper",
            "actions": "view",
            "tenant": f"accesscontrol.realm:{m.bakery.pk}",
        }
        for number, (field, comparison, kind, value) in enumerate(lines):
            body |= {
                f"where_{number}_field": field,
                f"where_{number}_comparison": comparison,
                f"where_{number}_{kind}": value,
            }
        return client.post(url, body | more)

    post.client = client
    return post


@pytest.mark.parametrize(
    ("line", "stored", "words"),
    [
        (("status", "exact", "choice", "pub"), {"status": "pub"}, "its status is “Published”"),
        (("status", "exact", "value", "published"), {"status": "pub"}, "its status is “Published”"),
        (("rank", "in", "choice", ["1", "2"]), {"rank__in": [1, 2]}, "its rank is one of “Low”, “High”"),
        (("reviewer", "exact", "row", "$me"), {"reviewer": {"$me": []}}, "they are its reviewer"),
        (("reviewer", "empty", "value", ""), {"reviewer__isnull": True}, "its reviewer is empty"),
        (("is_urgent", "exact", "choice", "False"), {"is_urgent": False}, "its urgent is no"),
        (("budget", "gte", "value", "0"), {"budget__gte": 0}, "its budget is at least 0"),
        (("name", "icontains", "value", "<b>"), {"name__icontains": "<b>"}, "its name contains “&lt;b&gt;”"),
        (("closes", "future", "value", ""), {"closes__gt": {"$now": 0}}, "its closes is after now"),
        (
            ("closes", "lt", "value", "2030-01-02T03:04"),
            {"closes__lt": "2030-01-02T03:04:00+01:00"},
            "is before Jan. 2, 2030",
        ),
    ],
)
def test_a_line_is_stored_shown_in_words_and_comes_back_as_a_line(m, add, line, stored, words):
    assert saved(add(line))
    record = m.will.access_grants.get()
    assert (record.condition, record.tenant) == ([stored], m.bakery)
    assert words in add.client.get(f"{OURS}grant/").text
    [again] = add.client.get(edit(record)).context["adminform"].form["where"].value().lines
    assert saved(add((again.name, again.comparison, line[2], again.values), url=edit(record)))
    assert m.will.access_grants.get().signature == record.signature


def test_a_value_without_a_field_is_not_taken_for_no_condition(m, add):
    assert "a value but no field" in errors(add(("", "exact", "value", "pub")))[0]
    assert not m.will.access_grants.exists()


@pytest.mark.parametrize("more", [{"condition": {"status": "pub"}}, {"fields": ["budget"]}])
def test_a_misnamed_limit_is_not_dropped(m, api, more):
    body = {"user": m.will.pk, "model": "app.paper", "actions": ["view"], "tenant": m.bakery.pk}
    assert api(m.mia).post("/access/grants/", body | more).json().keys() == more.keys()
    assert not m.will.access_grants.exists()


def test_a_grant_on_a_child_model_is_not_widened_to_its_parent(w, api):
    client, body = api(UserFactory(is_superuser=True)), {"user": w.bob.pk, "actions": ["view"]}
    assert "no policy of its own" in client.post("/access/grants/", body | {"model": "app.memo"}).json()["model"][0]
    assert client.post("/access/grants/", body | {"model": "app.DocProxy"}).status_code == 201


def test_a_tenant_is_preselected_only_for_those_who_can_grant_on_all_of_it(m, browse):
    forms = (browse(user).get(f"{OURS}grant/add/").context["adminform"].form for user in (m.mia, m.lea))
    assert [form["tenant"].value() for form in forms] == [f"accesscontrol.realm:{m.bakery.pk}", None]


def test_all_published_papers_of_this_tenant(m, add):
    m.yard.members.add(m.will)
    assert saved(add(("status", "exact", "choice", "pub"), ("desk", "exact", "row", m.shop.pk)))
    assert allowed(m.will, "view", Paper) == {m.lease}
    assert "a tenant that you manage" in errors(add(tenant=""))[0]


def test_bad_lines_are_refused_with_the_cause(m, add):
    cases = {
        "Choose from: Draft, Published": [("status", "exact", "value", "Final")],
        "needs one value": [("name", "exact", "value", "")],
        "does not go with": [("password", "exact", "value", "x")],
        "There is no such desk": [("desk", "exact", "row", m.dock.pk)],
        "There is no such user": [("reviewer", "exact", "row", m.yuri.pk)],
        "valid date": [("closes", "lt", "value", "soon")],
        "must be an integer": [("budget", "exact", "value", "much")],
        "Two lines": [("name", "exact", "value", "a"), ("name", "exact", "value", "b")],
    }
    for cause, lines in cases.items():
        assert cause in errors(add(*lines))[0]
    assert "not both" in errors(add(("name", "exact", "value", "a"), where='{"rank": 1}'))[0]
    assert "non-empty" in errors(add(where="{}"))[0]
    assert not m.will.access_grants.exists()


@pytest.mark.parametrize(
    "where", [[{"rank": 1}, {"status": "pub"}], {"name": me.username}, {"status": "old"}, {"closes__range": [now, now]}]
)
def test_what_lines_cannot_say_stays_json(m, add, where):
    grant(m.will, "view", on=Paper, where=where, tenant=m.bakery)
    record = m.will.access_grants.get()
    typed = add.client.get(edit(record)).context["adminform"].form["where"].value()
    assert not typed.lines and saved(add(url=edit(record), where=typed.json, note="kept"))
    assert m.will.access_grants.get(note="kept").condition == record.condition


def test_the_values_that_are_offered_are_the_tenants_own(m, add, browse):
    for paper, name in [(m.recipe, "Approved"), (m.hull, "yard-stamp")]:
        Paper.objects.filter(pk=paper.pk).update(stamp=Stamp.objects.create(name=name))

    def values(field, client=add.client):
        return picked(client, "accesscontrol.grant", f"value:app.paper:{field}")

    assert values("reviewer") == ["the user themselves", "lea", "mia", "rita", "will"]
    assert (values("desk"), values("stamp"), values("nothing")) == (["Menu", "Shop"], ["Approved"], 404)
    assert values("desk", browse(m.will)) == 403


def test_over_rest(m, billing, api):
    body = {"user": m.will.pk, "model": "app.paper", "actions": ["view"], "tenant": "bakery"}
    made = api(m.mia).post("/access/grants/", body | {"where": {"status": "Published", "rank__in": ["high"]}})
    assert made.json()["where"] == [{"rank__in": [2], "status": "pub"}]
    made = api(m.mia).post("/access/grants/", body | {"where": {"status__iexact": "DRAFT", "rank__gte": "High"}})
    assert made.json()["where"] == [{"rank__gte": 2, "status__iexact": "dr"}]
    for route, more in [("grants", {}), ("restrictions", {"role": "billing"})]:
        refused = api(m.mia).post(f"/access/{route}/", body | more | {"where": {"rank": 7}})
        assert refused.json() == {"where": ["“7” is not a possible rank. Choose from: Low, High."]}
    fields = {each["field"]: each for each in api(m.lea).get("/access/conditions/?model=app.paper").json()}
    assert fields["status"]["choices"] == [{"value": "dr", "label": "Draft"}, {"value": "pub", "label": "Published"}]
    assert fields["reviewer"]["choices"] == [{"value": {"$me": []}, "label": "the user themselves"}]
    assert "budget" not in fields and api(m.nora).get("/access/conditions/?model=app.paper").status_code == 403


def test_in_code_a_label_stands_for_its_value_and_any_other_value_is_kept(m, billing):
    restrict(billing, "view", on=Paper, where={"status__in": ["Published", "legacy"]})
    assert billing.restrictions.get().condition == [{"status__in": ["legacy", "pub"]}]
    grant(m.rita, "view", on=Paper, where={"status": "dr"})
    Grant.objects.filter(user=m.rita).update(condition=[{"status": "Draft"}])
    assert revoke(m.rita, "view", on=Paper, where={"status": "Draft"}) == 1
