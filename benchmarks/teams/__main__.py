"""`python -m benchmarks.teams`: 10,000 nested teams, beside recursive queries written by hand. It needs no peers.

It is a project of its own, since a policy with `members` adds a query to every first check.
"""

import argparse
import os

import dj_database_url
import django
from django.conf import settings
from django.db import connection

parser = argparse.ArgumentParser(prog="python -m benchmarks.teams")
parser.add_argument("--rounds", type=int, default=15)
options = parser.parse_args()

server = dj_database_url.parse(os.environ.get("BENCH_DATABASE_URL", "postgres://127.0.0.1/postgres"))
name = ":memory:" if "sqlite" in server["ENGINE"] else "accesscontrol_bench_teams"
settings.configure(
    DATABASES={"default": {**server, "TEST": {"NAME": name, "MIGRATE": False}}},
    INSTALLED_APPS=["django.contrib.auth", "django.contrib.contenttypes", "accesscontrol", "benchmarks.teams"],
    DEFAULT_AUTO_FIELD="django.db.models.BigAutoField",
)
django.setup()

from benchmarks.teams import measure  # noqa: E402 - it needs the models

connection.creation.create_test_db(verbosity=0, autoclobber=True)
try:
    measure.load()
    measure.report(options.rounds)
finally:
    connection.creation.destroy_test_db(server["NAME"], verbosity=0)
