import pytest

from tests.admin.browser import tour
from tests.admin.browser.support import MARKS

pytestmark = MARKS

#: All of the page but the site's own frame.
SCOPE = {"exclude": ["#header", "#nav-sidebar", "#toggle-nav-sidebar", ".breadcrumbs"]}


@pytest.mark.parametrize("pages", [tour.people, tour.forms, tour.lists])
def test_the_pages_are_accessible_and_plain_and_fit_a_phone(m, billing, mia, pages):
    tour.furnish(m, billing)
    for name in pages(mia, m, billing):
        tour.inspect(mia, name, SCOPE)
