"""The REST API for grants, assignments, restrictions and roles."""

from datetime import timedelta

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext
from django.utils import timezone

from accesscontrol import access, assign, grant, restrict
from accesscontrol.models import Assignment, Grant, Restriction, Role
from tests import factories
from tests.app.models import Doc, Product, Project
from tests.rest.support import DENIED, outcome
from tests.support import allowed

LISTS = ["grants", "assignments", "restrictions", "roles"]


def on(row):
    return {"model": row._meta.label_lower, "row": row.pk}


def results(response):
    assert response.status_code == 200, response.content
    return response.json()["results"]


@pytest.fixture
def manager(w, api):
    assign(w.carol, "permission-manager")
    return api(w.carol)


@pytest.mark.parametrize("route", LISTS)
def test_someone_with_no_grants_sees_and_changes_nothing(w, api, route):
    grant(w.bob, "view", on=w.a1)
    assign(w.bob, "viewer")
    restrict("viewer", "view", on=Doc, where={"status": "draft"})
    key = (
        {"grants": Grant, "assignments": Assignment, "restrictions": Restriction, "roles": Role}[route]
        .objects.last()
        .pk
    )
    client = api(w.alice)
    assert results(client.get(f"/access/{route}/")) == []
    assert outcome(client.post(f"/access/{route}/", {})) == DENIED
    assert {getattr(client, m)(f"/access/{route}/{key}/").status_code for m in ("get", "patch", "delete")} == {404}
    assert api(None).get(f"/access/{route}/").status_code == 401


def test_an_owner_shares_what_they_hold_and_takes_it_back(w, api):
    grant(w.alice, ["view", "change"], on=w.a1)
    grant(w.bob, "view", on=w.b1)
    client, body = api(w.alice), {"user": w.bob.pk, **on(w.a1), "actions": ["view"]}
    assert outcome(client.post("/access/grants/", body)) == DENIED
    grant(w.alice, "share", on=w.a1)
    assert outcome(client.post("/access/grants/", body | {"actions": ["delete"]})) == DENIED
    assert outcome(client.post("/access/grants/", body | {"row": None})) == DENIED
    made = client.post("/access/grants/", body)
    assert (made.status_code, made.json()["actions"], made.json()["mask"]) == (201, ["view"], 4)
    assert allowed(w.bob, "view", Doc) == {w.a1, w.b1}
    again = client.post("/access/grants/", body | {"actions": ["change"]}).json()
    assert (again["id"], again["mask"]) == (made.json()["id"], 6)
    url = f"/access/grants/{again['id']}/"
    assert outcome(client.patch(url, {"actions": ["view", "delete"]})) == DENIED
    assert client.patch(url, {"actions": ["view"]}).json()["mask"] == 4
    assert {row["row"] for row in results(client.get("/access/grants/"))} == {str(w.a1.pk)}
    assert client.delete(url).status_code == 204
    assert allowed(w.bob, "view", Doc) == {w.b1}


def test_a_grant_cannot_be_moved_or_prolonged_past_the_cap(w, api):
    soon = timezone.now() + timedelta(hours=1)
    grant(w.alice, "share", on=w.a1)
    grant(w.alice, "view", on=[w.a1, w.a2], expires=soon)
    client = api(w.alice)
    body = {"user": w.bob.pk, **on(w.a1), "actions": ["view"], "expires": soon}
    url = f"/access/grants/{client.post('/access/grants/', body).json()['id']}/"
    assert outcome(client.patch(url, {"expires": None})) == DENIED
    assert outcome(client.patch(url, {"row": w.a2.pk})) == DENIED
    assert client.put(url, client.get(url).json() | {"user": w.carol.pk}).status_code == 200
    assert (allowed(w.bob, "view", Doc), allowed(w.carol, "view", Doc)) == (set(), {w.a1})


def test_a_hidden_target_gets_the_error_of_a_missing_one(w, api):
    grant(w.alice, ["view", "share"], on=w.a1)
    body = {"user": w.bob.pk, "actions": ["view"], **on(w.b1)}
    hidden, missing = (api(w.alice).post("/access/grants/", body | {"row": key}) for key in (w.b1.pk, 999999))
    assert (hidden.status_code, hidden.content) == (400, missing.content)


def test_a_role_is_assigned_only_by_someone_who_holds_what_it_gives(w, api):
    assign(w.alice, "viewer", on=w.pA)
    grant(w.alice, "share", on=w.pA)
    body = {"user": w.bob.pk, **on(w.pA)}
    assert outcome(api(w.alice).post("/access/assignments/", body | {"role": "editor"})) == DENIED
    made = api(w.alice).post("/access/assignments/", body | {"role": "viewer"}).json()
    assert allowed(w.bob, "view", Doc) == {w.a1, w.a2}
    assert outcome(api(w.alice).patch(f"/access/assignments/{made['id']}/", {"role": "editor"})) == DENIED
    assert outcome(api(w.alice).patch(f"/access/assignments/{made['id']}/", {"model": None, "row": None})) == DENIED


def test_a_realms_manager_sees_and_manages_that_realm_alone(shops, api):
    w = shops
    assign(w.alice, "permission-manager", on=w.north)
    w.south.members.add(w.alice)
    for row in (w.north_product, w.south_product, Product, w.a1):
        grant(w.bob, "view", on=row)
    assign(w.bob, "viewer", on=w.south)
    client = api(w.alice)
    assert [(row["model"], row["row"]) for row in results(client.get("/access/grants/"))] == [
        ("app.product", str(w.north_product.pk))
    ]
    assert [row["role"] for row in results(client.get("/access/assignments/"))] == ["permission-manager"]
    body = {"user": w.bob.pk, "role": "editor"}
    statuses = [
        client.post("/access/assignments/", body | scope).status_code
        for scope in (on(w.north_shop), on(w.north), on(w.south_shop), {})
    ]
    assert statuses == [201, 201, 400, 403]
    role = next(row for row in results(client.get("/access/roles/")) if row["slug"] == "editor")
    assert outcome(client.patch(f"/access/roles/{role['id']}/", {"name": "x"})) == DENIED


@pytest.mark.parametrize(
    ("role", "expected"),
    [
        ("permission-viewer", [200, 403, 403, 403]),
        ("permission-editor", [200, 403, 200, 403]),
        ("permission-manager", [200, 201, 200, 204]),
    ],
)
@pytest.mark.parametrize("route", LISTS)
def test_the_built_in_roles_get_exactly_their_actions(w, api, role, expected, route):
    assign(w.alice, role)
    grant(w.bob, ["view", "change"], on=w.a1)
    assign(w.bob, "viewer")
    restrict("viewer", "view", on=Doc, where={"status": "draft"})
    model, new, edit = {
        "grants": (Grant, {"user": w.bob.pk, "model": "app.doc", "actions": ["view"]}, {"actions": ["view"]}),
        "assignments": (Assignment, {"user": w.bob.pk, "role": "editor"}, {}),
        "restrictions": (
            Restriction,
            {"role": "editor", "model": "app.doc", "actions": ["view"], "where": {"pages": 1}},
            {"actions": ["view", "change"]},
        ),
        "roles": (Role, {"slug": "new"}, {"name": "Renamed"}),
    }[route]
    client, url = api(w.alice), f"/access/{route}/{model.objects.order_by('pk').last().pk}/"
    answers = [client.get(url), client.post(f"/access/{route}/", new), client.patch(url, edit), client.delete(url)]
    assert [answer.status_code for answer in answers] == expected


def test_an_editor_cannot_raise_themselves_through_includes(w, api, manager):
    own = factories.RoleFactory()
    assign(w.alice, own)
    assign(w.alice, "permission-editor")
    url = f"/access/roles/{own.pk}/"
    for slug in ("editor", "permission-manager"):
        assert outcome(api(w.alice).patch(url, {"includes": [slug]})) == DENIED
    assert api(w.alice).patch(url, {"includes": [factories.RoleFactory().slug]}).status_code == 200
    assert manager.patch(url, {"includes": ["editor"]}).status_code == 200
    assert access(w.alice).can("change", w.a1)


def test_dropping_an_included_role_that_restricts_is_giving(w, api):
    own, limited = factories.RoleFactory.create_batch(2)
    own.includes.add(limited)
    restrict(limited, "view", on=Doc, where={"status": "published"})
    assign(w.alice, "permission-editor")
    assert outcome(api(w.alice).patch(f"/access/roles/{own.pk}/", {"includes": []})) == DENIED
    assert list(own.includes.all()) == [limited]


def test_a_cycle_of_roles_is_refused(manager):
    one, other = factories.RoleFactory.create_batch(2)
    one.includes.add(other)
    response = manager.patch(f"/access/roles/{other.pk}/", {"name": "new", "includes": [one.slug]})
    assert (response.status_code, "cycle" in response.json()["includes"][0]) == (400, True)
    assert not Role.objects.filter(name="new")


def test_what_comes_from_code_cannot_be_edited(manager):
    row = results(manager.get("/access/grants/?from_code=true&role=editor&model=app.doc"))[0]
    url = f"/access/grants/{row['id']}/"
    assert [outcome(manager.patch(url, {"actions": ["view"]})), outcome(manager.delete(url))] == [DENIED, DENIED]


def test_conditions_fields_and_named_permissions_round_trip(w, manager):
    group = factories.GroupFactory()
    group.user_set.add(w.bob)
    for body in (
        {"group": group.pk, "model": "app.doc", "actions": ["change"], "where": {"owner": {"$me": []}}},
        {"audience": "signed_in", "model": "app.doc", "actions": ["change"], "field": "secret"},
        {"user": w.bob.pk, "permission": "reports.generate"},
    ):
        made = manager.post("/access/grants/", body).json()
        assert manager.put(f"/access/grants/{made['id']}/", made).json() == made
    Doc.objects.filter(pk=w.a1.pk).update(owner=w.bob)
    assert list(access(w.bob).filter("change", Doc, field="secret")) == [w.a1]
    assert access(w.bob).has("reports.generate")


@pytest.mark.parametrize(
    ("change", "field", "cause"),
    [
        ({"model": "app.dok"}, "model", "app.doc"),
        ({"model": "app.note"}, "model", "Unknown model"),
        ({"row": "x"}, "row", "not a key"),
        ({"row": "9" * 30}, "row", "not a key"),
        ({"actions": ["veiw"]}, "actions", "'view'"),
        ({"actions": []}, "actions", "one name"),
        ({"field": "name"}, "field", "secret"),
        ({"where": {"nmae": 1}}, "where", "'name'"),
        ({"where": "x"}, "where", "dict"),
        ({"expires": "9999-12-31T00:00:00Z"}, "expires", "9999"),
        ({"audience": "signed_in"}, "non_field_errors", "exactly one"),
        ({"user": None, "audience": "everyone"}, "non_field_errors", "public"),
        ({"user": None, "role": "nobody"}, "role", "no such role"),
        ({"user": 10**30}, "user", "not exist"),
        ({"permission": "reports.generate"}, "non_field_errors", "either"),
        ({"model": None, "row": 1}, "model", "needs its model"),
    ],
)
def test_bad_input_names_its_cause_and_writes_nothing(w, manager, change, field, cause):
    response = manager.post("/access/grants/", {"user": w.bob.pk, "model": "app.doc", "actions": ["view"]} | change)
    assert (response.status_code, cause in response.json()[field][0]) == (400, True), response.json()
    assert not Grant.objects.filter(from_code=False)


def test_an_edit_that_would_duplicate_a_record_is_refused(w, manager):
    grant(w.bob, "view", on=[w.a1, w.a2])
    first = Grant.objects.get(key_int=w.a1.pk)
    assert manager.patch(f"/access/grants/{first.pk}/", {"row": w.a2.pk}).status_code == 400


def test_lists_are_filtered_and_paged_at_a_constant_cost(w, manager):
    grant(w.bob, "view", on=w.a1)
    grant(w.bob, "publish", on=w.a2)
    grant(w.alice, "view", on=Project)

    def rows(query):
        return [row["row"] for row in results(manager.get(f"/access/grants/?from_code=false&{query}"))]

    assert rows(f"user={w.alice.pk}") == [None]
    assert rows("model=app.doc&action=publish") == [str(w.a2.pk)]
    assert rows(f"model=app.doc&row={w.a1.pk}") == [str(w.a1.pk)]
    for query in ("row=1", "model=x", "user=x", "model=app.doc&action=x", "model=app.doc&row=x"):
        assert manager.get(f"/access/grants/?{query}").status_code == 400
    counts = []
    for size in (2, 25):
        with CaptureQueriesContext(connection) as queries:
            assert len(results(manager.get(f"/access/grants/?page_size={size}"))) == size
        counts.append(len(queries))
    assert counts[0] == counts[1]


@pytest.mark.parametrize("route", LISTS)
def test_browsable_pages_list_no_users(w, manager, route):
    page = manager.get(f"/access/{route}/", HTTP_ACCEPT="text/html")
    assert (page.status_code, b"alice" in page.content) == (200, False)


def test_a_grants_form_shows_its_actions_as_they_would_be_typed(w, manager):
    grant(w.bob, ["view", "change"], on=w.a1)
    page = manager.get(f"/access/grants/{Grant.objects.get(user=w.bob).pk}/", HTTP_ACCEPT="text/html")
    assert b'value="change, view"' in page.content
