"""A past for `Page`, which began as `Sheet` and without a realm."""

from django.db import migrations, models


class Migration(migrations.Migration):
    operations = [
        migrations.CreateModel(
            "Sheet", [("slug", models.SlugField(primary_key=True)), ("draft", models.BooleanField(default=False))]
        ),
        migrations.CreateModel("Scrap", [("id", models.AutoField(primary_key=True))]),
    ]
