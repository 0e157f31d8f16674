from django.db.models.functions import Now

from accesscontrol import Policy, register, where
from tests.packages.library.models import Document, Project


@register(Project)
class ProjectPolicy(Policy):
    realm = "realm"


@register(Document)
class DocumentPolicy(Policy):
    parent = "project"
    actions = {"review": 32, "download": 64}
    rules = {"review": where(project__name="open")}
    public = {"download": where(released__lt=Now())}
    default_roles = {"reader": ["view"]}
