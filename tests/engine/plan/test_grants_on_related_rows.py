"""Entries of a log are authorized by grants on the process that they are about."""

import pytest

from accesscontrol import AccessDenied, access, grant, granted, where
from tests.app.models import Doc, LogEntry, Process, Project
from tests.factories import RealmFactory, UserFactory
from tests.support import allowed

pytestmark = [pytest.mark.django_db, pytest.mark.usefixtures("either_size")]

LINKS = [{"on": "process"}, {"on": "process_key", "model": Process}, {"on": "process_text", "model": "app.Process"}]
CASES = [
    ([], set()),
    ([("view", "admin entries")], {"A ADMIN", "B ADMIN", "- ADMIN"}),
    ([("read_instances", "A")], {"A ADMIN", "A USER_TASKS"}),
    ([("read_instances", "all")], {"A ADMIN", "A USER_TASKS", "B ADMIN", "B USER_TASKS"}),
    ([("read_tasks", "all")], {"A USER_TASKS", "B USER_TASKS"}),
    ([("read_instances", "A"), ("read_tasks", "B")], {"A ADMIN", "A USER_TASKS", "B USER_TASKS"}),
]


@pytest.fixture
def log(policy):
    policy(Process, actions={"read_instances": 32, "read_tasks": 64})
    realm, processes = RealmFactory(), {"A": Process.objects.create(), "B": Process.objects.create(), "-": None}
    names = {}
    for name, process in processes.items():
        for category in ("ADMIN", "USER_TASKS"):
            key = process and process.pk
            values = {"process": process, "process_key": key, "process_text": key or ""}
            names[LogEntry.objects.create(realm=realm, category=category, **values)] = f"{name} {category}"
    return realm, processes | {"all": Process}, names


def can_get(user, entry):
    try:
        return access(user).get(LogEntry, pk=entry.pk) == entry
    except AccessDenied:
        return False


@pytest.mark.parametrize("link", LINKS, ids=lambda link: link["on"])
@pytest.mark.parametrize(("holds", "sees"), CASES)
def test_entries_are_seen_through_their_process_inside_the_realm(policy, log, link, holds, sees):
    realm, targets, names = log
    tasks = granted("read_tasks", **link) & where(category="USER_TASKS")
    policy(LogEntry, realm="realm", rules={"view": granted() | granted("read_instances", **link) | tasks})
    user = UserFactory()
    for action, target in holds:
        if target in targets:
            grant(user, action, on=targets[target])
        else:
            grant(user, action, on=LogEntry, where={"category": "ADMIN"})
    assert allowed(user, "view", LogEntry) == set()
    realm.members.add(user)
    assert {names[entry] for entry in allowed(user, "view", LogEntry)} == sees
    assert {name for entry, name in names.items() if can_get(user, entry)} == sees


@pytest.mark.parametrize("link", LINKS, ids=lambda link: link["on"])
def test_without_transitive_a_type_wide_grant_covers_unlinked_entries(policy, log, link):
    _, targets, names = log
    policy(LogEntry, rules={"view": granted("read_instances", transitive=False, **link)})
    wide, narrow = UserFactory.create_batch(2)
    grant(wide, "read_instances", on=Process)
    grant(narrow, "read_instances", on=targets["A"])
    assert allowed(wide, "view", LogEntry) == set(names)
    assert {names[entry] for entry in allowed(narrow, "view", LogEntry)} == {"A ADMIN", "A USER_TASKS"}


def test_a_grant_that_covers_unlinked_rows_is_explained_beside_narrower_ones(w, policy):
    policy(Doc, rules={"view": granted("view", on="project", transitive=False)})
    grant(w.alice, "view", on=Project)
    grant(w.alice, "view", on=Project, where={"lead": w.bob})
    assert allowed(w.alice, "view", Doc) == {w.a1, w.a2, w.b1}
    assert "[no]" not in str(access(w.alice).explain("view", w.a1))
