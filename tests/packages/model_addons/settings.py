"""A project with add-ons for models: trees, soft deletes, and fields with descriptors of their own."""

from tests.packages.settings import *  # noqa: F403
from tests.packages.settings import INSTALLED_APPS

_ADDED = ["djmoney", "modeltranslation", "mptt", "ordered_model", "safedelete", "treebeard"]
INSTALLED_APPS = [*INSTALLED_APPS, *_ADDED, "tests.packages.model_addons"]
ROOT_URLCONF = "tests.packages.model_addons.urls"
LANGUAGE_CODE = "en"
LANGUAGES = [("en", "English"), ("de", "German")]
STORAGES = {
    "default": {"BACKEND": "django.core.files.storage.InMemoryStorage"},
    "staticfiles": {"BACKEND": "django.contrib.staticfiles.storage.StaticFilesStorage"},
}
