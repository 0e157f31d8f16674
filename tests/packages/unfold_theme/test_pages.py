"""Our admin pages under django-unfold, in a browser."""

from accesscontrol.models import AuditEvent
from tests.admin.browser import support, tour
from tests.admin.browser.support import MARKS, add_button, open_filters, start, submit, text
from tests.admin.browser.test_jobs import (  # noqa: F401 - the same clicks have to work here
    test_adding_a_member_by_their_exact_address,
    test_letting_someone_view_all_published_papers,
    test_searching_the_trail_and_exporting_it,
    test_sharing_a_change_brings_view_and_why_is_told_in_words,
)
from tests.admin.support import OURS, edit

pytestmark = MARKS

#: Unfold's header, sidebar and footer are outside of these.
SCOPE = {"include": ["#content", ".select2-dropdown"]}

#: Axe is slow, and these pages are made of parts that the others have too.
REPEATING = {"role-add", "restriction-add", "assignment", "membership", "people", "remove-access", "refused"}

#: The border of a search box is on the element around it.
INPUTS = "#content :is(input, select, textarea, .select2):not([type=search], #searchbar, [aria-hidden=true]):visible"
WITHOUT_A_LOOK = """inputs => inputs.filter(input => {
    const style = getComputedStyle(input);
    const isNative = input.type === "checkbox" && style.appearance !== "none";
    return !isNative && style.borderTopWidth === "0px" && style.backgroundColor === "rgba(0, 0, 0, 0)";
}).map(input => input.outerHTML)"""


def lists(page, m, billing):
    page.goto(f"{OURS}assignment/")
    assert add_button(page).is_visible()
    yield "assignment-list"
    page.goto(f"{OURS}auditevent/")
    open_filters(page)
    yield "auditevent-list"
    page.goto(edit(AuditEvent.objects.filter(kind="grant").latest("pk")))
    yield "event"


def test_the_pages_are_accessible_and_their_inputs_can_be_seen(m, billing, mia):
    tour.furnish(m, billing)
    for pages in (tour.forms, lists, tour.people):
        for name in pages(mia, m, billing):
            support.problems += [f"{name}: {each}" for each in mia.locator(INPUTS).evaluate_all(WITHOUT_A_LOOK)]
            if name not in REPEATING:
                tour.inspect(mia, name, SCOPE)


def test_a_list_can_be_filtered_and_acted_on(m, billing, mia):
    tour.furnish(m, billing)
    start(mia, "Grants")
    open_filters(mia)
    submit(mia, mia.get_by_role("link", name="Expired"))
    mia.locator("#result_list [name=_selected_action]").check()
    mia.select_option("[name=action]", "delete_selected")
    submit(mia, mia.get_by_role("button", name="Run"))
    assert "Are you sure" in text(mia, "#content")
