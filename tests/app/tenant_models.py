"""A project's own tenants, teams and membership tables. `tests/teams.py` gives them their policies."""

import uuid

from django.conf import settings
from django.db import models

from tests.app.models import Named, optional_user

USER = settings.AUTH_USER_MODEL


class Company(Named):
    realm = models.ForeignKey("accesscontrol.Realm", models.CASCADE, null=True, blank=True, related_name="+")


class Seat(models.Model):
    company = models.ForeignKey(Company, models.CASCADE, related_name="seats")
    user = models.ForeignKey(USER, models.CASCADE, related_name="seats")
    level = models.CharField(max_length=20, default="member")
    active = models.BooleanField(default=True)
    ends = models.DateTimeField(null=True, blank=True)


class Squad(Named):
    company = models.ForeignKey(Company, models.CASCADE, related_name="squads")
    parent = models.ForeignKey("self", models.SET_NULL, null=True, blank=True, related_name="children")
    users = models.ManyToManyField(USER, blank=True, related_name="squads")


class Guild(Named):
    """A team with a UUID, which is in no tenant and can be part of several others."""

    id = models.UUIDField(primary_key=True, default=uuid.uuid4)
    head = optional_user()
    parts = models.ManyToManyField("self", symmetrical=False, blank=True, related_name="wholes")


class Binder(Named):
    company = models.ForeignKey(Company, models.CASCADE, null=True, blank=True, related_name="binders")
    binder = models.ForeignKey("self", models.CASCADE, null=True, blank=True, related_name="binders")
    owner = optional_user()


class Sheet(Named):
    binder = models.ForeignKey(Binder, models.CASCADE, related_name="sheets")
    token = models.CharField(max_length=40, blank=True)
    size = models.IntegerField(default=1)
    closes = models.DateTimeField(null=True, blank=True)
    due = models.DateField(null=True, blank=True)
