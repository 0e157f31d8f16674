"""A project whose models have unusual shapes: polymorphic rows, soft deletes, and a subclass of `Group`."""

from tests.packages.settings import *  # noqa: F403
from tests.packages.settings import INSTALLED_APPS

INSTALLED_APPS = [*INSTALLED_APPS, "polymorphic", "django_softdelete", "tests.packages.shapes"]
AUTH_USER_MODEL = "shapes.Person"
ROOT_URLCONF = "tests.packages.shapes.urls"
