import json
import sys

import django
from django.conf import settings
from django.contrib.auth import get_user_model
from django.core.management import call_command

APPS = ["django.contrib.auth", "django.contrib.contenttypes", "accesscontrol", "tests.tokens.custom_user"]

settings.configure(
    SECRET_KEY="only for tests",
    INSTALLED_APPS=APPS,
    AUTH_USER_MODEL=f"custom_user.{sys.argv[1]}",
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}},
    MIGRATION_MODULES={name.rpartition(".")[2]: None for name in APPS},
)
django.setup()
call_command("migrate", run_syncdb=True, verbosity=0)

from accesscontrol.models import Realm  # noqa: E402
from tests.tokens.support import pem, private_key, token, user_of  # noqa: E402

trust = {"issuer": "https://north.test/", "audience": "api", "public_key": pem(private_key("north"))}
Realm.objects.create(slug="north", create_users=True, **trust)
for subject in ("one", "two", "one"):
    user_of(token(sub=subject, email="same@example.test")).clean_fields()
print(json.dumps(list(get_user_model().objects.values()), default=str))
