from taggit.models import Tag

from accesscontrol import Policy, register
from tests.packages.admin_addons import models


@register(models.Sheet, models.Page, models.Report, models.Slide)
class BudgetPolicy(Policy):
    protected_fields = ["budget"]


@register(models.Label, models.Section, models.Article, Tag)
class PlainPolicy(Policy):
    pass
