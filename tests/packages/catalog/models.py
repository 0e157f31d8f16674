from django.contrib.postgres import fields
from django.contrib.postgres.search import SearchVectorField
from django.db import models


class Book(models.Model):
    """Has a column for each lookup of django.contrib.postgres."""

    title = models.CharField(max_length=40, null=True)
    summary = models.TextField(null=True)
    pages = models.IntegerField(null=True)
    volume = models.SmallIntegerField(null=True)
    copies = models.PositiveBigIntegerField(null=True)
    weight = models.FloatField(null=True)
    price = models.DecimalField(max_digits=6, decimal_places=2, null=True)
    printed = models.DateField(null=True)
    added = models.DateTimeField(null=True)
    ages = fields.IntegerRangeField(null=True)
    serials = fields.BigIntegerRangeField(null=True)
    prices = fields.DecimalRangeField(null=True)
    season = fields.DateRangeField(null=True)
    loan = fields.DateTimeRangeField(null=True)
    tags = fields.ArrayField(models.CharField(max_length=10), null=True)
    ratings = fields.ArrayField(models.IntegerField(null=True), null=True)
    grid = fields.ArrayField(fields.ArrayField(models.IntegerField()), null=True)
    codes = fields.ArrayField(models.UUIDField(), null=True)
    notes = fields.ArrayField(models.JSONField(), null=True)
    labels = fields.HStoreField(null=True)
    data = models.JSONField(null=True)
    words = SearchVectorField(null=True)
    sequel = models.ForeignKey("self", models.SET_NULL, null=True, related_name="prequels")
