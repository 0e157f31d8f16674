from django.db import migrations

from tags.history import create, rows, run


class Migration(migrations.Migration):
    dependencies = [("tags", "0003_reuse")]
    operations = [create("NewBox"), run(lambda get: rows(get("tags.NewBox"), "copy", "other"))]
