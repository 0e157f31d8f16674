from typing import Any

from django.conf import settings
from django.db import migrations, models

import accesscontrol.models.fields
import accesscontrol.models.fixtures
from accesscontrol.trail import places


def place_events(apps: Any, schema_editor: Any) -> None:
    """Before a later migration can delete or move their targets. Only today's policies say where a row stands."""
    places.read_second_keys(schema_editor.connection.alias)
    places.place_old_events(schema_editor.connection.alias)


class Migration(migrations.Migration):
    dependencies = [
        ("accesscontrol", "0001_initial"),
        ("contenttypes", "0002_remove_content_type_name"),
        migrations.swappable_dependency(settings.AUTH_USER_MODEL),
    ]

    operations = [
        migrations.CreateModel(
            name="AuditScope",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("natural_keys", accesscontrol.models.fixtures.NaturalKeysField(blank=True, editable=False)),
                ("key_int", models.BigIntegerField(blank=True, editable=False, null=True)),
                ("key_uuid", models.UUIDField(blank=True, editable=False, null=True)),
                (
                    "key_text",
                    accesscontrol.models.fields.ExactTextField(blank=True, editable=False, max_length=255, null=True),
                ),
                ("place", models.BigIntegerField(db_index=True)),
                (
                    "kind",
                    models.SmallIntegerField(choices=[(1, "Above"), (2, "Realm"), (3, "No Realm"), (4, "People")]),
                ),
            ],
            options={
                "default_permissions": (),
                "base_manager_name": "objects",
            },
        ),
        # The field has no column, and SQLite would copy each table to add it.
        migrations.SeparateDatabaseAndState(
            state_operations=[
                migrations.AddField(
                    model_name=name,
                    name="natural_keys",
                    field=accesscontrol.models.fixtures.NaturalKeysField(blank=True, editable=False),
                )
                for name in ("actionbit", "assignment", "auditevent", "grant", "restriction")
            ]
        ),
        migrations.AlterModelOptions(
            name="auditevent",
            options={
                "base_manager_name": "objects",
                "verbose_name": "audit event",
                "verbose_name_plural": "audit events",
            },
        ),
        migrations.AddField(
            model_name="assignment",
            name="note",
            field=models.CharField(blank=True, db_default="", default="", max_length=255, verbose_name="note"),
        ),
        migrations.AddField(
            model_name="auditevent",
            name="place",
            field=models.BigIntegerField(blank=True, db_index=True, editable=False, null=True),
        ),
        migrations.AddField(
            model_name="auditevent",
            name="target_deleted",
            field=models.BooleanField(db_default=False, default=False, editable=False),
        ),
        migrations.AddField(
            model_name="grant",
            name="note",
            field=models.CharField(blank=True, db_default="", default="", max_length=255, verbose_name="note"),
        ),
        migrations.AddIndex(
            model_name="auditevent",
            index=models.Index(fields=["key_int", "content_type"], name="accesscontrol_event_key_int"),
        ),
        migrations.AddIndex(
            model_name="auditevent",
            index=models.Index(fields=["key_uuid", "content_type"], name="accesscontrol_event_key_uuid"),
        ),
        migrations.AddIndex(
            model_name="auditevent",
            index=models.Index(fields=["key_text", "content_type"], name="accesscontrol_event_key_text"),
        ),
        migrations.AddField(
            model_name="auditscope",
            name="content_type",
            field=models.ForeignKey(
                blank=True,
                null=True,
                on_delete=accesscontrol.models.fields.cascade,
                related_name="+",
                to="contenttypes.contenttype",
                verbose_name="model",
            ),
        ),
        migrations.AddIndex(
            model_name="auditscope",
            index=models.Index(fields=["key_int", "content_type"], name="accesscontrol_scope_key_int"),
        ),
        migrations.AddIndex(
            model_name="auditscope",
            index=models.Index(fields=["key_uuid", "content_type"], name="accesscontrol_scope_key_uuid"),
        ),
        migrations.AddIndex(
            model_name="auditscope",
            index=models.Index(fields=["key_text", "content_type"], name="accesscontrol_scope_key_text"),
        ),
        migrations.RunPython(place_events, migrations.RunPython.noop, hints={"model_name": "auditevent"}),
    ]
