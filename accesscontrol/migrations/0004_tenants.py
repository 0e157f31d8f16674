from typing import Any

from django.core.management import CommandError
from django.db import migrations, models

import accesscontrol.models.fields
import accesscontrol.models.fixtures

NO_TENANT = models.Q(tenant_type__isnull=True, tenant_key__isnull=True)
HAS_TENANT = models.Q(tenant_type__isnull=False, tenant_key__isnull=False)
KEYLESS = models.Q(key_int__isnull=True, key_uuid__isnull=True, key_text__isnull=True)


def add_tenant(model: str) -> list[Any]:
    return [
        migrations.AddField(
            model_name=model,
            name="tenant_key",
            field=accesscontrol.models.fields.ExactTextField(
                blank=True, editable=False, max_length=255, null=True, verbose_name="tenant"
            ),
        ),
        migrations.AddField(
            model_name=model,
            name="tenant_type",
            field=models.ForeignKey(
                blank=True,
                editable=False,
                null=True,
                on_delete=accesscontrol.models.fields.cascade,
                related_name="+",
                to="contenttypes.contenttype",
                verbose_name="kind of tenant",
            ),
        ),
    ]


def refuse_to_widen(apps: Any, schema_editor: Any) -> None:
    for name in ("Grant", "Role"):
        if (
            apps.get_model("accesscontrol", name)
            .objects.using(schema_editor.connection.alias)
            .filter(HAS_TENANT)
            .exists()
        ):
            raise CommandError(
                "Some roles or grants belong to a tenant. Without that column they would apply in every tenant, so "
                "delete those that have a tenant_type before migrating back."
            )


class Migration(migrations.Migration):
    dependencies = [("accesscontrol", "0003_teams")]

    operations = [
        migrations.AddField(
            model_name="auditevent",
            name="target_name",
            field=models.CharField(blank=True, editable=False, max_length=255, null=True),
        ),
        *add_tenant("grant"),
        *add_tenant("role"),
        migrations.AddConstraint(
            model_name="grant",
            constraint=models.CheckConstraint(
                condition=NO_TENANT | (HAS_TENANT & KEYLESS & models.Q(content_type__isnull=False)),
                name="accesscontrol_grant_tenant",
                violation_error_message="Only a grant on a whole model can be limited to a tenant.",
            ),
        ),
        migrations.AddConstraint(
            model_name="role",
            constraint=models.CheckConstraint(condition=NO_TENANT | HAS_TENANT, name="accesscontrol_role_tenant"),
        ),
        # The field has no column.
        migrations.SeparateDatabaseAndState(
            state_operations=[
                migrations.AddField(
                    model_name="role",
                    name="natural_keys",
                    field=accesscontrol.models.fixtures.NaturalKeysField(blank=True, editable=False),
                )
            ]
        ),
        migrations.RunPython(migrations.RunPython.noop, refuse_to_widen, hints={"model_name": "grant"}),
    ]
