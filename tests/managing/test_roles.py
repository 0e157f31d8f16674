"""A tenant's roles, and what is offered to whom, in the admin and over REST."""

import re
import runpy
from html import unescape

import pytest
from django.contrib import admin
from django.urls import path

import accesscontrol.admin
from accesscontrol import access, assign, grant, restrict, unassign
from accesscontrol.models import Grant, Role
from tests.admin.support import OURS, NamedAdmin, edit, errors, page_of, saved
from tests.app.models import Paper
from tests.managed import OTHER, READ


def picked(client, model, purpose, **query):
    app, name = model.split(".")
    found = client.get(
        f"{OURS}grant/access-choices/", {"app_label": app, "model_name": name, "field_name": purpose, **query}
    )
    return [each["text"] for each in found.json()["results"]] if found.status_code == 200 else found.status_code


def test_making_one_in_the_admin(m, browse):
    client, body = (
        browse(m.mia),
        {"name": "Billing", "tenant": f"accesscontrol.realm:{m.bakery.pk}", "grid": "app.paper//view"},
    )
    page = client.get(f"{OURS}role/add/").text
    assert f'value="{body["tenant"]}" selected>Bakery' in page and "app.paper//view" in page and "app.tag//" not in page
    assert errors(client.post(f"{OURS}role/add/", body | {"tenant": f"accesscontrol.realm:{m.yard.pk}"})) == [
        "There is no such tenant."
    ]
    assert saved(client.post(f"{OURS}role/add/", body))
    for name in ("Billing", "Reader"):
        assert "with this short name already" in errors(client.post(f"{OURS}role/add/", body | {"name": name}))[0]
    role = Role.objects.of(m.bakery).get()
    assert saved(client.post(edit(role), {"name": "Accounts", "slug": "billing"}))
    assert (str(Role.objects.get(slug=role.slug)), role.grants.get().actions) == ("Accounts", ["view"])
    pages = [
        client.get(url).text
        for url in (f"{OURS}role/", f"{OURS}role/?q=billing", edit(role), f"{OURS}grant/", page_of(m.recipe))
    ]
    assert OTHER not in "".join(pages) and role.slug not in "".join(pages)
    assert client.get(edit(m.their_billing)).status_code == 302
    assert picked(client, "accesscontrol.role", "given", term="billing") == ["Accounts (Bakery)"]
    assert picked(client, "accesscontrol.role", "limited") == ["Accounts (Bakery)"]


def test_making_one_over_rest(m, api):
    client = api(m.mia)
    assert client.post("/access/roles/", {"slug": "billing", "tenant": "yard"}).json() == {
        "tenant": ["There is no such realm."]
    }
    assert "only the roles of a tenant" in client.post("/access/roles/", {"slug": "billing"}).json()["detail"]
    made = client.post("/access/roles/", {"slug": "billing", "tenant": "bakery", "includes": ["reader"]}).json()
    for slug in ("billing", "reader", m.their_billing.slug, "b" * 61):
        assert client.post("/access/roles/", {"slug": slug, "tenant": "bakery"}).json().keys() == {"slug"}
    assert (
        client.post("/access/grants/", {"role": "billing", "model": "app.paper", "actions": ["change"]}).status_code
        == 201
    )
    assignment = {"user": m.will.pk, "model": "app.desk", "row": m.menu.pk}
    assert client.post("/access/assignments/", assignment | {"role": "billing"}).json()["role"] == made["slug"]
    assert access(m.will).can("change", m.recipe)
    hidden, missing = (
        client.post("/access/assignments/", assignment | {"role": it}) for it in (m.their_billing.slug, "no")
    )
    assert hidden.json() == missing.json() == {"role": ["There is no such role."]}
    assert client.put(f"/access/roles/{made['id']}/", made | {"name": "Accounts"}).json()["slug"] == made["slug"]
    assert client.patch(f"/access/roles/{made['id']}/", {"tenant": None}).json().keys() == {"tenant"}
    for query in ("roles/?slug=billing", "roles/?tenant=bakery", "grants/?role=billing"):
        assert client.get(f"/access/{query}").json()["count"] == 1
    assert OTHER not in "".join(client.get(f"/access/{name}/").text for name in ("roles", "grants", "assignments"))


def test_whoever_can_assign_a_role_sees_what_it_gives(m, api, browse):
    reader = Role.objects.get(slug="reader")
    grant(reader, "change", on=Paper, where={"desk": m.dock, "status": "dr"})
    grant(reader, "delete", on=Paper, tenant=m.yard)
    grant(reader, "delete", on=m.hull)
    restrict(reader, "change", on=Paper, where={"desk": m.menu})
    gives = [
        "All desks: view, list",
        "All papers: view, list",
        "All papers: change, where its desk is (hidden or deleted) and its status is “Draft”",
        "All papers: limited to change only where its desk is “Menu”",
    ]
    assert api(m.mia).get(f"/access/roles/{reader.pk}/").json()["gives"] == gives
    found = api(m.lea).get("/access/roles/assignable/", {"model": "app.desk", "row": m.menu.pk}).json()
    assert next(each["gives"] for each in found if each["slug"] == "reader") == gives
    for page in (browse(m.mia).get(edit(reader)), browse(m.lea).get(page_of(m.menu), {"roles": "show"})):
        assert all(line in unescape(page.text) for line in gives) and OTHER not in page.text
    grant(m.will, "view", on=reader)
    assert api(m.will).get(f"/access/roles/{reader.pk}/").json()["gives"] == []


def test_a_lead_is_offered_what_they_can_assign(m, billing, browse, api):
    stronger = Role.objects.create(slug="stronger")
    grant(stronger, "view", on=Paper, fields="budget")
    Role.objects.create(slug="unrelated")
    client, reader = browse(m.lea), Role.objects.get(slug="reader")
    offered = ["Billing", "Lead", "Manager", "Reader"]
    assert picked(client, "accesscontrol.role", f"given:app.desk:{m.menu.pk}") == offered
    assert picked(client, "accesscontrol.role", f"given:app.desk:{m.dock.pk}") == 404
    assert api(m.will).get("/access/roles/assignable/").json() == []
    assert api(m.yara).get("/access/roles/assignable/", {"model": "app.desk", "row": m.menu.pk}).status_code == 400
    share = {"_share": 1, "user": m.rita.pk}
    for role in (stronger, m.their_billing):
        assert errors(client.post(page_of(m.menu), share | {"role": role.pk})) == ["There is no such role."]
    assert saved(client.post(page_of(m.menu), share | {"role": reader.pk}))
    assert saved(
        client.post(
            f"{OURS}assignment/add/", {"user": m.will.pk, "role": reader.pk, "model": "app.desk", "row": m.menu.pk}
        )
    )
    assert reader.assignments.count() == 2


def test_only_actions_that_can_be_given_are_offered(m, browse):
    grant(m.will, ["view", "share"], on=m.lease)
    page = browse(m.will).get(page_of(m.lease)).text
    assert re.findall(r'name="actions" value="(\w+)"', page) == ["view", "list", "share"]
    page = browse(m.will).get(f"{OURS}grant/add/").text
    assert re.findall(r'<option value="(app\.\w+)"', page) == ["app.paper"]
    assert 'name="permission"' not in page and 'value="delete"' not in page and 'value="budget"' not in page
    assert ">Everywhere<" not in browse(m.mia).get(f"{OURS}assignment/add/").text


def test_the_grid_offers_only_what_the_cap_allows(m, billing, browse):
    for slug in ("permission-manager", "manager"):
        unassign(m.mia, slug, on=m.bakery)
    grant(m.mia, ["view", "share"], on=m.bakery)
    grant(m.mia, READ, on=Paper, tenant=m.bakery)
    boxes = re.findall(r'name="grid" value="(app[^"]+)"[^>]*?( disabled)?>', browse(m.mia).get(edit(billing)).text)
    assert [key for key, disabled in boxes if not disabled] == ["app.paper//view", "app.paper//list"]


@pytest.mark.parametrize("can_view", [False, True])
def test_sharing_change_alone_warns(m, browse, api, can_view):
    user = m.rita if can_view else m.will
    page = browse(m.mia).post(page_of(m.recipe), {"_share": 1, "user": user.pk, "actions": "change"}, follow=True)
    body = {"user": user.pk, "model": "app.paper", "row": m.recipe.pk, "actions": ["change"]}
    answer = api(m.mia).post("/access/grants/", body).json()
    assert ("cannot open it yet" in page.text, "warnings" in answer, answer["actions"]) == (
        not can_view,
        not can_view,
        ["change"],
    )
    assert "warnings" not in api(m.mia).post("/access/grants/", body | {"actions": ["view"]}).json()


def test_a_client_that_knows_nothing_of_tenants_does_not_widen_a_grant(m, api):
    assign(m.mia, "permission-manager")
    body = {"user": m.will.pk, "model": "app.paper", "actions": ["view"]}
    made = api(m.mia).post("/access/grants/", body | {"tenant": m.bakery.pk}).json()
    for send in (api(m.mia).put, api(m.mia).patch):
        assert send(f"/access/grants/{made['id']}/", body | {"actions": ["change"]}).json()["tenant"] == str(
            m.bakery.pk
        )
    assert Grant.objects.get(user=m.will).tenant == m.bakery


def test_our_pages_can_be_kept_out(m, serve, configure, client, monkeypatch):
    configure(ADMIN_PAGES=False)
    (site := admin.AdminSite()).register(Paper, NamedAdmin)
    monkeypatch.setattr(admin, "site", site)
    runpy.run_path(accesscontrol.admin.__file__)
    assert not site.is_registered(Role)
    serve(path("admin/", site.urls))
    client.force_login(m.mia)
    page = client.get(f"/admin/app/paper/{m.recipe.pk}/change/")
    assert page.status_code == 200 and "/access/" not in page.text
    assert client.get(page_of(m.recipe)).status_code == 302
