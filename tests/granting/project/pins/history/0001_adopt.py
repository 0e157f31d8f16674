from django.db import migrations
from tags.history import create, run


def move_content_type(get):
    get("contenttypes.ContentType").objects.filter(app_label="tags", model="pin").update(app_label="pins")


class Migration(migrations.Migration):
    dependencies = [("tags", "0003_reuse")]
    operations = [migrations.SeparateDatabaseAndState(state_operations=[create("Pin")]), run(move_content_type)]
