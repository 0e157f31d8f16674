"""Models for the tests of deciding. Each test gives them the policy that it needs."""

import uuid

from django.conf import settings
from django.contrib.contenttypes.fields import GenericForeignKey, GenericRelation
from django.db import models
from django.db.models import F

_MYSQL = "mysql" in settings.DATABASES["default"]["ENGINE"]


class UUIDKeyed(models.Model):
    id = models.UUIDField(primary_key=True, default=uuid.uuid4)


class SlugKeyed(models.Model):
    slug = models.SlugField(primary_key=True)


class CaseKeyed(models.Model):
    code = models.CharField(primary_key=True, max_length=20, db_collation="utf8mb4_bin" if _MYSQL else None)


class AddressKeyed(models.Model):
    address = models.GenericIPAddressField(primary_key=True)


class BigKeyed(models.Model):
    number = models.BigIntegerField(primary_key=True)


class LinkKeyed(models.Model):
    link = models.OneToOneField(UUIDKeyed, models.CASCADE, primary_key=True)


class DateKeyed(models.Model):
    day = models.DateField(primary_key=True)


class TimeKeyed(models.Model):
    moment = models.DateTimeField(primary_key=True)


class DecimalKeyed(models.Model):
    amount = models.DecimalField(primary_key=True, max_digits=8, decimal_places=2)


class KeyedChild(models.Model):
    """Can have a parent with any kind of key."""

    uuidkeyed = models.ForeignKey(UUIDKeyed, models.CASCADE, null=True)
    slugkeyed = models.ForeignKey(SlugKeyed, models.CASCADE, null=True)
    casekeyed = models.ForeignKey(CaseKeyed, models.CASCADE, null=True)
    addresskeyed = models.ForeignKey(AddressKeyed, models.CASCADE, null=True)
    bigkeyed = models.ForeignKey(BigKeyed, models.CASCADE, null=True)
    linkkeyed = models.ForeignKey(LinkKeyed, models.CASCADE, null=True)
    datekeyed = models.ForeignKey(DateKeyed, models.CASCADE, null=True)
    timekeyed = models.ForeignKey(TimeKeyed, models.CASCADE, null=True)
    decimalkeyed = models.ForeignKey(DecimalKeyed, models.CASCADE, null=True)
    reference = models.CharField(max_length=60, null=True)


class Process(models.Model):
    code = models.IntegerField(unique=True, null=True)


class LogEntry(models.Model):
    realm = models.ForeignKey("accesscontrol.Realm", models.CASCADE, related_name="+")
    category = models.CharField(max_length=20)
    process = models.ForeignKey(Process, models.CASCADE, null=True)
    process_key = models.BigIntegerField(null=True)
    process_text = models.CharField(max_length=20, blank=True)


class Remark(models.Model):
    content_type = models.ForeignKey("contenttypes.ContentType", models.CASCADE, related_name="+")
    object_id = models.BigIntegerField()
    about = GenericForeignKey()
    text = models.CharField(max_length=20)


class Specimen(models.Model):
    """Has a nullable column of each type."""

    text = models.CharField(max_length=40, null=True)
    body = models.TextField(null=True)
    number = models.IntegerField(null=True)
    other = models.IntegerField(null=True, db_default=7)
    double = models.GeneratedField(expression=F("number") * 2, output_field=models.IntegerField(), db_persist=True)
    ratio = models.FloatField(null=True)
    price = models.DecimalField(max_digits=8, decimal_places=2, null=True)
    flag = models.BooleanField(null=True)
    day = models.DateField(null=True)
    moment = models.DateTimeField(null=True)
    time = models.TimeField(null=True)
    span = models.DurationField(null=True)
    token = models.UUIDField(null=True)
    address = models.GenericIPAddressField(null=True)
    data = models.JSONField(null=True)
    upload = models.FileField(null=True)
    process = models.ForeignKey(Process, models.CASCADE, to_field="code", null=True)
    remarks = GenericRelation(Remark)


class LiveManager(models.Manager):
    def get_queryset(self):
        return super().get_queryset().filter(deleted=False)


class SoftDeleted(models.Model):
    deleted = models.BooleanField(default=False)

    objects = LiveManager()


class ProductVersion(models.Model):
    """A past state of a product, as a package for history keeps it."""

    product_key = models.BigIntegerField()
    event = models.CharField(max_length=1, default="~")
    name = models.CharField(max_length=80)
    shop = models.ForeignKey("Shop", models.DO_NOTHING, db_constraint=False, null=True, related_name="+")
    published = models.BooleanField(default=False)
    cost = models.DecimalField(max_digits=8, decimal_places=2, default=0)


class ProductVersionCost(models.Model):
    """One field of a version, in a table of its own."""

    version = models.ForeignKey(ProductVersion, models.DO_NOTHING, db_constraint=False, related_name="+")
    name = models.CharField(max_length=80)
