"""The example project, run as its users run it: through its management commands, on a database of its own."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).resolve().parent.parent

CLIENT = """
import json, sys
from django.contrib.auth.models import User
from django.test import Client

answers = []
for username, method, path, data, *headers in json.load(sys.stdin):
    client = Client(headers={"host": "localhost", **dict(*headers)})
    if username:
        client.force_login(User.objects.get(username=username))
    encoding = {"content_type": "application/json"} if path.startswith(("/api/", "/ninja/")) else {}
    response = getattr(client, method)(path, data, **encoding)
    is_json = response.get("Content-Type", "").startswith("application/json")
    answers.append([response.status_code, response.json() if is_json else response.get("Location", response.text)])
print(json.dumps(answers))
"""


def start(database, *arguments, **options):
    # pytest-django exports the suite's own settings module.
    environment = {name: value for name, value in os.environ.items() if name != "DJANGO_SETTINGS_MODULE"}
    environment["DATABASE_URL"] = f"sqlite:///{database}"
    return subprocess.Popen([sys.executable, *arguments], cwd=ROOT, env=environment, text=True, **options)


def run(database, *arguments, stdin=""):
    folder = database.path.parent
    (folder / "in").write_text(stdin)
    print(json.dumps([str(database.path), str(folder), arguments]), file=database.runner.stdin, flush=True)
    code = database.runner.stdout.readline().strip()
    done = SimpleNamespace(stdout=(folder / "out").read_text(), stderr=(folder / "err").read_text())
    assert code == "0", done.stdout + done.stderr
    return done


def manage(database, *arguments, stdin=""):
    return run(database, *arguments, stdin=stdin).stdout


def send(database, *requests):
    """[status, body] for each (username, method, path, data), which may end in a dict of headers.

    The body of a redirect is its target.
    """
    return json.loads(manage(database, "shell", "--verbosity=0", "--command", CLIENT, stdin=json.dumps(requests)))


@pytest.fixture(scope="module")
def seeded(tmp_path_factory):
    database = tmp_path_factory.mktemp("example") / "db.sqlite3"
    for command in ("migrate", "seed"):
        assert start(database, "manage.py", command).wait(120) == 0
    return database


@pytest.fixture(scope="module")
def runner():
    with start(":memory:", "-m", "tests.example_runner", stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        yield process


@pytest.fixture
def database(runner, seeded, tmp_path):
    return SimpleNamespace(path=Path(shutil.copy(seeded, tmp_path)), runner=runner)


def test_the_audit_finds_every_view_enforced(database):
    report = json.loads(manage(database, "access_audit", "--strict", "--format=json"))
    assert {each["status"] for each in report["findings"]} == {"enforced"}
    assert {"/documents/export/", "/ninja/documents"} <= {each["url"] for each in report["findings"]}


def test_no_migration_is_missing(database):
    manage(database, "makemigrations", "--check", "--dry-run")


def contents(database):
    rows = json.loads(manage(database, "dumpdata"))
    for row in rows:
        row["fields"].pop("public_key", None)
    # The audit trail records each new key.
    return [
        row
        for row in rows
        if (row["fields"].get("kind"), row["fields"].get("verb")) != ("realm", "changed")
        and row["model"] != "accesscontrol.auditscope"
    ]


def test_seeding_again_changes_only_the_keys_and_prints_the_logins(database):
    before = contents(database)
    printed = manage(database, "seed", "--port=8123")
    assert contents(database) == before
    assert "bakery-writer" in printed
    assert "http://127.0.0.1:8123/documents/" in printed


def test_each_account_lists_only_its_own_rows(database):
    expected = {
        ("bakery-manager", "documents"): {"Sourdough recipe", "Price list", "Lease terms"},
        ("bakery-writer", "documents"): {"Sourdough recipe", "Price list"},
        ("bakery-reviewer", "documents"): {"Sourdough recipe"},
        ("shipyard-manager", "documents"): {"Hull survey", "Paint schedule", "Crane tender"},
        ("shipyard-writer", "documents"): {"Hull survey", "Paint schedule"},
        ("shipyard-reviewer", "documents"): {"Hull survey"},
        ("bakery-writer", "activity"): {"Started Sourdough recipe", "Started Price list"},
        ("bakery-reviewer", "activity"): set(),
        (None, "announcements"): {"Bakery is hiring", "Shipyard is hiring"},
    }
    answers = send(database, *((user, "get", f"/api/{name}/", None) for user, name in expected))
    listed = [{row.get("title") or row["text"] for row in body["results"]} for _, body in answers]
    assert dict(zip(expected, listed, strict=True)) == expected


def test_the_printed_things_to_try_answer_as_promised(database):
    document = "/api/documents/1/"
    steps = [
        (401, (None, "get", "/api/documents/", None)),
        (404, ("shipyard-manager", "get", document, None)),
        (403, ("bakery-writer", "patch", document, {"budget": 5})),
        (403, ("bakery-writer", "post", f"{document}publish/", None)),
        (200, ("bakery-reviewer", "post", f"{document}publish/", None)),
        (403, ("bakery-reviewer", "post", f"{document}publish/", None)),
    ]
    answers = send(database, *(request for _, request in steps))
    assert [status for status, _ in answers] == [status for status, _ in steps]


def test_a_writer_edits_what_they_start_and_only_a_manager_sees_its_budget(database):
    document = "/api/documents/7/"
    created, edited, managed = send(
        database,
        ("bakery-writer", "post", "/api/documents/", {"project": 1, "title": "Rye", "reviewer": "bakery-reviewer"}),
        ("bakery-writer", "patch", document, {"title": "Dark rye"}),
        ("bakery-manager", "patch", document, {"budget": 5}),
    )
    assert [created[0], edited[0], managed[0]] == [201, 200, 200]
    assert "budget" not in edited[1]
    assert managed[1]["budget"] == "5.00"


def test_the_browsable_api_offers_nothing_of_another_tenant(database):
    [(status, page)] = send(database, ("bakery-manager", "get", "/api/documents/", {"format": "api"}))
    assert status == 200
    assert "Spring menu" in page
    assert "Ferry refit" not in page
    assert "shipyard" not in page


def titles(page):
    return [row["title"] for row in page["results"]]


def test_nested_rows_dotted_sources_and_actions_follow_the_caller(database):
    managed, written, reviewed, outline = (
        body
        for _, body in send(
            database,
            ("bakery-manager", "get", "/api/projects/1/", None),
            ("bakery-writer", "get", "/api/projects/1/", None),
            ("bakery-reviewer", "get", "/api/documents/1/", None),
            ("bakery-writer", "get", "/api/outline/", None),
        )
    )
    assert [row["budget"] for row in managed["documents"]] == ["1600.00", "1000.00"]
    assert [set(row) for row in written["documents"]] == [{"url", "title"}] * 2
    assert reviewed["project_name"] is None
    assert (reviewed["actions"]["publish"], reviewed["actions"]["change"]) == (True, False)
    assert outline == {"1": ["Sourdough recipe", "Price list"]}


def test_filters_search_and_ordering_use_only_what_the_caller_sees(database):
    expected = {
        ("bakery-manager", "budget__gte=1100&ordering=budget"): ["Lease terms", "Sourdough recipe"],
        ("bakery-writer", "budget__gte=1100&ordering=budget"): [],
        ("bakery-writer", "ordering=budget"): ["Sourdough recipe", "Price list"],
        ("bakery-writer", "ordering=-budget"): ["Sourdough recipe", "Price list"],
        ("bakery-writer", "search=spring"): ["Sourdough recipe", "Price list"],
        ("bakery-reviewer", "search=spring"): [],
    }
    answers = send(database, *((user, "get", f"/api/documents/?{query}", None) for user, query in expected))
    assert [titles(page) for _, page in answers] == list(expected.values())


def test_an_author_shares_only_their_own_document_and_only_what_they_hold(database):
    grants = "/api/access/grants/"
    share = {"user": 3, "model": "workspace.document", "row": "2", "actions": ["view", "list"]}
    *answers, (_, listed) = send(
        database,
        ("bakery-reviewer", "post", grants, share | {"row": "1"}),
        ("bakery-writer", "post", grants, share | {"actions": ["publish"]}),
        ("bakery-writer", "post", grants, share | {"row": "3"}),
        ("bakery-writer", "post", grants, share | {"user": 4}),
        ("bakery-writer", "post", grants, share),
        ("bakery-reviewer", "get", "/api/documents/", None),
    )
    assert [status for status, _ in answers] == [403, 403, 400, 400, 201]
    assert titles(listed) == ["Sourdough recipe", "Price list"]


def test_a_manager_administers_one_tenant(database):
    assignments = "/api/access/assignments/"
    reader = {"user": 3, "role": "reader", "model": "workspace.project", "row": "2"}
    (_, listed), inside, outside, everywhere = send(
        database,
        ("bakery-manager", "get", assignments, None),
        ("bakery-manager", "post", assignments, reader),
        ("bakery-manager", "post", assignments, reader | {"row": "3"}),
        ("bakery-manager", "post", assignments, {"user": 3, "role": "reader"}),
    )
    assert {row["user"] for row in listed["results"]} == {1, 2}
    assert [inside[0], outside[0], everywhere[0]] == [201, 400, 403]


def test_the_schema_is_valid_and_served(database):
    manage(database, "spectacular", "--validate", "--fail-on-warn")
    [(status, schema)] = send(database, (None, "get", "/api/schema/", None))
    assert status == 200
    assert "/api/access/grants/" in schema


def seed_tokens(database):
    """Headers for the bakery's customer and staff, then the shipyard's, as `seed` prints them."""
    printed = dict.fromkeys(re.findall(r"Bearer [\w.-]+", manage(database, "seed")))
    return [{"authorization": value} for value in printed]


def codes(answers):
    return [(status, body.get("code")) for status, body in answers]


def test_each_actor_reaches_what_is_exposed_to_it_in_its_own_tenant(database):
    customer, staff, _, other_staff = seed_tokens(database)
    steps = [
        ((200, None), (None, "get", "/api/announcements/", None)),
        ((401, "AUTHENTICATION_REQUIRED"), (None, "post", "/api/announcements/", {})),
        ((200, None), (None, "get", "/api/documents/1/", None, customer)),
        ((403, "ACCESS_DENIED"), (None, "patch", "/api/documents/1/", {}, customer)),
        ((403, "ACCESS_DENIED"), (None, "get", "/api/projects/", None, customer)),
        ((200, None), (None, "get", "/api/projects/1/", None, staff)),
        ((404, None), (None, "get", "/api/projects/1/", None, other_staff)),
        ((401, "INVALID_TOKEN"), (None, "get", "/api/projects/", None, {"authorization": "Bearer nonsense"})),
    ]
    assert codes(send(database, *(request for _, request in steps))) == [expected for expected, _ in steps]


def test_a_customer_reads_documents_only_by_their_tokens_claim(database):
    (_, with_token), (_, with_password) = send(
        database,
        (None, "get", "/api/documents/", None, seed_tokens(database)[0]),
        ("bakery-customer", "get", "/api/documents/", None),
    )
    assert titles(with_token) == ["Sourdough recipe", "Price list", "Lease terms"]
    assert not any("budget" in row for row in with_token["results"])
    assert titles(with_password) == []


def test_tokens_outlive_one_more_seeding(database):
    runs = [seed_tokens(database)[1] for _ in range(3)]
    answers = send(database, *((None, "get", "/api/projects/", None, staff) for staff in runs))
    assert [status for status, _ in answers] == [401, 200, 200]


def test_seeding_leaves_a_tenants_own_provider_alone(database):
    change = "Realm.objects.filter(slug='bakery').update(issuer='https://own.example')"
    manage(database, "shell", "--command", f"from accesscontrol.models import Realm; {change}")
    before = json.loads(manage(database, "dumpdata", "accesscontrol.realm", "--pks=1"))
    assert len(seed_tokens(database)) == 2
    assert json.loads(manage(database, "dumpdata", "accesscontrol.realm", "--pks=1")) == before


def test_a_draft_needs_its_identifier_which_allows_no_delete(database):
    [(_, page)] = send(database, ("bakery-writer", "get", "/api/drafts/", None))
    draft, ref = "/api/drafts/2/", {"x-access-ref": page["results"][-1]["_ref"]}
    answers = send(
        database,
        ("bakery-writer", "get", draft, None),
        ("bakery-writer", "patch", draft, {"body": "Revised"}, ref),
        ("bakery-writer", "delete", draft, None, ref),
    )
    assert codes(answers) == [(400, "INVALID_IDENTIFIER"), (200, None), (403, "PERMISSION_DENIED")]


def test_the_audit_log_has_the_writes_that_were_allowed(database):
    document = "/api/documents/1/"
    requests = [
        ("bakery-writer", "get", document, None),
        ("bakery-writer", "patch", document, {"budget": 5}),
        ("bakery-manager", "patch", document, {"budget": 5}),
        ("bakery-reviewer", "post", f"{document}publish/", None),
    ]
    logged = run(database, "shell", "--command", CLIENT, stdin=json.dumps(requests)).stderr
    assert re.findall("audit: (.*)", logged) == [
        f"bakery-manager DocumentViewSet.partial_update '{document}'",
        f"bakery-reviewer DocumentViewSet.publish '{document}publish/'",
    ]


def controls(page, element):
    """The labels of the links and buttons inside an element."""
    return re.findall(r"<(?:a|button)\b[^>]*>([^<]+)<", re.search(rf"<{element}>(.*)</{element}>", page, re.S)[1])


def test_a_visitor_is_led_to_the_pages_by_way_of_signing_in(database):
    login = {"username": "bakery-writer", "password": "demo"}
    assert send(
        database,
        (None, "get", "/", None),
        (None, "get", "/documents/", None),
        (None, "post", "/documents/1/publish/", None),
        (None, "post", "/accounts/login/", login),
    ) == [
        [302, "/documents/"],
        [302, "/accounts/login/?next=/documents/"],
        [302, "/accounts/login/?next=/documents/1/publish/"],
        [302, "/documents/"],
    ]


def test_the_menu_and_the_buttons_follow_the_policy(database):
    expected = {
        "bakery-manager": (["Documents", "New document", "Report"], ["Edit", "Delete", "Publish"], True),
        "bakery-writer": (["Documents", "New document"], ["Edit", "Delete"], False),
        "bakery-reviewer": (["Documents"], ["Publish"], False),
    }
    answers = send(database, *((user, "get", "/documents/1/", None) for user in expected))
    shown = [(controls(page, "nav"), controls(page, "main"), "1600" in page) for _, page in answers]
    assert shown == list(expected.values())


def test_the_list_page_shows_and_filters_only_what_is_visible(database):
    (_, written), (_, reviewed), (_, filtered) = send(
        database,
        ("bakery-writer", "get", "/documents/", None),
        ("bakery-reviewer", "get", "/documents/", None),
        ("bakery-manager", "get", "/documents/?project=2", None),
    )
    assert controls(written, "table") == ["Sourdough recipe", "Edit", "Price list", "Edit"]
    assert not any(hidden in written for hidden in ("1600", "Second shop", "Ferry refit"))
    assert (controls(reviewed, "table"), "Spring menu" in reviewed) == (["Sourdough recipe"], False)
    assert controls(filtered, "table") == ["Lease terms", "Edit"]


def test_the_forms_and_the_publish_button_obey_the_policy(database):
    rye = {"project": 1, "title": "Rye", "reviewer": 3}
    steps = [
        (403, ("bakery-reviewer", "get", "/documents/new/", None)),
        (403, ("bakery-writer", "post", "/documents/new/", rye | {"budget": 5})),
        (302, ("bakery-writer", "post", "/documents/new/", rye)),
        (302, ("bakery-writer", "post", "/documents/7/edit/", rye | {"title": "Dark rye"})),
        (403, ("bakery-reviewer", "post", "/documents/7/edit/", rye)),
        (404, ("shipyard-manager", "post", "/documents/7/publish/", None)),
        (403, ("bakery-writer", "post", "/documents/7/publish/", None)),
        (405, ("bakery-reviewer", "get", "/documents/7/publish/", None)),
        (302, ("bakery-reviewer", "post", "/documents/7/publish/", None)),
        (403, ("bakery-reviewer", "post", "/documents/7/publish/", None)),
        (403, ("bakery-reviewer", "post", "/documents/7/delete/", None)),
        (302, ("bakery-writer", "post", "/documents/7/delete/", None)),
        (404, ("bakery-writer", "get", "/documents/7/", None)),
    ]
    *answers, (_, log) = send(
        database, *(request for _, request in steps), ("bakery-manager", "get", "/api/activity/", None)
    )
    assert [status for status, _ in answers] == [status for status, _ in steps]
    assert [(row["user"], row["text"]) for row in log["results"][:2]] == [
        ("bakery-reviewer", "Published Dark rye"),
        ("bakery-writer", "Started Rye"),
    ]


def test_the_report_opens_to_a_manager_and_covers_their_tenant(database):
    (refused, _), (_, page) = send(
        database, ("bakery-writer", "get", "/report/", None), ("bakery-manager", "get", "/report/", None)
    )
    assert refused == 403
    assert re.findall("<td>(.*?)</td>", page) == ["Spring menu", "2", "2600.00", "Second shop", "1", "1100.00"]


def test_a_manager_shares_in_the_admin_within_their_tenant(database):
    project, document = "/admin/workspace/project/2/access/", "/admin/workspace/document/3/access/"
    lists = ["", "auth/user/", "workspace/document/", "accesscontrol/grant/", "accesscontrol/auditevent/"]
    steps = [
        (302, ("bakery-writer", "get", project, None)),
        (404, ("shipyard-manager", "get", project, None)),
        (404, ("bakery-reviewer", "get", "/documents/3/", None)),
        (302, ("bakery-manager", "post", document, {"_share": "", "user": 3, "actions": "view"})),
        (200, ("bakery-reviewer", "get", "/documents/3/", None)),
        (200, ("admin", "get", "/admin/accesscontrol/role/1/change/", None)),
        (200, ("bakery-manager", "get", "/admin/workspace/document/3/change/", None)),
        *((200, ("bakery-manager", "get", path, None)) for path in (project, *(f"/admin/{each}" for each in lists))),
    ]
    answers = send(database, *(request for _, request in steps))
    assert [status for status, _ in answers] == [status for status, _ in steps]
    assert not any("shipyard" in page.lower() for _, page in answers[6:])


def test_a_function_view_exports_only_what_the_caller_sees(database):
    expected = {
        "bakery-manager": [
            "Sourdough recipe,Spring menu,1600.00",
            "Price list,Spring menu,1000.00",
            "Lease terms,Second shop,1100.00",
        ],
        "bakery-writer": ["Sourdough recipe,Spring menu,", "Price list,Spring menu,"],
        "bakery-reviewer": ["Sourdough recipe,,"],
    }
    answers = send(database, *((user, "get", "/documents/export/", None) for user in expected))
    assert [text.splitlines() for _, text in answers] == list(expected.values())


def test_the_background_task_sums_up_what_each_user_sees(database):
    assert set(manage(database, "digest").splitlines()) >= {
        "bakery-manager: drafts 3, budget 3700.00",
        "bakery-writer: drafts 2",
        "bakery-customer: drafts 0",
        "admin: drafts 6, budget 7400.00",
    }


def test_the_ninja_api_lists_and_counts_what_the_caller_sees(database):
    share = {"user": 3, "model": "workspace.project", "row": "1", "actions": ["view"]}
    _, (visitor, _), (_, written), (_, managed), (_, reviewed), (docs, _) = send(
        database,
        ("bakery-manager", "post", "/api/access/grants/", share),
        (None, "get", "/ninja/documents", None),
        ("bakery-writer", "get", "/ninja/documents", None),
        ("bakery-manager", "get", "/ninja/projects", None),
        ("bakery-reviewer", "get", "/ninja/projects", None),
        (None, "get", "/ninja/docs", None),
    )
    assert (visitor, docs) == (401, 200)
    assert [(row["title"], row["budget"]) for row in written] == [("Sourdough recipe", None), ("Price list", None)]
    assert [(row["name"], row["document_count"]) for row in managed] == [("Spring menu", 2), ("Second shop", 1)]
    assert [(row["name"], row["document_count"]) for row in reviewed] == [("Spring menu", 1)]


def test_the_ninja_api_writes_only_what_the_policy_allows(database):
    document = "/ninja/documents/1"
    steps = [
        (404, ("shipyard-manager", "patch", document, {"title": "Ours"})),
        (403, ("bakery-reviewer", "patch", document, {"title": "Mine"})),
        (403, ("bakery-writer", "patch", document, {"budget": 5})),
        (200, ("bakery-writer", "patch", document, {"title": "Rye"})),
        (200, ("bakery-manager", "get", "/ninja/documents", None)),
    ]
    answers = send(database, *(request for _, request in steps))
    assert [status for status, _ in answers] == [status for status, _ in steps]
    assert answers[-1][1][0] == {"id": 1, "title": "Rye", "status": "draft", "budget": "1600.00"}
