import pytest

MIDDLEWARE = "accesscontrol.middleware.EnforcementMiddleware"


@pytest.fixture(autouse=True)
def without_middleware(settings):
    """What is reported depends on the middleware, so each test chooses, whatever TEST_ENFORCED says."""
    settings.MIDDLEWARE = [each for each in settings.MIDDLEWARE if each != MIDDLEWARE]


@pytest.fixture
def middleware(settings, without_middleware):
    settings.MIDDLEWARE = [*settings.MIDDLEWARE, MIDDLEWARE]
