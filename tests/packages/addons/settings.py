"""A project with add-ons for serializers, forms and the admin. It has no enforcement middleware."""

from tests.packages.settings import *  # noqa: F403
from tests.packages.settings import INSTALLED_APPS

INSTALLED_APPS = [*INSTALLED_APPS, "polymorphic", "simple_history", "taggit", "treebeard", "tests.packages.addons"]
ROOT_URLCONF = "tests.packages.addons.urls"
