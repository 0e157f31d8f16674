import os
import shutil
import subprocess
from itertools import count
from pathlib import Path

import pytest
from django.db import connections

pytest.register_assert_rewrite("tests.compatibility.support")

from tests.compatibility.support import RELEASE, TODAY, Site  # noqa: E402 - after its asserts are set to be rewritten


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    """A folder with the files of the released commit."""
    folder = tmp_path_factory.mktemp("release").resolve()
    archive = subprocess.run(["git", "archive", RELEASE], cwd=TODAY, capture_output=True)
    if archive.returncode:
        advice = "In a shallow clone, run `git fetch --unshallow`."
        pytest.fail(f"These tests need commit {RELEASE}. {advice}\n{archive.stderr.decode()}", pytrace=False)
    subprocess.run(["tar", "-x"], cwd=folder, input=archive.stdout, check=True)
    return folder


@pytest.fixture(scope="session")
def project(release, tmp_path_factory):
    """A copy of ./project, with the migrations that its author would have made under the release."""
    folder = tmp_path_factory.mktemp("project")
    shutil.copytree(Path(__file__).with_name("project"), folder, dirs_exist_ok=True)
    database = {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}
    # One at a time, or Django would split the library's relations off into a second migration.
    Site(folder, database, "people").run(release, "manage makemigrations people")
    Site(folder, database, "people").run(release, "manage makemigrations library")
    return folder


@pytest.fixture(scope="session")
def new_site(project, django_db_blocker):
    """new_site(apps) gives the project an empty database, on the server that TEST_DATABASE_URL names."""
    server, numbers, created = connections.create_connection("default"), count(), []
    settings = {key: server.settings_dict[key] for key in ("ENGINE", "USER", "PASSWORD", "HOST", "PORT", "OPTIONS")}

    def execute(sql):
        with django_db_blocker.unblock(), server.cursor() as cursor:
            cursor.execute(sql)

    def create(apps=""):
        name = f"accesscontrol_release_{os.getpid()}_{next(numbers)}"
        if server.vendor == "sqlite":
            name = str(project / f"{name}.sqlite3")
        else:
            execute(f"CREATE DATABASE {name}")
            created.append(name)
        return Site(project, settings | {"NAME": name}, apps)

    yield create
    for name in created:
        execute(f"DROP DATABASE {name}")
    server.close()
