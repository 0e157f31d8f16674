"""Runs the example project's commands for tests/test_example.py, each in a fork, so that Django starts only once.

It reads [database, folder, arguments] as a line of JSON, and answers with the exit code. The command's standard streams
are the files `in`, `out` and `err` in that folder.
"""

import json
import os
import sys
from multiprocessing import get_context

import django
from django.core.management import execute_from_command_line
from django.db import connection
from django.urls import get_resolver


def command(database, folder, arguments):
    connection.settings_dict["NAME"] = database
    with open(f"{folder}/in") as sys.stdin, open(f"{folder}/out", "w") as out, open(f"{folder}/err", "w") as err:
        os.dup2(out.fileno(), 1)
        os.dup2(err.fileno(), 2)
        execute_from_command_line(["manage.py", *arguments])


if __name__ == "__main__":
    os.environ["DJANGO_SETTINGS_MODULE"] = "example_project.settings"
    django.setup()
    assert get_resolver().url_patterns
    for line in sys.stdin:
        child = get_context("fork").Process(target=command, args=json.loads(line), daemon=True)
        child.start()
        child.join(120)
        print(child.exitcode, flush=True)
