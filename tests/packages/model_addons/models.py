from autoslug import AutoSlugField
from django.db import models
from django_softdelete.models import SoftDeleteModel
from djmoney.models.fields import MoneyField
from model_utils import FieldTracker
from model_utils.managers import InheritanceManager
from model_utils.models import TimeStampedModel
from mptt.models import MPTTModel, TreeForeignKey
from ordered_model.models import OrderedModel
from safedelete.models import SOFT_DELETE_CASCADE, SafeDeleteModel
from tree_queries.models import TreeNode
from treebeard.al_tree import AL_Node
from treebeard.mp_tree import MP_Node
from treebeard.ns_tree import NS_Node


class Project(models.Model):
    pass


class Row(models.Model):
    name = models.CharField(max_length=30)
    budget = models.IntegerField(default=0, blank=True)

    class Meta:
        abstract = True

    def __str__(self):
        return self.name


class Genre(MPTTModel, Row):
    parent = TreeForeignKey("self", models.CASCADE, null=True, blank=True, related_name="children")


class Folder(MPTTModel, Row):
    """Its policy's parent is its parent in the tree."""

    parent = TreeForeignKey("self", models.CASCADE, null=True, blank=True, related_name="children")

    class MPTTMeta:
        order_insertion_by = ["budget"]


class PathNode(MP_Node, Row):
    pass


class SortedNode(MP_Node, Row):
    node_order_by = ["name"]


class SetNode(NS_Node, Row):
    pass


class ListNode(AL_Node, Row):
    parent = models.ForeignKey("self", models.CASCADE, null=True, related_name="children")
    sib_order = models.PositiveIntegerField()


class QueryNode(TreeNode, Row):
    pass


class Step(OrderedModel, Row):
    pass


class Page(Row):
    slug = AutoSlugField(populate_from="name", unique=True)
    project = models.ForeignKey(Project, models.CASCADE, null=True)


class SafeThread(SafeDeleteModel, Row):
    _safedelete_policy = SOFT_DELETE_CASCADE


class SafeReply(SafeDeleteModel, Row):
    thread = models.ForeignKey(SafeThread, models.CASCADE, related_name="replies")


class SoftThread(SoftDeleteModel, Row):
    pass


class SoftReply(SoftDeleteModel, Row):
    thread = models.ForeignKey(SoftThread, models.CASCADE, related_name="replies")


class FlaggedQuerySet(models.QuerySet):
    def delete(self):
        return self.update(gone=True), {}


class Flagged(Row):
    gone = models.BooleanField(default=False)

    objects = FlaggedQuerySet.as_manager()

    def delete(self, *args, **kwargs):
        self.gone = True
        self.save()


class Tracked(TimeStampedModel, Row):
    tracker = FieldTracker()


class Place(Row):
    objects = InheritanceManager()


class Bar(Place):
    takings = models.IntegerField(default=0)


class Product(Row):
    price = MoneyField(max_digits=10, decimal_places=2, null=True, default_currency="EUR")
    contract = models.FileField(blank=True)
    notes = models.CharField(max_length=30, blank=True)
