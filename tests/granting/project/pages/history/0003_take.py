from django.db import migrations

from accesscontrol import revoke


def take(apps, schema_editor):
    alias = schema_editor.connection.alias
    ann = apps.get_model("people.Person").objects.using(alias).get(email=f"ann@{alias}")
    sheets = apps.get_model("pages.Sheet").objects.using(alias)
    assert revoke(ann, "view", on=sheets.get(slug="revoked")) == 1
    sheets.filter(slug="reused").delete()
    sheets.create(slug="reused")


class Migration(migrations.Migration):
    dependencies = [("pages", "0002_give")]
    operations = [migrations.RunPython(take, migrations.RunPython.noop)]
