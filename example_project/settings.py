"""Settings for a demo on localhost. DATABASE_URL picks the database; the default is a SQLite file."""

import os
from pathlib import Path

import dj_database_url

BASE_DIR = Path(__file__).resolve().parent

SECRET_KEY = "only for the demo"
DEBUG = True
ROOT_URLCONF = "example_project.urls"
STATIC_URL = "/static/"
LOGIN_URL = LOGOUT_REDIRECT_URL = "login"
LOGIN_REDIRECT_URL = "pages:list"
TIME_ZONE = "UTC"
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"

if _url := os.environ.get("DATABASE_URL"):
    _database = dj_database_url.parse(_url)
else:
    _database = {"ENGINE": "django.db.backends.sqlite3", "NAME": str(BASE_DIR / "db.sqlite3")}
if _database["ENGINE"] == "django.db.backends.sqlite3":
    # A guarded write reads and then writes. SQLite has no row locks, so it must take its one lock at the start.
    _database.setdefault("OPTIONS", {})["transaction_mode"] = "IMMEDIATE"
DATABASES = {"default": _database}

INSTALLED_APPS = [
    "django.contrib.admin",
    "django.contrib.auth",
    "django.contrib.contenttypes",
    "django.contrib.sessions",
    "django.contrib.messages",
    "django.contrib.staticfiles",
    "rest_framework",
    "django_filters",
    "drf_spectacular",
    "ninja",
    "accesscontrol",
    "example_project.workspace",
]
AUTHENTICATION_BACKENDS = ["django.contrib.auth.backends.ModelBackend", "accesscontrol.backends.AccessBackend"]
MIDDLEWARE = [
    "django.middleware.security.SecurityMiddleware",
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.common.CommonMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "django.contrib.messages.middleware.MessageMiddleware",
    # From here on, the ORM shows and writes only what the policies allow the request's user.
    "accesscontrol.middleware.EnforcementMiddleware",
]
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
    # The first class gives the challenge. A browser ignores Bearer, but could not sign out again after Basic.
    "DEFAULT_AUTHENTICATION_CLASSES": [
        "accesscontrol.rest.RealmTokenAuthentication",
        "rest_framework.authentication.SessionAuthentication",
        "rest_framework.authentication.BasicAuthentication",
    ],
    "DEFAULT_FILTER_BACKENDS": [
        "django_filters.rest_framework.DjangoFilterBackend",
        "rest_framework.filters.SearchFilter",
        "rest_framework.filters.OrderingFilter",
    ],
    "DEFAULT_SCHEMA_CLASS": "drf_spectacular.openapi.AutoSchema",
    "DEFAULT_PAGINATION_CLASS": "rest_framework.pagination.PageNumberPagination",
    "PAGE_SIZE": 50,
}
ACCESSCONTROL = {"INTERCEPTORS": ["example_project.workspace.interceptors.AuditLog"]}
LOGGING = {
    "version": 1,
    "disable_existing_loggers": False,
    "handlers": {"terminal": {"class": "logging.StreamHandler"}},
    "loggers": {
        "example_project.audit": {"handlers": ["terminal"], "level": "INFO"},
        # Says which step refused a request.
        "accesscontrol": {"handlers": ["terminal"], "level": "DEBUG"},
    },
}
