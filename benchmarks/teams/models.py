from django.conf import settings
from django.db import models


class Team(models.Model):
    parent = models.ForeignKey("self", models.SET_NULL, null=True, related_name="children")
    users = models.ManyToManyField(settings.AUTH_USER_MODEL, related_name="teams")


class Document(models.Model):
    title = models.CharField(max_length=80)


class Share(models.Model):
    """What someone would write without a library."""

    team = models.ForeignKey(Team, models.CASCADE)
    document = models.ForeignKey(Document, models.CASCADE)
