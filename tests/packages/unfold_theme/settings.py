"""The suite's own app in a project whose admin is django-unfold, installed as its README says."""

from tests.packages.settings import *  # noqa: F403
from tests.settings import INSTALLED_APPS

INSTALLED_APPS = ["unfold", *INSTALLED_APPS]
ROOT_URLCONF = "tests.packages.unfold_theme.urls"
