"""The Access page and the grant form in a project without tenants."""

from datetime import timedelta

import pytest
from django.utils import timezone

from accesscontrol import access, assign, grant
from accesscontrol.models import Assignment, AuditEvent, Grant, Role
from tests import factories
from tests.admin.browser.support import MARKS, choose, press, require_no_sideways_scroll, sign_in, submit
from tests.admin.support import OURS, edit, page_of

pytestmark = MARKS


@pytest.fixture
def page(page, w, staff, pages):
    """Alice manages permissions, and is no superuser."""
    assign(w.alice, "permission-manager")
    assign(w.alice, "viewer")
    sign_in(page, w.alice)
    return page


def test_the_three_tasks(w, page):
    today = timezone.localdate()
    friday = today + timedelta((3 - today.weekday()) % 7 + 1)
    page.goto("/admin/app/project/")
    submit(page, page.get_by_role("link", name="project-A"))
    submit(page, page.locator(".object-tools").get_by_role("link", name="Access"))
    choose(page, "#id_user", "bob", typing=True)
    choose(page, "#id_role", str(Role.objects.get(slug="editor")))
    page.fill("#id_expires_0", friday.isoformat())
    submit(page, page.get_by_role("button", name="Share"))
    assert "Shared with bob." in page.inner_text(".messagelist")
    until = timezone.localtime(Assignment.objects.get(user=w.bob).expires)
    assert (until.date(), until.hour) == (friday, 23)
    assert access(w.bob).can("change", w.a1) and not access(w.bob).can("change", w.b1)

    page.goto("/admin/app/doc/")
    submit(page, page.get_by_role("link", name="doc-a1"))
    submit(page, page.locator(".object-tools").get_by_role("link", name="Access"))
    assert page.locator("#users tbody th").all_inner_texts() == ["alice", "bob"]
    submit(page, page.locator("#users tr", has_text="bob").get_by_role("link", name="Why?"))
    assert "the role “editor”" in page.inner_text(".access-steps")

    choose(page, "#check_user", "carol")
    submit(page, page.get_by_role("button", name="Check"))
    assert page.inner_text(".access-steps > li > span") == "carol may not view this doc"
    assert "a grant or role gives view" in page.inner_text(".access-steps")


def test_the_grant_form_follows_the_model(w, page):
    odd = factories.RoleFactory(name="""<img src=x onerror="alert('x')"> 🎉""")
    page.goto(f"{OURS}grant/add/")
    choose(page, "#id_role", odd.name, typing=True)
    page.select_option("#id_model", "app.project")
    choose(page, "#id_row", "project-A")
    assert page.is_hidden("[value=publish]") and page.is_hidden("[value=secret]")
    page.select_option("#id_model", "app.doc")
    assert page.input_value("#id_row") == ""
    assert page.is_visible("[value=secret]") and page.is_hidden("[value=cost]")
    choose(page, "#id_row", "doc-a2")
    page.check("[value=publish]")
    press(page, "Save")
    record = Grant.objects.get(role=odd)
    assert (record.key, record.actions) == (w.a2.pk, ["view", "publish"])

    page.goto(edit(odd))
    page.get_by_label("Doc: change", exact=True).check()
    choose(page, "#id_includes", str(Role.objects.get(slug="viewer")))
    press(page, "Save")
    assert (odd.grants.get(key_int=None).actions, odd.includes.get().slug) == (["change"], "viewer")


def test_the_pages_fit_a_phone(w, shops, page):
    assign(w.bob, "editor", on=w.pA, expires=timezone.now() + timedelta(3))
    grant(w.bob, ["view", "publish"], on=w.a1, expires=timezone.now() - timedelta(3))
    w.north.members.add(w.bob)
    urls = {"access": f"{page_of(w.a1)}?user={w.bob.pk}", "role": edit(Role.objects.get(slug="editor"))}
    urls |= {"grant": f"{OURS}grant/add/?model=app.doc", "grants": f"{OURS}grant/", "realm": edit(w.north)}
    urls |= {"event": edit(AuditEvent.objects.filter(kind="grant").latest("pk"))}
    page.set_viewport_size({"width": 375, "height": 800})
    for name, url in urls.items():
        page.goto(url)
        require_no_sideways_scroll(page, name)
