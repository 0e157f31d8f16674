"""Settings for the test suite. TEST_DATABASE_URL picks the database; the default is SQLite."""

import os
import tempfile

import dj_database_url

SECRET_KEY = "only for tests"
USE_TZ = True
TIME_ZONE = "Europe/Budapest"
ROOT_URLCONF = "tests.urls"
STATIC_URL = "/static/"
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]

_database = dj_database_url.parse(os.environ.get("TEST_DATABASE_URL", "sqlite://:memory:"))
_name = f"accesscontrol_test_{os.getpid()}"
if "sqlite" in _database["ENGINE"]:
    # A file, so that tests can open two connections.
    _name = os.path.join(tempfile.gettempdir(), f"{_name}.sqlite3")
    _database["OPTIONS"] = {"timeout": 20, "init_command": "PRAGMA synchronous = OFF"}
DATABASES = {"default": {**_database, "TEST": {"NAME": _name}}}

INSTALLED_APPS = [
    "django.contrib.admin",
    "django.contrib.auth",
    "django.contrib.contenttypes",
    "django.contrib.sessions",
    "django.contrib.messages",
    "django.contrib.staticfiles",
    "rest_framework",
    "django_filters",
    "guardian",
    "accesscontrol",
    "tests.app",
]
AUTHENTICATION_BACKENDS = ["django.contrib.auth.backends.ModelBackend", "accesscontrol.backends.AccessBackend"]
# Guardian is here to be imported from, and decides nothing.
ANONYMOUS_USER_NAME = None
SILENCED_SYSTEM_CHECKS = ["guardian.W001"]
MIDDLEWARE = [
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "django.contrib.messages.middleware.MessageMiddleware",
]
# TEST_ENFORCED=1 runs the adapters' tests with the middleware on as well.
ENFORCED = bool(os.environ.get("TEST_ENFORCED"))
if ENFORCED:
    MIDDLEWARE.append("accesscontrol.middleware.EnforcementMiddleware")
TEMPLATES = [
    {
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        "APP_DIRS": True,
        "OPTIONS": {
            "context_processors": [
                "django.template.context_processors.request",
                "django.contrib.auth.context_processors.auth",
                "django.contrib.messages.context_processors.messages",
            ]
        },
    }
]
REST_FRAMEWORK = {
    "DEFAULT_AUTHENTICATION_CLASSES": ["rest_framework.authentication.BasicAuthentication"],
    "DEFAULT_SCHEMA_CLASS": "drf_spectacular.openapi.AutoSchema",
    "TEST_REQUEST_DEFAULT_FORMAT": "json",
}
