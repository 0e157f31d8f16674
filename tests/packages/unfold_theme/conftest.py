import pytest

from tests.admin.browser.support import browser, page, sign_in  # noqa: F401 - fixtures
from tests.conftest import policy  # noqa: F401 - a fixture
from tests.managed import billing, m  # noqa: F401 - fixtures


@pytest.fixture
def extra_middleware():
    """No strict policy for scripts, since unfold's own need `eval`."""
    return []


@pytest.fixture
def mia(page, m):  # noqa: F811
    sign_in(page, m.mia)
    return page
