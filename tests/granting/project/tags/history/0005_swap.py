from django.db import migrations


class Migration(migrations.Migration):
    dependencies = [("tags", "0004_copy")]
    operations = [migrations.DeleteModel("Box"), migrations.RenameModel("NewBox", "Box")]
