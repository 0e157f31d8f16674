from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [("pages", "0003_take")]
    operations = [
        migrations.RenameModel("Sheet", "Page"),
        migrations.DeleteModel("Scrap"),
        migrations.AddField(
            "Page", "realm", models.ForeignKey("accesscontrol.Realm", models.CASCADE, null=True, related_name="+")
        ),
    ]
