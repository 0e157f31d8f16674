"""Real migrations, in copies of ./project on the database under test. Each copy runs its scenarios in one process."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
from django.db import connection

import accesscontrol

pytestmark = pytest.mark.slow

# In order: each builds on the ones before it.
SCENARIOS = {
    "people.Person": [
        "no_migration_is_missing",
        "auth_migrates_alone",
        "migrate_creates_the_default_roles",
        "routers_keep_us_out",
        "a_custom_user_holds_grants_and_roles",
        "default_roles_follow_the_code_and_peoples_grants_stay",
        "a_changed_bit_stops_migrate",
        "rows_in_another_database_are_guarded",
        "many_grants_on_rows_in_another_database_are_listed",
        "a_delete_in_another_database_cleans_up_only_if_it_commits",
        "natural_keys_move_roles_between_databases",
        "transaction_test_cases_run_in_a_row",
        "our_migration_is_reversible",
    ],
    "people.Plain": ["migrate_creates_the_default_roles", "a_custom_user_holds_grants_and_roles"],
}
HISTORY = [
    "an_app_migrates_alone_before_our_later_migrations",
    "records_follow_a_rename_although_the_new_name_has_a_content_type",
    "another_database_gets_its_own_records",
    "rows_from_the_usual_database_keep_their_records_there",
    "a_rename_is_undone_and_done_again",
    "events_have_their_place_as_soon_as_our_second_migration_ends",
    "a_table_that_is_migrated_away_leaves_nothing_on_its_keys",
    "records_stay_with_their_table_when_names_are_reused",
    "a_model_is_not_swapped_under_its_grants",
    "going_back_gives_a_name_nothing_of_its_later_model",
]


@contextmanager
def empty_database(folder):
    """Settings for a new database beside the test suite's own."""
    settings = {key: connection.settings_dict[key] for key in ("ENGINE", "USER", "PASSWORD", "HOST", "PORT", "OPTIONS")}
    if connection.vendor == "sqlite":
        yield {**settings, "NAME": str(folder / "default.sqlite3")}
        return
    name = f"accesscontrol_migrate_{os.getpid()}"
    with connection.cursor() as cursor:
        cursor.execute(f"CREATE DATABASE {name}")
    try:
        yield {**settings, "NAME": name}
    finally:
        with connection.cursor() as cursor:
            cursor.execute(f"DROP DATABASE {name}")


def run_project(folder, user, script, scenarios):
    shutil.copytree(Path(__file__).parent / "project", folder, dirs_exist_ok=True)
    with empty_database(folder) as default:
        files = {alias: str(folder / f"{alias}.sqlite3") for alias in ("vault", "other")}
        others = {alias: {"ENGINE": "django.db.backends.sqlite3", "NAME": name} for alias, name in files.items()}
        environment = {
            **os.environ,
            "DJANGO_SETTINGS_MODULE": "settings",
            "PROJECT_DATABASES": json.dumps({"default": default, **others}),
            "PROJECT_USER": user,
            "PROJECT_APPS": "tags pins" if script == "history" else "",
            "PYTHONPATH": str(Path(accesscontrol.__file__).parent.parent),
        }
        command = [sys.executable, "-c", f"import django; django.setup(); import {script}", *scenarios]
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory, django_db_setup, django_db_blocker):
    with django_db_blocker.unblock():
        folder = tmp_path_factory.mktemp
        return {user: run_project(folder("project"), user, "scenarios", names) for user, names in SCENARIOS.items()}


@pytest.fixture(scope="module")
def history(tmp_path_factory, django_db_setup, django_db_blocker):
    with django_db_blocker.unblock():
        return run_project(tmp_path_factory.mktemp("project"), "people.Person", "history", HISTORY)


@pytest.mark.django_db
@pytest.mark.parametrize(("user", "scenario"), [(user, name) for user, names in SCENARIOS.items() for name in names])
def test_project(outcomes, user, scenario):
    assert outcomes[user][scenario] == "passed", outcomes[user][scenario][-3000:]


@pytest.mark.django_db
@pytest.mark.parametrize("scenario", HISTORY)
def test_history(history, scenario):
    assert history[scenario] == "passed", history[scenario][-3000:]
