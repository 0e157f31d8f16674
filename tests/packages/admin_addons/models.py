from django.db import models
from simple_history.models import HistoricalRecords
from taggit.managers import TaggableManager


class Named(models.Model):
    name = models.CharField(max_length=40)

    class Meta:
        abstract = True

    def __str__(self):
        return self.name


class Label(Named):
    pass


class Sheet(Named):
    budget = models.IntegerField(default=0)


class Page(Named):
    budget = models.IntegerField(default=0)
    history = HistoricalRecords()


class Report(Named):
    budget = models.IntegerField(default=0)
    labels = models.ManyToManyField(Label, blank=True)


class Section(Named):
    report = models.ForeignKey(Report, models.CASCADE, related_name="sections")


class Slide(Named):
    position = models.PositiveIntegerField(default=0)
    budget = models.IntegerField(default=0)

    class Meta:
        ordering = ["position"]


class Article(Named):
    tags = TaggableManager(blank=True)
