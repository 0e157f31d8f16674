"""Models whose names other models have had. See ./history."""

from django.db import models


class Named(models.Model):
    name = models.CharField(max_length=20)

    class Meta:
        abstract = True


class Label(Named):
    """It began as Tag."""


class Tag(Named):
    pass


class Plain(Named):
    """It began as Loose, and had a child."""


class Loose(Named):
    """It has no policy."""


class Box(Named):
    """The third of its name."""
