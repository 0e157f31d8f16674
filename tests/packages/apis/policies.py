from django.contrib.auth.models import User

from accesscontrol import Policy, register
from tests.packages.apis import models


@register(models.Project)
class ProjectPolicy(Policy):
    realm = "realm"


@register(models.Document)
class DocumentPolicy(Policy):
    parent = "project"
    protected_fields = ["budget"]


@register(models.Tag, models.Filing, models.Comment, models.Draft)
class PlainPolicy(Policy):
    pass


@register(User)
class UserPolicy(Policy):
    protected_fields = ["email", "password"]
