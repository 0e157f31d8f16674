"""What each project in this folder starts from: the suite's settings, without its apps and routes."""

from tests.settings import *  # noqa: F403
from tests.settings import INSTALLED_APPS

INSTALLED_APPS = [app for app in INSTALLED_APPS if app not in ("guardian", "tests.app")]
ROOT_URLCONF = None
ACCESSCONTROL = {"HOLDINGS_MAX_AGE": 600}
REST_FRAMEWORK = {"TEST_REQUEST_DEFAULT_FORMAT": "json"}
