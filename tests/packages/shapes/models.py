from django.contrib.auth.models import AbstractUser, Group
from django.db import models
from django_softdelete.models import SoftDeleteModel
from polymorphic.models import PolymorphicModel


class Team(Group):
    motto = models.CharField(max_length=20, blank=True)


class Person(AbstractUser):
    groups = models.ManyToManyField(Team, blank=True, related_name="people")


class Asset(PolymorphicModel):
    name = models.CharField(max_length=20)
    price = models.IntegerField(default=0)


class Contract(Asset):
    signed = models.BooleanField(default=False)


class Article(SoftDeleteModel):
    pass


class Comment(SoftDeleteModel):
    article = models.ForeignKey(Article, models.CASCADE)


class Motion(models.Model):
    team = models.ForeignKey(Team, models.CASCADE)
