"""Like scenarios.py, with the migrations of pages/history, which give access through historical models."""

import json
import sys
import traceback
from io import StringIO

import pytest
from django.conf import settings
from django.contrib.contenttypes.models import ContentType
from django.core.management import call_command
from django.db import connections
from django.db.migrations import Migration, RunPython
from django.db.migrations.executor import MigrationExecutor
from pages.models import Page
from people.models import Person

from accesscontrol import InvalidInput, access, grant
from accesscontrol.models import Assignment, AuditEvent, Grant


def migrate(*arguments, **options):
    call_command("migrate", *arguments, stdout=StringIO(), **options)


def given(alias):
    grants = Grant.objects.using(alias).filter(from_code=False).values_list("content_type__model", "key_text", "mask")
    return {*grants, *Assignment.objects.using(alias).values_list("role__slug", "key_text")}


GIVEN = {("page", "granted", 4), ("page", None, 16), ("writer", "assigned")}


def expect_access():
    assert given("default") == GIVEN
    ann = Person.objects.get(email="ann@default")
    for action, slugs in [("view", {"granted", "assigned"}), ("delete", {"assigned"})]:
        assert {page.slug for page in access(ann).filter(action, Page)} == slugs
        assert {page.slug for page in Page.objects.all() if access(ann).can(action, page)} == slugs


def an_app_migrates_alone_before_our_later_migrations():
    migrate("pages", "0002")
    assert "accesscontrol_auditscope" not in connections["default"].introspection.table_names()


def records_follow_a_rename_although_the_new_name_has_a_content_type():
    ContentType.objects.get_for_model(Page)
    migrate()
    expect_access()
    assert not AuditEvent.objects.filter(place=None, key_text="granted").exists()


def another_database_gets_its_own_records():
    events = AuditEvent.objects.count()
    migrate(database="other")
    assert given("other") == GIVEN
    assert not ContentType.objects.using("other").filter(model="sheet").exists()
    assert AuditEvent.objects.count() == events
    expect_access()


def rows_from_the_usual_database_keep_their_records_there():
    def run(code):
        migration = Migration("data", "pages")
        migration.operations = [RunPython(lambda apps, editor: code())]
        with connections["other"].schema_editor() as editor:
            migration.apply(MigrationExecutor(connections["other"]).loader.project_state(), editor)

    ben = Person.objects.create(email="ben@default")
    run(lambda: grant(ben, "view", on=Page))
    assert (given("other"), given("default") - GIVEN) == (GIVEN, {("page", None, 4)})
    with pytest.raises(InvalidInput, match="Read them from one"):
        run(lambda: grant(ben, "view", on=Page.objects.using("other").all()))
    ben.delete()


def a_rename_is_undone_and_done_again():
    migrate("pages", "0003")
    migrate("accesscontrol", "0001")
    migrate()
    expect_access()


def a_table_that_is_migrated_away_leaves_nothing_on_its_keys():
    migrate("pages", "zero")
    assert [each for each in given("default") if each[1]] == []


call_command("makemigrations", "people", "vault", stdout=StringIO())
settings.MIGRATION_MODULES = {"pages": "pages.history"}
outcomes = {}
for name in sys.argv[1:]:
    try:
        globals()[name]()
        outcomes[name] = "passed"
    except (Exception, SystemExit, pytest.fail.Exception):  # noqa: BLE001 - the scenario's own test reports it
        outcomes[name] = traceback.format_exc()
print(json.dumps(outcomes))
