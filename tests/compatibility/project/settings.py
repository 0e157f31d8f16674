"""A project written against the release. It runs on that package and on today's, and never adopts anything newer."""

import json
import os

SECRET_KEY = "only for tests"
USE_TZ = True
TIME_ZONE = "Europe/Budapest"
ALLOWED_HOSTS = ["testserver"]
ROOT_URLCONF = "urls"
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
DATABASES = {"default": json.loads(os.environ["PROJECT_DATABASE"])}
INSTALLED_APPS = [
    "django.contrib.auth",
    "django.contrib.contenttypes",
    "accesscontrol",
    "library",
    *os.environ["PROJECT_APPS"].split(),
]
AUTH_USER_MODEL = "people.Person" if "people" in INSTALLED_APPS else "auth.User"
AUTHENTICATION_BACKENDS = ["django.contrib.auth.backends.ModelBackend", "accesscontrol.backends.AccessBackend"]
REST_FRAMEWORK = {"DEFAULT_AUTHENTICATION_CLASSES": ["accesscontrol.rest.RealmTokenAuthentication"]}
# Every released key, so that a system check fails if one is dropped.
ACCESSCONTROL = {
    "HOLDINGS_MAX_AGE": 600,
    # Low enough that some users' grants are loaded and others' are read by subquery.
    "INLINE_LIMIT": 3,
    "PREDICATE_LIMIT": 10_000,
    "PREPARE_STATEMENTS": True,
    "TOKEN_LEEWAY": 30,
    "JWKS_MAX_AGE": 300,
    "JWKS_RETRY_AFTER": 10,
    "JWKS_TIMEOUT": 5,
    "CREATE_USER": "accesscontrol.tokens.members.create_user",
    "REF_MAX_AGE": 3600,
    "INTERCEPTORS": [],
}
