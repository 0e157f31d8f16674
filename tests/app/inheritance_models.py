"""Models for the tests of multi-table inheritance and of cascades. Each test gives them the policies that it needs."""

from django.db import models

from tests.app.engine_models import SoftDeleted


class Asset(models.Model):
    name = models.CharField(max_length=20, default="")
    price = models.IntegerField(default=0)
    org = models.ForeignKey("app.Org", models.CASCADE, null=True, related_name="+")
    within = models.ForeignKey("self", models.CASCADE, null=True, related_name="+")


class Contract(Asset):
    signed = models.BooleanField(default=False)


class Lease(Contract):
    pass


class Licence(Asset):
    """A child with a key of its own."""

    code = models.CharField(primary_key=True, max_length=20)


class Attachment(models.Model):
    asset = models.ForeignKey(Asset, models.CASCADE, null=True)


class Sticker(models.Model):
    on = models.ForeignKey(SoftDeleted, models.CASCADE, related_name="stickers")


_IN_DATABASE = getattr(models, "DB_CASCADE", models.CASCADE)


class Crate(models.Model):
    pass


class Carton(models.Model):
    crate = models.ForeignKey(Crate, _IN_DATABASE)


class Bottle(models.Model):
    carton = models.ForeignKey(Carton, _IN_DATABASE)
