"""An enforced project with add-ons for the admin."""

from tests.packages.settings import *  # noqa: F403
from tests.packages.settings import INSTALLED_APPS, MIDDLEWARE

ADD_ONS = ["adminsortable2", "import_export", "reversion", "simple_history", "taggit"]
INSTALLED_APPS = [*INSTALLED_APPS, *ADD_ONS, "tests.packages.admin_addons"]
MIDDLEWARE = list(dict.fromkeys([*MIDDLEWARE, "accesscontrol.middleware.EnforcementMiddleware"]))
ROOT_URLCONF = "tests.packages.admin_addons.urls"
