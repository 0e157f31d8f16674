import pytest
from django.db import migrations

from accesscontrol import InvalidInput, grant, revoke
from tags.history import create, rows, run


def before(get):
    tom = get("people.Person").objects.get(email="tom@default")
    assert revoke(tom, "view", on=get("tags.Pin").objects.get(name="revoked")) == 1
    assert revoke(tom, "view", on=get("tags.Child").objects.get()) == 1
    with pytest.raises(InvalidInput, match="later migration deletes"):
        grant(tom, "view", on=get("tags.Child"))
    get("tags.Loose").objects.filter(pk=2).delete()
    get("tags.Loose").objects.create(pk=2, name="reused")


def after(get):
    first, second = rows(get("tags.Tag"), "new 1", "new 2")
    grant(get("people.Person").objects.get(email="tom@default"), "view", on=second)
    first.delete()


class Migration(migrations.Migration):
    # PostgreSQL alters no table whose rows the transaction has changed.
    atomic = False
    dependencies = [("tags", "0002_give")]
    operations = [
        run(before),
        migrations.DeleteModel("Child"),
        # Or Django would look for the child when it renames the parent.
        migrations.AlterModelOptions("Loose", {}),
        migrations.RenameModel("Tag", "Label"),
        migrations.RenameModel("Loose", "Plain"),
        migrations.DeleteModel("Box"),
        *map(create, ("Tag", "Loose", "Box")),
        migrations.SeparateDatabaseAndState(
            [migrations.AlterModelTable("Pin", "pins_pin")], [migrations.DeleteModel("Pin")]
        ),
        run(after),
    ]
