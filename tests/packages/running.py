"""Runs a module's `check_` functions in a project and a process of their own, on a database that is dropped after."""

import importlib
import json
import os
import subprocess
import sys
import traceback
from contextlib import contextmanager
from pathlib import Path
from uuid import uuid4

import dj_database_url
import django
import pytest
from django.conf import settings
from django.core.management import call_command

ROOT = Path(__file__).parents[2]
SERVER = dj_database_url.parse(os.environ.get("TEST_DATABASE_URL", "sqlite://:memory:"))
BASE_APPS = ["django.contrib.contenttypes", "django.contrib.auth", "accesscontrol"]

needs_postgres = pytest.mark.skipif("postgresql" not in SERVER["ENGINE"], reason="Needs PostgreSQL.")


def checks_of(namespace):
    return [name for name in namespace if name.startswith("check_")]


@contextmanager
def _database(folder):
    if "postgresql" not in SERVER["ENGINE"]:
        yield {"ENGINE": "django.db.backends.sqlite3", "NAME": str(folder / "db.sqlite3")}
        return
    import psycopg

    name = f"accesscontrol_packages_{uuid4().hex}"
    with psycopg.connect(os.environ["TEST_DATABASE_URL"], autocommit=True) as server:
        server.execute(f"CREATE DATABASE {name}")
        try:
            yield {**SERVER, "NAME": name}
        finally:
            server.execute(f"DROP DATABASE {name}")


def run(module, folder, **options):
    """The traceback of each check, or None. The module's `set_up(database, **options)` starts the project."""
    with _database(folder) as database:
        done = subprocess.run(
            [sys.executable, "-m", __name__, module, json.dumps({"database": database, **options})],
            cwd=folder,
            env={**os.environ, "PYTHONPATH": os.pathsep.join([str(ROOT), str(folder)]), "DJANGO_SETTINGS_MODULE": ""},
            capture_output=True,
            text=True,
        )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


def start(own_apps, **values):
    """Configure Django, and write migrations for the project's own apps into the working directory."""
    for app in own_apps:
        Path(f"{app}_migrations").mkdir()
        Path(f"{app}_migrations", "__init__.py").touch()
    importlib.invalidate_caches()
    settings.configure(
        SECRET_KEY="only for tests",
        USE_TZ=True,
        DEFAULT_AUTO_FIELD="django.db.models.BigAutoField",
        AUTHENTICATION_BACKENDS=["accesscontrol.backends.AccessBackend"],
        ACCESSCONTROL={"HOLDINGS_MAX_AGE": 600},
        MIGRATION_MODULES={app: f"{app}_migrations" for app in own_apps},
        **values,
    )
    django.setup()
    call_command("makemigrations", *own_apps, verbosity=0)
    importlib.invalidate_caches()


def _main(name, options):
    module, results = importlib.import_module(name), {}
    given = module.set_up(**json.loads(options))
    for check in checks_of(vars(module)):
        try:
            results[check] = getattr(module, check)(given)
        except Exception:  # noqa: BLE001 - the parent process reports it
            results[check] = traceback.format_exc()
    print(json.dumps(results))


if __name__ == "__main__":
    _main(*sys.argv[1:])
