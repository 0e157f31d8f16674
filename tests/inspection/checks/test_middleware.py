"""The system checks of the `ENFORCEMENT` setting and the middleware."""

import pytest
from django.contrib.auth.middleware import AuthenticationMiddleware

from accesscontrol.middleware import EnforcementMiddleware
from tests.inspection.checks.support import assert_only, found
from tests.inspection.conftest import MIDDLEWARE

AUTHENTICATION = "django.contrib.auth.middleware.AuthenticationMiddleware"


class OwnEnforcement(EnforcementMiddleware):
    pass


class OwnAuthentication(AuthenticationMiddleware):
    pass


@pytest.mark.parametrize("value", ["enforce", "report"])
def test_the_setting_needs_the_middleware(settings, configure, value):
    configure(ENFORCEMENT=value)
    settings.MIDDLEWARE = [AUTHENTICATION, "accesscontrol.middleware.AccessMiddleware", "tests.gone.Middleware"]
    assert_only("E019", MIDDLEWARE)
    for path in (MIDDLEWARE, f"{__name__}.OwnEnforcement"):
        settings.MIDDLEWARE = [AUTHENTICATION, path]
        assert found() == {}


@pytest.mark.parametrize("value", ["Report", "off", True, None, ["report"], "os.path"])
def test_a_wrong_value_is_told_the_right_ones(middleware, configure, value):
    configure(ENFORCEMENT=value)
    assert_only("E008", "'enforce' or 'report'")


@pytest.mark.parametrize("authentication", [AUTHENTICATION, f"{__name__}.OwnAuthentication"])
def test_the_middleware_comes_after_authentication(settings, authentication):
    settings.MIDDLEWARE = [MIDDLEWARE, authentication]
    assert_only("E020", "before AuthenticationMiddleware")


def test_an_api_may_do_without_the_authentication_middleware(settings):
    settings.MIDDLEWARE = [MIDDLEWARE]
    assert found() == {}
