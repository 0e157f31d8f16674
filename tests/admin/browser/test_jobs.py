"""What a tenant's manager does, by clicking from the admin's index. `page` fails a test that meets the other tenant."""

import csv

from accesscontrol import access, assign, grant
from accesscontrol.models import Assignment, Grant, Restriction, Role
from tests.admin.browser.support import (
    MARKS,
    add_button,
    choose,
    follow,
    open_access,
    open_filters,
    press,
    set_line,
    sign_in,
    start,
    submit,
    text,
)
from tests.app.models import Paper
from tests.managed import OTHER

pytestmark = MARKS


def papers(user, action="view"):
    return {paper.name for paper in access(user).filter(action, Paper.objects.all())}


def add(page, name):
    start(page, name)
    submit(page, add_button(page))


def test_seeing_all_that_one_person_can_reach(m, billing, mia):
    grant(m.will, ["view", "change"], on=m.lease)
    m.yard.members.add(m.will)
    assign(m.will, m.their_billing, on=m.yard)
    start(mia, "People")
    assert mia.locator("#people tbody th").all_inner_texts() == ["lea", "mia", "rita", "will"]
    follow(mia, "will")
    assert "Papers view 3 The role “Billing” (3)" in text(mia, "#reach")
    assert "Billing Realm: Bakery" in text(mia, "#assignments")
    assert "change, view Paper: Lease" in text(mia, "#grants")


def test_a_leaver_stays_in_the_trail_and_comes_back_with_nothing(m, billing, mia):
    grant(m.will, ["view", "change"], on=m.lease)
    start(mia, "People", "will", "Remove all access")
    assert "Billing · Realm: Bakery" in text(mia, "#removed") and "Paper: Lease" in text(mia, "#removed")
    assert papers(m.will) == {"Recipe", "Prices", "Lease"}
    press(mia, "Remove all access")
    assert "Removed all access of will to Bakery." in text(mia) and "will" not in text(mia, "#people")

    start(mia, "Audit events")
    assert "mia Member removed will" in text(mia, "#result_list")

    start(mia, "People", "Add a member to Bakery")
    mia.get_by_label("E-mail address or user name").fill("will")
    press(mia, "Add member")
    assert "Added will to Bakery." in text(mia) and "Nothing that you can see." in text(mia, "#reach")
    assert papers(m.will) == set()


def test_adding_a_member_by_their_exact_address(m, mia):
    start(mia, "People", "Add a member to Bakery")
    mia.get_by_label("E-mail address or user name").fill("nora@example")
    choose(mia, "#id_role", "Reader")
    press(mia, "Add member")
    assert "No active account has exactly this" in text(mia)
    mia.get_by_label("E-mail address or user name").fill("nora@example.com")
    press(mia, "Add member")
    assert "Added nora to Bakery." in text(mia)
    assert papers(m.nora) == {"Recipe", "Prices", "Lease"}


def test_making_a_role_and_previewing_an_edit_and_a_restriction(m, mia):
    add(mia, "Roles")
    mia.locator("#id_name").press_sequentially("Billing")
    assert choose(mia, "#id_tenant", "Bakery") == ["Bakery"]
    mia.get_by_label("Paper: view", exact=True).check()
    press(mia, "Save and continue editing")
    role = Role.objects.get(name="Billing")
    assert (role.tenant, role.short_slug) == (m.bakery, "billing")
    assign(m.will, role, on=m.bakery)

    mia.get_by_label("Paper: change", exact=True).check()
    press(mia, "Preview")
    assert "1 person gains: change papers will 3 in all" in text(mia, "#preview")
    assert papers(m.will, "change") == set()
    press(mia, "Save and continue editing")
    assert papers(m.will, "change") == {"Recipe", "Prices", "Lease"}

    follow(mia, "Add restriction")
    mia.select_option("#id_model", label="Paper")
    mia.get_by_label("change", exact=True).check()
    set_line(mia, 0, "Status", "is", "Draft")
    press(mia, "Preview")
    assert "1 person loses: change papers will 2 in all" in text(mia, "#preview")
    assert not Restriction.objects.exists()
    press(mia, "Save")
    assert papers(m.will, "change") == {"Prices"}


def test_seeing_what_a_role_gives(m, billing, mia):
    start(mia, "Roles", "Billing")
    assert "All papers: view, list" in text(mia, "#gives")
    start(mia, "Roles", "Reader")
    assert "All desks: view, list All papers: view, list" in text(mia, "#gives")


def test_letting_someone_view_all_published_papers(m, mia):
    add(mia, "Grants")
    assert mia.is_hidden(".access-condition")
    assert choose(mia, "#id_user", "will") == ["lea", "mia", "rita", "will"]
    mia.select_option("#id_model", label="Paper")
    mia.get_by_label("view", exact=True).check()
    set_line(mia, 0, "Status", "is", "Published")
    press(mia, "Save and add another")
    assert papers(m.will) == {"Recipe", "Lease"}
    assert Grant.objects.get(user=m.will).tenant == m.bakery

    choose(mia, "#id_user", "rita")
    mia.select_option("#id_model", label="Paper")
    mia.get_by_label("change", exact=True).check()
    set_line(mia, 0, "Status", "is one of", "Draft", "Published")
    set_line(mia, 1, "Reviewer", "is")
    choose(mia, "#id_where_1_row", "the user themselves")
    press(mia, "Save")
    Paper.objects.filter(pk=m.prices.pk).update(reviewer=m.rita)
    assert papers(m.rita, "change") == {"Recipe", "Prices"}


def test_sharing_a_change_brings_view_and_why_is_told_in_words(m, mia):
    open_access(mia, "Papers", "Recipe")
    submit(mia, mia.locator("#users tr", has_text="rita").get_by_role("link", name="Why?"))
    assert "they are its reviewer" in text(mia, ".access-steps")

    view, change = (mia.locator("#share").get_by_label(name, exact=True) for name in ("view", "change"))
    choose(mia, "#id_user", "will")
    change.check()
    assert view.is_checked()
    view.uncheck()
    press(mia, "Share")
    assert "Shared with will." in text(mia) and "They cannot open it yet" in text(mia)
    assert Grant.objects.get(user=m.will).actions == ["change"]


def test_searching_the_trail_and_exporting_it(m, billing, mia):
    start(mia, "Audit events")
    open_filters(mia)
    mia.get_by_label("Recipient").fill("will")
    press(mia, "Find")
    assert mia.locator("#result_list td.field-recipient").all_inner_texts() == ["will", "will"]
    with mia.expect_download() as download:
        mia.get_by_role("link", name="Export CSV").click()
    content = download.value.path().read_text("utf-8-sig")
    _header, *lines = csv.reader(content.splitlines())
    assert len(lines) == 2 and all("will" in line for line in lines) and OTHER not in content


def test_adding_a_realm_is_not_offered(m, mia):
    start(mia)
    assert mia.locator("a[href$='/role/add/']").count() and not mia.locator("a[href$='/realm/add/']").count()
    follow(mia, "Realms")
    assert "Bakery" in text(mia, "#result_list") and not mia.locator("a[href*='/realm/add/']").count()


def test_a_lead_assigns_a_role_on_her_desk(m, mia):
    sign_in(page := mia, m.lea)
    open_access(page, "Desks", "Menu")
    choose(page, "#id_user", "will")
    assert "Permission manager" not in choose(page, "#id_role", "Reader")
    press(page, "Share")
    assert papers(m.will) == {"Recipe", "Prices"}

    add(page, "Assignments")
    choose(page, "#id_user", "rita")
    page.select_option("#id_model", label="Desk")
    assert choose(page, "#id_row", "Menu") == ["Menu"]
    choose(page, "#id_role", "Reader")
    press(page, "Save")
    assert Assignment.objects.get(user=m.rita).role.slug == "reader" and papers(m.rita) == {"Recipe", "Prices"}
