"""A model for each type of key, and a column for each type of value that a condition can hold."""

from django.conf import settings
from django.db import models


class Named(models.Model):
    name = models.CharField(max_length=50)

    class Meta:
        abstract = True

    def __str__(self):
        return self.name


class Shelf(Named):
    realm = models.ForeignKey("accesscontrol.Realm", models.CASCADE)


class Book(Named):
    shelf = models.ForeignKey(Shelf, models.CASCADE)
    owner = models.ForeignKey(settings.AUTH_USER_MODEL, models.SET_NULL, null=True)
    draft = models.BooleanField(default=False)
    pages = models.IntegerField(default=0)
    weight = models.FloatField(null=True)
    price = models.DecimalField(max_digits=6, decimal_places=2, null=True)
    printed = models.DateField(null=True)
    returned = models.DateTimeField(null=True)
    opens = models.TimeField(null=True)
    loan = models.DurationField(null=True)
    code = models.UUIDField(null=True)
    details = models.JSONField(default=dict)
    budget = models.IntegerField(default=0)
    review = models.TextField(default="")


class Scan(Named):
    id = models.UUIDField(primary_key=True)
    book = models.ForeignKey(Book, models.CASCADE)


class Topic(Named):
    id = models.CharField(primary_key=True, max_length=50)
    above = models.ForeignKey("self", models.CASCADE, null=True)


class Day(Named):
    id = models.DateField(primary_key=True)


class Fee(Named):
    id = models.DecimalField(primary_key=True, max_digits=6, decimal_places=2)
