"""Teams and tenants in the management API."""

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext
from drf_spectacular.drainage import GENERATOR_STATS
from drf_spectacular.generators import SchemaGenerator
from drf_spectacular.validation import validate_schema

from accesscontrol import acting_as, assign, grant
from accesscontrol.models import Grant
from tests.app.models import Guild, Seat, Sheet, Squad
from tests.factories import UserFactory
from tests.support import allowed


@pytest.fixture
def boss(t, api):
    """A client for Ann, who is acme's boss by rule. Ben is in the squad `web`, and she cannot view the guild."""
    Seat.objects.filter(user=t.ann).update(level="admin")
    t.web.users.add(t.ben)
    t.guild = Guild.objects.create(name="guild")
    return api(t.ann)


def held_by(team):
    return {"team": str(team.pk), "team_model": team._meta.label_lower}


@pytest.mark.parametrize(("route", "what"), [("grants", {"actions": ["view"]}), ("assignments", {"role": "reader"})])
def test_a_visible_team_is_given_access_and_a_hidden_one_is_as_if_missing(t, boss, route, what):
    url, body = f"/access/{route}/", {"model": "app.sheet", "row": t.plan.pk, **what, **held_by(t.eng)}
    hidden, missing = (boss.post(url, body | {"team": key}) for key in (t.ops.pk, 999999))
    assert (hidden.status_code, hidden.content) == (400, missing.content)
    for change, field in [
        ({"team": "x"}, "team"),
        ({"team_model": "app.sheet"}, "team_model"),
        ({"team_model": None}, "team_model"),
        ({"user": t.ben.pk}, "non_field_errors"),
    ]:
        assert list(boss.post(url, body | change).json()) == [field]
    made = boss.post(url, body)
    assert (made.status_code, made.json() | held_by(t.eng)) == (201, made.json())
    assert allowed(t.ben, "view", Sheet) == {t.plan}

    def found(**query):
        return len(boss.get(url, query).json()["results"])

    assert [found(**held_by(each)) for each in (t.eng, t.web, t.acme)] == [1, 0, 0]
    assert [found(team_model=name) for name in ("app.squad", "app.guild")] == [1, 0]
    assert {boss.get(url, query).status_code for query in ({"team": 1}, held_by(t.eng) | {"team": "x"})} == {400}


def test_an_edit_keeps_a_hidden_team_and_a_condition_with_now(t, boss):
    condition = [{"closes__gt": {"$now": -60}}]
    grant(t.guild, "view", on=t.plan, where=condition)
    record = Grant.objects.get(from_code=False)
    url = f"/access/grants/{record.pk}/"
    shown = boss.get(url).json()
    assert shown == shown | held_by(t.guild) | {"where": condition}
    assert boss.put(url, shown).json() == shown
    assert boss.patch(url, {"note": "why"}).json() == shown | {"note": "why"}
    assert boss.get(url, HTTP_ACCEPT="text/html").status_code == 200
    assert boss.patch(url, held_by(t.ops)).status_code == 400
    for change, holder in [(held_by(t.eng), t.eng), ({"team": t.web.pk}, t.web), ({"user": t.ben.pk}, t.ben)]:
        assert boss.patch(url, change).status_code == 200
        assert Grant.objects.get(pk=record.pk).holder == holder


def test_the_only_model_of_teams_need_not_be_named(w, api, policy):
    policy(Guild, members="head")
    guild = Guild.objects.create(name="guild", head=w.bob)
    grant(w.alice, ["view", "share"], on=[w.a1, guild])
    body = {"team": guild.pk, "model": "app.doc", "row": w.a1.pk, "actions": ["view"]}
    assert api(w.alice).post("/access/grants/", body).json()["team_model"] == "app.guild"


def test_a_list_takes_no_query_for_each_team(t, boss):
    counts = []
    for more in (1, 1, 4):
        for _ in range(more):
            assign(Squad.objects.create(name="more", company=t.acme), "reader", on=t.top)
        with CaptureQueriesContext(connection) as queries:
            assert boss.get("/access/assignments/").json()["results"]
        counts.append(len(queries))
    assert counts[1] == counts[2]


def test_me_lists_the_tenants_and_teams_inside_the_wall(t, boss, api):
    def mine():
        body = api(t.ben).get("/access/me/").json()
        assert (body["realm"], body["realms"]) == (None, [])
        return [[(each["model"], int(each["id"])) for each in body[name]] for name in ("tenants", "teams")]

    t.ops.users.add(t.ben)
    assert mine() == [[("app.company", t.acme.pk)], [("app.squad", t.eng.pk), ("app.squad", t.web.pk)]]
    Seat.objects.create(user=t.ben, company=t.zeta)
    with acting_as(t.ben, realm=t.zeta):
        assert mine() == [[("app.company", t.zeta.pk)], [("app.squad", t.ops.pk)]]


def test_explain_answers_about_the_members_of_the_callers_tenants(t, boss):
    assign(t.eng, "reader", on=t.top)
    question = {"model": "app.sheet", "id": t.memo.pk, "action": "view"}
    assert boss.get("/access/explain/", question | {"user": t.ben.pk}).json()["allowed"]
    assert boss.get("/access/explain/", question | {"user": t.zoe.pk}).status_code == 400


def test_the_schema_has_the_teams(team_policies):
    GENERATOR_STATS.reset()
    schema = SchemaGenerator().get_schema(request=None, public=True)
    validate_schema(schema)
    assert not GENERATOR_STATS
    assert {"team", "team_model"} <= set(schema["components"]["schemas"]["Grant"]["properties"])


@pytest.mark.parametrize("level", [None, "admin"], ids=["no grants", "another tenant's admin"])
@pytest.mark.parametrize(("route", "what"), [("grants", {"actions": ["view"]}), ("assignments", {"role": "reader"})])
def test_an_outsider_learns_nothing_of_a_team_and_gives_it_nothing(t, boss, api, level, route, what):
    url, body = f"/access/{route}/", {"model": "app.sheet", "row": t.plan.pk, **what, **held_by(t.eng)}
    record = f"{url}{boss.post(url, body).json()['id']}/"
    user = UserFactory()
    if level:
        Seat.objects.create(user=user, company=t.zeta, level=level)
    outsider = api(user)
    for ask in (lambda data: outsider.post(url, body | data), lambda data: outsider.get(url, data)):
        hidden, missing = (ask(held_by(t.eng) | {"team": key}) for key in (t.eng.pk, 999999))
        assert (hidden.status_code, hidden.content) == (missing.status_code, missing.content)
    assert outsider.post(url, body | held_by(t.ops)).status_code in {400, 403}
    assert {ask(record).status_code for ask in (outsider.get, outsider.patch, outsider.delete)} <= {403, 404}
    assert outsider.get("/access/me/").json()["teams"] == []
    assert boss.get(record).status_code == 200
