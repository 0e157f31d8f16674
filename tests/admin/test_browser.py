"""The pages in headless Chromium. With SCREENSHOTS set to a directory, pictures of them are saved there."""

import os
import shutil
from datetime import timedelta
from importlib.util import find_spec

import pytest
from django.db import connection, connections
from django.utils import timezone

from accesscontrol import access, assign, grant
from accesscontrol.models import Assignment, AuditEvent, Grant, Role
from tests import factories
from tests.admin.support import OURS, edit, page_of

# mypy stands for the dev extra, without which CI runs the suite once.
REQUIRED = os.environ.get("CI") == "true" and find_spec("mypy")
AVAILABLE = find_spec("playwright") and shutil.which("chromium")
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not (AVAILABLE or REQUIRED), reason="needs playwright, and chromium on PATH"),
    pytest.mark.skipif(connection.vendor == "mysql", reason="slow, and the same on every database: CI has PostgreSQL"),
]

QUIET = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
QUIET += ["--disable-component-update", "--disable-sync"]


def strict_policy(get_response):
    """The browser then refuses, and reports, any inline script."""

    def middleware(request):
        response = get_response(request)
        response["Content-Security-Policy"] = "script-src 'self'"
        return response

    return middleware


@pytest.fixture
def page(live_server, w, staff, pages, settings, monkeypatch):
    """Alice manages permissions, and is no superuser."""
    from playwright.sync_api import sync_playwright

    assert shutil.which("chromium"), "Install chromium."
    # Playwright keeps an event loop in this thread, which Django takes for async code.
    monkeypatch.setenv("DJANGO_ALLOW_ASYNC_UNSAFE", "true")
    settings.MIDDLEWARE = [*settings.MIDDLEWARE, f"{__name__}.strict_policy"]
    live_server.thread.httpd.application.application.load_middleware()
    assign(w.alice, "permission-manager")
    assign(w.alice, "viewer")
    problems = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)
        context = browser.new_context(base_url=live_server.url, timezone_id=settings.TIME_ZONE)
        context.add_cookies([{"name": "sessionid", "value": staff.cookies["sessionid"].value, "url": live_server.url}])
        page = context.new_page()
        page.set_default_timeout(15_000)
        page.on("pageerror", lambda error: problems.append(str(error)))
        page.on("console", lambda line: "Content Security" in line.text and problems.append(line.text))
        page.on("dialog", lambda dialog: (problems.append(dialog.message), dialog.dismiss()))
        yield page
        browser.close()
        # Inside that loop Django opened a second connection, which would keep the test database from being dropped.
        connections.close_all()
    assert problems == []


def choose(page, select, name):
    page.locator(f"{select} + .select2").click()
    with page.expect_response(lambda response: "term=" in response.url):
        page.locator(".select2-container--open .select2-search__field").last.fill(name)
    page.locator(".select2-results__option[aria-selected]").get_by_text(name, exact=True).click()


def submit(page, button):
    with page.expect_navigation():
        button.click()


def test_the_three_tasks(w, page):
    today = timezone.localdate()
    friday = today + timedelta((3 - today.weekday()) % 7 + 1)
    page.goto("/admin/app/project/")
    submit(page, page.get_by_role("link", name="project-A"))
    submit(page, page.locator(".object-tools").get_by_role("link", name="Access"))
    choose(page, "#id_user", "bob")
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
    choose(page, "#id_role", odd.name)
    page.select_option("#id_model", "app.project")
    choose(page, "#id_row", "project-A")
    assert page.is_hidden("[value=publish]") and page.is_hidden("[value=secret]")
    page.select_option("#id_model", "app.doc")
    assert page.input_value("#id_row") == ""
    assert page.is_visible("[value=secret]") and page.is_hidden("[value=cost]")
    choose(page, "#id_row", "doc-a2")
    page.check("[value=publish]")
    submit(page, page.locator("[name=_save]"))
    record = Grant.objects.get(role=odd)
    assert (record.key, record.actions) == (w.a2.pk, ["publish"])

    page.goto(edit(odd))
    page.get_by_label("Doc: change", exact=True).check()
    choose(page, "#id_includes", str(Role.objects.get(slug="viewer")))
    submit(page, page.locator("[name=_save]"))
    assert (odd.grants.get(key_int=None).actions, odd.includes.get().slug) == (["change"], "viewer")


def test_the_pages_fit_a_phone(w, shops, page):
    assign(w.bob, "editor", on=w.pA, expires=timezone.now() + timedelta(3))
    grant(w.bob, ["view", "publish"], on=w.a1, expires=timezone.now() - timedelta(3))
    w.north.members.add(w.bob)
    urls = {"access": f"{page_of(w.a1)}?user={w.bob.pk}", "role": edit(Role.objects.get(slug="editor"))}
    urls |= {"grant": f"{OURS}grant/add/?model=app.doc", "grants": f"{OURS}grant/", "realm": edit(w.north)}
    urls |= {"event": edit(AuditEvent.objects.filter(kind="grant").latest("pk"))}
    folder = os.environ.get("SCREENSHOTS")
    for look, width in [("phone", 375), *([("light", 1280), ("dark", 1280)] if folder else [])]:
        page.set_viewport_size({"width": width, "height": 800})
        page.emulate_media(color_scheme="dark" if look == "dark" else "light")
        for name, url in urls.items():
            page.goto(url)
            if folder:
                page.screenshot(path=f"{folder}/{name}-{look}.png", full_page=True)
            assert page.locator("html").evaluate("html => html.scrollWidth") <= width, name
