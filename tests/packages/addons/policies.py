from accesscontrol import Policy, register
from tests.packages.addons import models


@register(models.Project)
class ProjectPolicy(Policy):
    realm = "realm"


@register(models.Document)
class DocumentPolicy(Policy):
    parent = "project"
    protected_fields = ["budget"]


@register(models.Asset)
class AssetPolicy(Policy):
    parent = "project"
    protected_fields = ["price"]


@register(models.Category)
class CategoryPolicy(Policy):
    protected_fields = ["budget"]


@register(models.Label, models.Article, models.Recipe, models.Topic)
class PlainPolicy(Policy):
    pass
