from typing import Any

from django.db import migrations, models

import accesscontrol.models.fields


def one_holder(*columns: str) -> models.Q:
    def only(chosen: str) -> models.Q:
        is_null = {f"{column}__isnull": column != chosen for column in columns}
        return models.Q(**is_null, team_key__isnull=chosen != "team_type")

    named = models.Q(*(only(column) for column in columns), _connector="OR")
    return (named & models.Q(audience="")) | (only("") & models.Q(audience__in=["signed_in", "everyone"]))


def add_teams(model: str, holders: list[str], message: str) -> list[Any]:
    constraint = f"accesscontrol_{model}_one_holder"
    return [
        migrations.RemoveConstraint(model_name=model, name=constraint),
        migrations.AddField(
            model_name=model,
            name="team_key",
            field=accesscontrol.models.fields.ExactTextField(
                blank=True, editable=False, max_length=255, null=True, verbose_name="team"
            ),
        ),
        migrations.AddField(
            model_name=model,
            name="team_type",
            field=models.ForeignKey(
                blank=True,
                editable=False,
                null=True,
                on_delete=accesscontrol.models.fields.cascade,
                related_name="+",
                to="contenttypes.contenttype",
                verbose_name="kind of team",
            ),
        ),
        migrations.AddConstraint(
            model_name=model,
            constraint=models.CheckConstraint(
                condition=one_holder(*holders, "team_type"), name=constraint, violation_error_message=message
            ),
        ),
    ]


class Migration(migrations.Migration):
    dependencies = [("accesscontrol", "0002_notes_and_places")]

    operations = [
        *add_teams("assignment", ["user", "group"], "An assignment has exactly one holder."),
        *add_teams("grant", ["user", "group", "role"], "A grant has exactly one holder."),
    ]
