from django.db import migrations

from accesscontrol import assign, grant


def give(apps, schema_editor):
    alias = schema_editor.connection.alias
    ann = apps.get_model("people.Person").objects.using(alias).create(email=f"ann@{alias}")
    sheets = apps.get_model("pages.Sheet").objects.using(alias)
    for slug in ("granted", "assigned", "revoked", "reused"):
        sheets.create(slug=slug)
    grant(ann, "view", on=sheets.exclude(slug="assigned"))
    assign(ann, "writer", on=sheets.get(slug="assigned"))
    grant("writer", "delete", on=sheets.model)
    grant(ann, "view", on=apps.get_model("pages.Scrap"))


class Migration(migrations.Migration):
    dependencies = [("pages", "0001_sheets"), ("people", "0001_initial"), ("accesscontrol", "0001_initial")]
    operations = [migrations.RunPython(give, migrations.RunPython.noop)]
