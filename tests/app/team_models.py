"""Models that have to do with groups. The tests give them their policies."""

from django.contrib.auth.models import Group
from django.db import models


class Task(models.Model):
    name = models.CharField(max_length=80)
    team = models.ForeignKey("auth.Group", models.SET_NULL, null=True, related_name="+")
    shop = models.ForeignKey("app.Shop", models.CASCADE, null=True, related_name="+")
    project = models.ForeignKey("app.Project", models.CASCADE, null=True, related_name="+")


class Crew(Group):
    """A group that goes with its organisation."""

    org = models.ForeignKey("app.Org", models.CASCADE, related_name="+")


class OwnKeyGroup(Group):
    """A group with a key of its own."""

    code = models.CharField(primary_key=True, max_length=20)
