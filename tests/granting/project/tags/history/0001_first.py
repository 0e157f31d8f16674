from django.db import migrations, models

from tags.history import create

LINK = models.OneToOneField("tags.Loose", models.CASCADE, parent_link=True, primary_key=True, auto_created=True)


class Migration(migrations.Migration):
    dependencies = [("people", "0001_initial"), ("accesscontrol", "0001_initial")]
    operations = [
        *map(create, ("Tag", "Loose", "Box", "Pin")),
        migrations.CreateModel("Child", [("loose_ptr", LINK)], bases=("tags.loose",)),
    ]
