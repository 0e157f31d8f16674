"""Teams, tenants and roles by rule on the pages that manage access."""

from html import unescape

import pytest
from django.contrib.auth.models import User
from django.db import connection
from django.forms import modelform_factory
from django.test.utils import CaptureQueriesContext
from django.urls import path

from accesscontrol import assign, grant
from accesscontrol.models import Assignment, Grant, Role
from tests.admin.support import OURS, NamedAdmin, edit, errors, offered, page_of, pick, saved, whole_site
from tests.app.models import Binder, Company, Guild, Seat, Sheet, Squad
from tests.factories import UserFactory
from tests.support import allowed


@pytest.fixture
def boss(t, client, serve):
    """A client for Ann, who is acme's boss by rule. Ben is in the squad `web`, and she cannot view the guild."""
    site = whole_site(lambda pattern: None)
    site.register([Binder, Sheet], NamedAdmin)
    serve(path("admin/", site.urls))
    User.objects.update(is_staff=True)
    Seat.objects.filter(user=t.ann).update(level="admin")
    t.web.users.add(t.ben)
    t.guild = Guild.objects.create(name="guild-hidden")
    client.force_login(t.ann)
    return client


def test_the_picker_offers_the_visible_teams_of_every_model(t, boss):
    assert offered(boss, "accesscontrol.grant", "team") == ["Company: acme", "Squad: squad-eng", "Squad: squad-web"]
    grant(t.ann, "view", on=t.guild)
    [found] = pick(boss, "accesscontrol.grant", "team", term="guild").json()["results"]
    assert found == {"id": f"app.guild:{t.guild.pk}", "text": "Guild: guild-hidden"}
    boss.force_login(t.ben)
    assert pick(boss, "accesscontrol.grant", "team").status_code == 403


@pytest.mark.parametrize("page", ["grant", "assignment", "share"])
def test_a_form_gives_to_a_visible_team_and_takes_a_hidden_one_for_missing(t, boss, page):
    url = page_of(t.plan) if page == "share" else f"{OURS}{page}/add/"
    what = {"role": Role.objects.get(slug="boss").pk} if page == "assignment" else {"actions": ["view"]}
    body = {"model": "app.sheet", "row": t.plan.pk, "_share": "1", **what}
    for team in (f"app.squad:{t.ops.pk}", "app.squad:999999", "app.guild:x", f"app.sheet:{t.plan.pk}", "7"):
        assert errors(boss.post(url, body | {"team": team})) == ["There is no such team."]
    assert len(errors(boss.post(url, body | {"team": f"app.squad:{t.eng.pk}", "user": t.ann.pk}))) == 1
    assert allowed(t.ben, "view", Sheet) == set()
    assert saved(boss.post(url, body | {"team_typed": "squad-eng"}))
    assert allowed(t.ben, "view", Sheet) == {t.plan}


def test_pages_name_and_find_only_visible_teams(t, boss):
    for team in (t.eng, t.guild):
        grant(team, "view", on=t.plan)
        assign(team, "reader", on=t.top)
    hidden = Grant.objects.get(team_key=str(t.guild.pk))
    assign(t.ann, "permission-viewer", on=t.acme)
    for url in (f"{OURS}grant/", f"{OURS}assignment/", f"{OURS}auditevent/", page_of(t.plan)):
        text = boss.get(url).text
        assert ("Squad: squad-eng" in text, "Guild: (hidden)" in text, "guild-hidden" in text) == (True, True, False), (
            url
        )
    for url in (edit(hidden), edit(hidden, "delete"), edit(hidden, "history")):
        assert ("(hidden)" in (text := boss.get(url).text), "guild-hidden" in text) == (True, False)

    def found(term):
        return [row.team_key for row in boss.get(f"{OURS}grant/", {"q": term}).context["cl"].result_list]

    assert (found("squad-eng"), found("guild")) == ([str(t.eng.pk)], [])
    grant(t.ann, "view", on=t.guild)
    assert found("guild") == [str(t.guild.pk)]


def test_a_list_takes_no_query_for_each_team(t, boss):
    counts = []
    for more in (1, 0, 4):
        for _ in range(more):
            grant(Squad.objects.create(name="more", company=t.acme), "view", on=t.plan)
        with CaptureQueriesContext(connection) as queries:
            assert "Squad: more" in boss.get(f"{OURS}grant/").text
        counts.append(len(queries))
    assert counts[1] == counts[2]


def test_an_edit_keeps_a_hidden_team_and_a_condition_with_now(t, boss):
    condition = [{"closes__gt": {"$now": -60}}]
    grant(t.guild, "view", on=t.plan, where=condition)
    record = Grant.objects.get(team_key=str(t.guild.pk))
    shown = boss.get(edit(record)).context["adminform"].form["where"].value().json
    assert "its closes is after 1\xa0minute ago" in unescape(boss.get(f"{OURS}grant/").text)
    assert saved(boss.post(edit(record), {"actions": ["view", "change"], "where": shown, "team_key": "1"}))
    record.refresh_from_db()
    assert (record.holder, record.actions, record.condition) == (t.guild, ["change", "view"], condition)


def test_a_projects_own_form_has_no_team_columns_and_still_wants_one_holder(t):
    assign(t.eng, "reader")
    record, form = Assignment.objects.get(), modelform_factory(Assignment, fields="__all__")
    assert not {"team_type", "team_key"} & set(form.base_fields)
    assert form({"role": record.role_id}, instance=record).save().holder == t.eng
    both = form({"role": record.role_id, "user": t.ann.pk}, instance=record)
    assert both.errors == {"__all__": ["An assignment has exactly one holder."]}


def test_the_access_page_shows_roles_from_every_parent_and_from_rules(t, boss):
    Binder.objects.filter(pk=t.top.pk).update(owner=t.ben)
    Binder.objects.filter(pk=t.inner.pk).update(owner=t.zoe)
    for row in (t.inner, t.top, t.acme, t.other):
        assign(t.eng, "reader", on=row)

    def by_rule(page):
        return {(line.role, line.target, *line.users) for line in page.context["role_rules"]}

    page = boss.get(page_of(t.memo))
    targets = {line.target for line, *_ in page.context["assignments"]["lines"]}
    assert targets == {"Binder: binder-inner", "Binder: binder-top", "Company: acme"}
    assert by_rule(page) == {("boss", "Company: acme", "ann"), ("writer", "Binder: binder-top", "ben")}
    assert list(page.context["users"]["page"]) == [t.ann, t.ben]
    grant(t.ben, "share", on=t.memo)
    boss.force_login(t.ben)
    assert by_rule(boss.get(page_of(t.memo))) == set()


def test_a_tenants_manager_is_offered_its_members_and_its_rows(t, boss, policy):
    assert offered(boss, "auth.user") == ["ann", "ben"]
    assert offered(boss, "app.company", "assignment") == ["acme"]
    loner, other = (UserFactory(username=name, is_staff=True) for name in ("loner", "other"))
    grant(loner, "share", on=t.guild)
    boss.force_login(loner)
    assert offered(boss, "auth.user") == ["loner", "other"]
    policy(Company, subteams="squads")
    t.web.users.add(loner)
    assert offered(boss, "auth.user") == ["ann", "ben", "loner"]
    t.web.users.set([other])
    assert offered(boss, "auth.user") == ["loner"]


def test_without_the_bypass_a_superuser_sees_what_the_policy_allows(t, boss, configure):
    configure(SUPERUSER_BYPASS=False)
    User.objects.filter(pk=t.ben.pk).update(is_superuser=True)
    grant(t.ben, "view", on=t.plan)
    boss.force_login(t.ben)
    listed = {each["object_name"] for app in boss.get("/admin/").context["app_list"] for each in app["models"]}
    assert listed & {"Sheet", "Binder", "Grant", "Role", "Realm", "AuditEvent"} == {"Sheet"}
    assert list(boss.get("/admin/app/sheet/").context["cl"].result_list) == [t.plan]
    refused = ["/admin/app/binder/", f"{OURS}grant/", f"/admin/app/sheet/{t.plan.pk}/delete/", page_of(t.plan)]
    assert {boss.get(url).status_code for url in refused} == {403}
    assert boss.post(f"/admin/app/sheet/{t.plan.pk}/change/", {"name": "x"}).status_code == 403
    grant(t.ben, "share", on=t.plan)
    assert offered(boss, "auth.user") == ["ann", "ben"]


@pytest.mark.parametrize("level", [None, "admin"], ids=["no grants", "another tenant's admin"])
def test_an_outsider_sees_no_team_and_gives_it_nothing(t, boss, level):
    grant(t.eng, "view", on=t.plan)
    record, user = Grant.objects.get(team_key=str(t.eng.pk)), UserFactory(is_staff=True)
    if level:
        Seat.objects.create(user=user, company=t.zeta, level=level)
    boss.force_login(user)
    pages = [f"{OURS}{name}/{end}" for name in ("grant", "assignment", "auditevent") for end in ("", "add/")]
    answers = [boss.get(url, follow=True) for url in (*pages, page_of(t.plan), page_of(t.acme), edit(record))]
    for answer in (*answers, pick(boss, "accesscontrol.grant", "team")):
        assert ("squad-eng" in answer.text, "acme" in answer.text) == (False, False)
    body = {"model": "app.sheet", "row": t.plan.pk, "_share": "1", "actions": ["change"]}
    before = list(Grant.objects.order_by("pk").values())
    for url in (page_of(t.plan), f"{OURS}grant/add/"):
        for team in (t.eng, t.ops):
            boss.post(url, body | {"team": f"app.squad:{team.pk}"})
    assert list(Grant.objects.order_by("pk").values()) == before
