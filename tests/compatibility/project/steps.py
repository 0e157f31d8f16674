"""`python steps.py RESULT STEP...` runs these functions in order, and writes what each returns to RESULT as JSON."""

import json
import sys
from importlib import import_module
from pathlib import Path

import django

django.setup()

import records
from django.apps import apps
from django.contrib.contenttypes.models import ContentType
from django.core.management import call_command, get_commands, load_command_class
from django.core.serializers.json import DjangoJSONEncoder
from django.db import connection, transaction
from questions import decisions, management, pickled, routes, unpickled  # noqa: F401 - they are steps

import accesscontrol
from accesscontrol import EVERYONE, assign, grant, restrict, revoke, unassign, unrestrict
from accesscontrol.models import Assignment, AuditEvent, Grant, Restriction

# A fixture leaves these out, or they depend on the keys that a database hands out.
NOT_PORTABLE = {"id", "signature", "holder_key", "batch", "by"}


def manage(*arguments):
    call_command(*arguments, verbosity=0, skip_checks=False)


def create():
    records.create()
    records.add_to_migrated()


def empty():
    """A fixture without natural keys brings its own content types, permissions and default roles."""
    call_command("flush", interactive=False, inhibit_post_migrate=True)
    ContentType.objects.clear_cache()


def rows():
    """Each table, read by plain SQL, as {key: {column: value}}."""
    found = {}
    with connection.cursor() as cursor:
        for table in connection.introspection.table_names(cursor):
            cursor.execute(f"SELECT * FROM {connection.ops.quote_name(table)}")
            columns = [column[0] for column in cursor.description]
            stored = [dict(zip(columns, map(repr, row), strict=True)) for row in cursor.fetchall()]
            found[table] = {row["id"]: row for row in stored}
    return found


def contents():
    """The rows of our models and link tables, with relations by natural key, to compare between databases."""

    def value(row, field):
        found = getattr(row, field.name)
        return found.natural_key() if field.is_relation and found is not None else found

    found = {}
    for model in apps.get_app_config("accesscontrol").get_models(include_auto_created=True):
        fields = [field for field in model._meta.concrete_fields if field.name not in NOT_PORTABLE]
        related = model.objects.select_related(*(field.name for field in fields if field.is_relation))
        found[model.__name__] = [{field.name: value(row, field) for field in fields} for row in related]
    return found


def counts():
    return {model.__name__: model.objects.count() for model in (Grant, Assignment, Restriction, AuditEvent)}


def added_by(change):
    """How many rows a change adds to each table. It is rolled back."""
    with transaction.atomic():
        before = counts()
        change()
        found = {name: count - before[name] for name, count in counts().items()}
        transaction.set_rollback(True)
    return found


def repeat():
    def change():
        for function, first, second, arguments in records.calls():
            function(first, second, **arguments)

    return added_by(change)


def merge():
    """Adds actions to the grants and restrictions on whole rows."""

    def change():
        for function, first, _actions, arguments in records.calls():
            if function is not assign and "on" in arguments and "fields" not in arguments and first is not EVERYONE:
                function(first, ["add", "list"], **arguments)

    return added_by(change)


def undo():
    """How many records each call's opposite finds, and how many rows that takes from each table."""
    opposites, found = {grant: revoke, assign: unassign, restrict: unrestrict}, {}

    def change():
        for function, first, second, arguments in records.calls():
            found[f"{function.__name__} {first} {second} {arguments}"] = opposites[function](first, second, **arguments)

    return {"added": added_by(change), "found": found}


def migrated_after():
    return import_module("about.migrations.0001_give_access").after


def commands():
    """The arguments of each of our commands, and whether they are required."""
    found = {}
    for name in (name for name, app in get_commands().items() if app == "accesscontrol"):
        parser = load_command_class("accesscontrol", name).create_parser("manage.py", name)
        found[name] = {flag: each.required for each in parser._actions for flag in each.option_strings or [each.dest]}
    return found


def main(result, *steps):
    found = {"package": accesscontrol.__file__}
    for step in steps:
        name, *arguments = step.split()
        found[step] = globals()[name](*arguments)
    Path(result).write_text(json.dumps(found, cls=DjangoJSONEncoder))


main(*sys.argv[1:])
