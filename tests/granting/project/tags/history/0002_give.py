from django.contrib.contenttypes.models import ContentType
from django.db import migrations

from accesscontrol import grant
from accesscontrol.models import Grant
from tags.history import rows, run


def give(get):
    tom = get("people.Person").objects.create(email="tom@default")
    grant(tom, "view", on=rows(get("tags.Tag"), "old 1", "old 2")[0])
    grant(tom, "view", on=rows(get("tags.Pin"), "kept", "revoked"))
    grant(tom, "view", on=rows(get("tags.Loose"), "kept", "deleted", "revoked"))
    get("tags.Child")(pk=3, id=3, name="revoked").save()
    # As the code of that time would have.
    box = ContentType.objects.get_or_create(app_label="tags", model="box")[0]
    for key in (1, None):
        Grant.objects.create(user_id=tom.pk, content_type=box, key_int=key, mask=4)


class Migration(migrations.Migration):
    dependencies = [("tags", "0001_first")]
    operations = [run(give)]
