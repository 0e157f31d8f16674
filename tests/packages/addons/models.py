from django.conf import settings
from django.db import models
from polymorphic.models import PolymorphicModel
from simple_history.models import HistoricalRecords
from taggit.managers import TaggableManager
from taggit.models import TaggedItemBase
from treebeard.al_tree import AL_Node
from treebeard.mp_tree import MP_Node


class Named(models.Model):
    name = models.CharField(max_length=40)

    class Meta:
        abstract = True

    def __str__(self):
        return self.name


class Project(Named):
    realm = models.ForeignKey("accesscontrol.Realm", models.CASCADE, null=True, related_name="+")


class Label(Named):
    pass


class Document(Named):
    project = models.ForeignKey(Project, models.CASCADE, related_name="documents")
    owner = models.ForeignKey(settings.AUTH_USER_MODEL, models.SET_NULL, null=True, blank=True)
    budget = models.IntegerField(default=0)
    labels = models.ManyToManyField(Label, blank=True)
    history = HistoricalRecords(m2m_fields=[labels])


class Asset(PolymorphicModel):
    name = models.CharField(max_length=40)
    project = models.ForeignKey(Project, models.CASCADE)
    price = models.IntegerField(default=0)


class Contract(Asset):
    party = models.CharField(max_length=40, blank=True)


class Article(Named):
    tags = TaggableManager(blank=True)


class TaggedRecipe(TaggedItemBase):
    content_object = models.ForeignKey("Recipe", models.CASCADE)


class Recipe(Named):
    tags = TaggableManager(blank=True, through=TaggedRecipe)


class Category(MP_Node, Named):
    budget = models.IntegerField(default=0)


class Topic(AL_Node, Named):
    parent = models.ForeignKey("self", models.CASCADE, null=True, related_name="children")
    sib_order = models.PositiveIntegerField()
