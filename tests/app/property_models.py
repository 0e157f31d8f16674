"""Models for the generated tests, which give them their policies."""

from django.conf import settings
from django.db import models


def link(to, on_delete=models.SET_NULL):
    return models.ForeignKey(to, on_delete, null=True, related_name="+")


class Label(models.Model):
    rank = models.IntegerField(null=True)
    colour = models.CharField(max_length=10, null=True)


class Generated(models.Model):
    owner = link(settings.AUTH_USER_MODEL)
    team = link("auth.Group")
    rank = models.IntegerField(null=True)
    colour = models.CharField(max_length=10, null=True)
    secret = models.IntegerField(null=True)
    labels = models.ManyToManyField(Label, related_name="+")

    class Meta:
        abstract = True


class Site(Generated):
    realm = link("accesscontrol.Realm")


class Shelf(Generated):
    site = models.ForeignKey(Site, models.CASCADE, related_name="+")


class Box(Generated):
    realm = link("accesscontrol.Realm")
    box = link("self")


class Card(Generated):
    shelf = link(Shelf, models.CASCADE)
    box = link(Box)
    site_key = models.BigIntegerField(null=True)
