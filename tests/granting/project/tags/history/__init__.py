from django.db import migrations, models


def create(name):
    columns = [("id", models.BigAutoField(primary_key=True)), ("name", models.CharField(max_length=20))]
    return migrations.CreateModel(name, columns)


def run(function):
    return migrations.RunPython(lambda apps, editor: function(apps.get_model), migrations.RunPython.noop)


def rows(model, *names):
    return [model.objects.create(pk=key, name=name) for key, name in enumerate(names, 1)]
