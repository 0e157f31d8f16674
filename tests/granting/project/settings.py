"""A project that test_migrate.py copies and runs, with real migrations."""

import json
import os

SECRET_KEY = "only for tests"
USE_TZ = True
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
DATABASES = json.loads(os.environ["PROJECT_DATABASES"])
DATABASE_ROUTERS = ["settings.Router"]
# Ours comes first, so that it cannot count on what the others do after a migration.
INSTALLED_APPS = ["accesscontrol", "django.contrib.auth", "django.contrib.contenttypes", "people", "pages", "vault"]
INSTALLED_APPS += os.environ["PROJECT_APPS"].split()
AUTH_USER_MODEL = os.environ["PROJECT_USER"]
AUTHENTICATION_BACKENDS = ["accesscontrol.backends.AccessBackend"]


class Router:
    """The vault's tables are alone in their database."""

    def db_for_write(self, model, **hints):
        return "vault" if model._meta.app_label == "vault" else None

    db_for_read = db_for_write

    def allow_migrate(self, db, app_label, **hints):
        return (db == "vault") == (app_label == "vault")
