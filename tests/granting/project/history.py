"""Like scenarios.py, with the migrations of pages/history, which give access through historical models."""

import json
import sys
import traceback
from io import StringIO

import pytest
from django.conf import settings
from django.contrib.contenttypes.models import ContentType
from django.core.management import CommandError, call_command
from django.db import connections
from django.db.migrations import Migration, RunPython
from django.db.migrations.executor import MigrationExecutor
from pages.models import Page
from people.models import Person
from pins.models import Pin
from tags.models import Box, Label, Plain, Tag

from accesscontrol import InvalidInput, access, grant
from accesscontrol.models import Assignment, AuditEvent, Grant, Role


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
    migrate("pages", "0003")
    assert "accesscontrol_auditscope" not in connections["default"].introspection.table_names()


def records_follow_a_rename_although_the_new_name_has_a_content_type():
    ContentType.objects.get_for_model(Page)
    migrate()
    expect_access()
    assert not AuditEvent.objects.filter(place=None, key_text="granted").exists()
    assert set(AuditEvent.objects.filter(key_text="reused").values_list("target_deleted", "key_uuid")) == {(True, None)}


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
        migration.operations = [RunPython(lambda apps, editor: code(apps.get_model("pages.Page")))]
        with connections["other"].schema_editor() as editor:
            migration.apply(MigrationExecutor(connections["other"]).loader.project_state(), editor)

    ben = Person.objects.create(email="ben@default")
    run(lambda page: grant(ben, "view", on=page))
    assert (given("other"), given("default") - GIVEN) == (GIVEN, {("page", None, 4)})
    with pytest.raises(InvalidInput, match="Read them from one"):
        run(lambda page: grant(ben, "view", on=page.objects.using("other").all()))
    role = Role.objects.create(slug="mine")
    run(lambda page: grant("mine", "view", on=Page))
    assert (given("other"), role.grants.count()) == (GIVEN, 1)
    role.delete()
    ben.delete()


def a_rename_is_undone_and_done_again():
    migrate("pages", "0003")
    migrate("accesscontrol", "0001")
    migrate()
    expect_access()


def events_have_their_place_as_soon_as_our_second_migration_ends():
    migrate("accesscontrol", "0001")
    MigrationExecutor(connections["default"]).migrate([("accesscontrol", "0002_notes_and_places")])
    assert AuditEvent.objects.get(key_text="granted").place is not None


def a_table_that_is_migrated_away_leaves_nothing_on_its_keys():
    migrate("pages", "zero")
    assert [each for each in given("default") if each[1]] == []


def seen(*models):
    tom = access(Person.objects.get(email="tom@default"))
    return [sorted(row.name for row in tom.filter("view", model)) for model in models]


def records_stay_with_their_table_when_names_are_reused():
    settings.MIGRATION_MODULES |= {"tags": "tags.history", "pins": "pins.history"}
    ContentType.objects.filter(app_label__in=["tags", "pins"]).delete()
    migrate("tags", "0002")
    migrate("pins")
    assert seen(Label, Tag, Plain, Pin) == [["old 1"], ["new 2"], ["kept"], ["kept"]]
    assert not Grant.objects.filter(content_type__model="box").exists()
    assert {each.content_type.model for each in Grant.objects.filter(role__slug="tagger")} == {"tag"}


def a_model_is_not_swapped_under_its_grants():
    migrate("tags", "0004")
    old = ContentType.objects.get(model="box")
    Grant.objects.create(user=Person.objects.get(email="tom@default"), content_type=old, key_int=1, mask=4)
    with pytest.raises(CommandError, match=r"tags\.box has grants"):
        migrate("tags", "0005")
    successor = ContentType.objects.get(model="newbox")
    assert Grant.objects.filter(content_type__model="box").update(content_type=successor) == 1
    migrate("tags")
    assert seen(Box) == [["copy"]]


def going_back_gives_a_name_nothing_of_its_later_model():
    grant(Person.objects.get(email="tom@default"), "delete", on=Tag)
    migrate("tags", "0002")
    assert Grant.objects.get(content_type__model="tag", from_code=False).key == 1


call_command("makemigrations", "people", "vault", stdout=StringIO())
settings.MIGRATION_MODULES = {"pages": "pages.history", "tags": None, "pins": None}
outcomes = {}
for name in sys.argv[1:]:
    try:
        globals()[name]()
        outcomes[name] = "passed"
    except (Exception, SystemExit, pytest.fail.Exception):  # noqa: BLE001 - the scenario's own test reports it
        outcomes[name] = traceback.format_exc()
print(json.dumps(outcomes))
