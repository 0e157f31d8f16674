"""`create_users` in a project with a user model of its own."""

import json
import os
import subprocess
import sys
from pathlib import Path


def two_users(model):
    environment = {name: value for name, value in os.environ.items() if name != "DJANGO_SETTINGS_MODULE"}
    command = [sys.executable, "-m", "tests.tokens.custom_user", model]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_a_unique_email_column_gets_an_address_that_reaches_nobody():
    first, second = two_users("Member")
    assert first["email"] != second["email"]
    assert first["email"].endswith(".invalid")


def test_every_unique_column_is_filled_and_no_other():
    first, second = two_users("Account")
    for name in ("badge", "contact", "handle", "page", "notes", "key", "tag", "code", "desk", "locker", "seat"):
        assert first[name] and first[name] != second[name], name
    untouched = {"email": "", "floor": "ground", "phone": None, "fax": None, "alias": "", "team": ""}
    assert {name: second[name] for name in untouched} == untouched
