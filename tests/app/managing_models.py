"""What a tenant's manager looks after. `tests/managed.py` gives these their policies."""

from django.conf import settings
from django.db import models

from tests.app.models import Named, optional_user


class Desk(Named):
    realm = models.ForeignKey("accesscontrol.Realm", models.CASCADE, related_name="+")


class Stamp(Named):
    """Has no policy."""


class Paper(Named):
    desk = models.ForeignKey(Desk, models.CASCADE, related_name="papers")
    reviewer = optional_user()
    status = models.CharField(max_length=20, default="dr", choices=[("dr", "Draft"), ("pub", "Published")])
    rank = models.IntegerField(default=1, choices=[(1, "Low"), (2, "High")])
    budget = models.IntegerField(default=0)
    is_urgent = models.BooleanField("urgent", default=False)
    closes = models.DateTimeField(null=True, blank=True)
    stamp = models.ForeignKey(Stamp, models.SET_NULL, null=True, blank=True, related_name="+")


class Firm(Named):
    pass


class Pass(models.Model):
    """A profile, which names the one firm of its user."""

    user = models.OneToOneField(settings.AUTH_USER_MODEL, models.CASCADE, related_name="+")
    firm = models.ForeignKey(Firm, models.SET_NULL, null=True, related_name="passes")
