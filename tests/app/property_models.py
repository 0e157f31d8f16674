"""Models for the generated tests, which give them their policies."""

from django.conf import settings
from django.db import models


def link(to, on_delete=models.SET_NULL, related_name="+"):
    return models.ForeignKey(to, on_delete, null=True, related_name=related_name)


class Label(models.Model):
    rank = models.IntegerField(null=True)
    colour = models.CharField(max_length=10, null=True)


class Generated(models.Model):
    owner = link(settings.AUTH_USER_MODEL)
    team = link("auth.Group")
    rank = models.IntegerField(null=True)
    colour = models.CharField(max_length=10, null=True)
    secret = models.IntegerField(null=True)
    cost = models.IntegerField(default=0)
    ends = models.DateTimeField(null=True)
    labels = models.ManyToManyField(Label, related_name="%(class)s_rows")

    class Meta:
        abstract = True


class Site(Generated):
    realm = link("accesscontrol.Realm")


class Shelf(Generated):
    site = models.ForeignKey(Site, models.CASCADE, related_name="shelves")


class Box(Generated):
    realm = link("accesscontrol.Realm")
    box = link("self", related_name="boxes")
    home = link(Site)


class Spot(models.Model):
    """A membership table, for a site or a box."""

    site = link(Site, models.CASCADE, "spots")
    box = link(Box, models.CASCADE, "spots")
    user = link(settings.AUTH_USER_MODEL, models.DO_NOTHING)
    rank = models.IntegerField(null=True)
    ends = models.DateTimeField(null=True)


class Card(Generated):
    shelf = link(Shelf, models.CASCADE, "cards")
    box = link(Box, related_name="cards")
    site_key = models.BigIntegerField(null=True)


class PinnedCard(Card):
    """A multi-table child with no policy of its own."""

    card_ptr = models.OneToOneField(Card, models.CASCADE, parent_link=True, primary_key=True, related_name="pinned")
    size = models.IntegerField(default=0)


# The same shapes with no policy, to hold what one principal may view. Any column may be NULL, and a key may dangle.


def loose_link(to, related_name):
    return models.ForeignKey(to, models.DO_NOTHING, null=True, db_constraint=False, related_name=related_name)


class CopiedLabel(models.Model):
    rank = models.IntegerField(null=True)
    colour = models.CharField(max_length=10, null=True)


class Copied(models.Model):
    rank = models.IntegerField(null=True)
    colour = models.CharField(max_length=10, null=True)
    secret = models.IntegerField(null=True)
    cost = models.IntegerField(null=True, default=0)

    class Meta:
        abstract = True


class CopiedSite(Copied):
    labels = models.ManyToManyField(CopiedLabel, related_name="site_rows", db_constraint=False)


class CopiedShelf(Copied):
    labels = models.ManyToManyField(CopiedLabel, related_name="shelf_rows", db_constraint=False)
    site = loose_link(CopiedSite, "shelves")


class CopiedBox(Copied):
    labels = models.ManyToManyField(CopiedLabel, related_name="box_rows", db_constraint=False)
    box = loose_link("self", "boxes")


class CopiedCard(Copied):
    labels = models.ManyToManyField(CopiedLabel, related_name="card_rows", db_constraint=False)
    shelf = loose_link(CopiedShelf, "cards")
    box = loose_link(CopiedBox, "cards")


class CopiedPinnedCard(CopiedCard):
    card_ptr = models.OneToOneField(
        CopiedCard, models.CASCADE, parent_link=True, primary_key=True, related_name="pinned"
    )
    size = models.IntegerField(default=0)
