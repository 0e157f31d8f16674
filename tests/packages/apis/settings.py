"""An enforced project with packages for APIs and for signing in. It has no permission code but its policies."""

from tests.packages.settings import *  # noqa: F403
from tests.packages.settings import AUTHENTICATION_BACKENDS, DATABASES, INSTALLED_APPS, MIDDLEWARE

INSTALLED_APPS = [*INSTALLED_APPS, "allauth", "allauth.account", "django_tables2", "rest_framework.authtoken"]
INSTALLED_APPS += ["tests.packages.apis"]
if "postgresql" in DATABASES["default"]["ENGINE"]:
    INSTALLED_APPS += ["pghistory", "pgtrigger"]
ENFORCEMENT = "accesscontrol.middleware.EnforcementMiddleware"
MIDDLEWARE = list(dict.fromkeys([*MIDDLEWARE, "allauth.account.middleware.AccountMiddleware", ENFORCEMENT]))
AUTHENTICATION_BACKENDS = [*AUTHENTICATION_BACKENDS, "allauth.account.auth_backends.AuthenticationBackend"]
SECRET_KEY = "only for tests, and long enough to sign a token"
ACCOUNT_EMAIL_VERIFICATION = "mandatory"
ACCOUNT_SIGNUP_FIELDS = ["username*", "email*", "password1*"]
ACCOUNT_RATE_LIMITS = False
