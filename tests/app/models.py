from django.conf import settings
from django.db import models


def optional_user(related_name="+"):
    return models.ForeignKey(
        settings.AUTH_USER_MODEL, models.SET_NULL, null=True, blank=True, related_name=related_name
    )


class Named(models.Model):
    name = models.CharField(max_length=80)

    class Meta:
        abstract = True

    def __str__(self):
        return self.name


class Profile(models.Model):
    user = models.OneToOneField(settings.AUTH_USER_MODEL, models.CASCADE, primary_key=True)
    department = models.CharField(max_length=40, null=True, blank=True)
    level = models.IntegerField(default=0)


class Org(Named):
    pass


class Project(Named):
    org = models.ForeignKey(Org, models.CASCADE, related_name="projects")
    lead = optional_user()


class Tag(Named):
    colour = models.CharField(max_length=20, null=True, blank=True)


class Doc(Named):
    project = models.ForeignKey(Project, models.CASCADE, related_name="docs")
    owner = optional_user("owned_docs")
    reviewer = optional_user("reviewed_docs")
    tags = models.ManyToManyField(Tag, blank=True, related_name="docs")
    secret = models.CharField(max_length=80, blank=True)
    status = models.CharField(max_length=20, default="draft", choices=[(s, s) for s in ("draft", "published")])
    department = models.CharField(max_length=40, null=True, blank=True)
    pages = models.IntegerField(default=1)


class DocProxy(Doc):
    class Meta:
        proxy = True


class Memo(Doc):
    """A multi-table child with no policy of its own."""

    urgent = models.BooleanField(default=False)


class Folder(Named):
    parent = models.ForeignKey("self", models.CASCADE, null=True, blank=True, related_name="children")


class File(Named):
    folder = models.ForeignKey(Folder, models.CASCADE, related_name="files")


class Shop(Named):
    realm = models.ForeignKey("accesscontrol.Realm", models.CASCADE, null=True, blank=True, related_name="+")


class Product(Named):
    shop = models.ForeignKey(Shop, models.CASCADE, related_name="products")
    published = models.BooleanField(default=False)
    cost = models.DecimalField(max_digits=8, decimal_places=2, default=0)


class Note(Named):
    """Has no policy."""

    doc = models.ForeignKey(Doc, models.CASCADE, related_name="notes")


from tests.app.enforcement_models import *  # noqa: E402, F403
from tests.app.engine_models import *  # noqa: E402, F403
from tests.app.granting_models import *  # noqa: E402, F403
from tests.app.guardian_models import *  # noqa: E402, F403
from tests.app.inheritance_models import *  # noqa: E402, F403
from tests.app.managing_models import *  # noqa: E402, F403
from tests.app.property_models import *  # noqa: E402, F403
from tests.app.team_models import *  # noqa: E402, F403
from tests.app.tenant_models import *  # noqa: E402, F403
