from tests.settings import *  # noqa: F403
from tests.settings import MIDDLEWARE

INSTALLED_APPS = [
    *(f"django.contrib.{name}" for name in ("auth", "contenttypes", "sessions", "messages")),
    "rest_framework",
    "accesscontrol",
    "tests.scenarios",
]
MIDDLEWARE = list(dict.fromkeys([*MIDDLEWARE, "accesscontrol.middleware.EnforcementMiddleware"]))
AUTHENTICATION_BACKENDS = ["accesscontrol.backends.AccessModelBackend"]
ACCESSCONTROL = {"GIVEN": "tests.scenarios.views.given_values"}
REST_FRAMEWORK = {"TEST_REQUEST_DEFAULT_FORMAT": "json"}
ROOT_URLCONF = "tests.scenarios.views"
