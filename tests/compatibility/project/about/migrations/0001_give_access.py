"""A data migration that uses the real models. Its app sorts before ours, so it runs before our later migrations."""

import records
from django.db import migrations
from django.db.migrations.recorder import MigrationRecorder

#: Those of ours that had been applied when this one ran.
after = []


def give_access(apps, schema_editor):
    applied = MigrationRecorder(schema_editor.connection).applied_migrations()
    after.extend(sorted(name for app, name in applied if app == "accesscontrol"))
    records.create()


class Migration(migrations.Migration):
    dependencies = [("accesscontrol", "0001_initial"), ("library", "0001_initial")]
    operations = [migrations.RunPython(give_access)]
