"""Drives the admin in headless Chromium. All of it works in Django's own admin and under django-unfold."""

import os
import re
import shutil
from importlib.util import find_spec

import pytest
from django.db import connection, connections
from django.test import Client

from tests.managed import OTHER

# mypy stands for the dev extra, without which CI runs the suite once.
REQUIRED = os.environ.get("CI") == "true" and find_spec("mypy")
AVAILABLE = find_spec("playwright") and find_spec("axe_playwright_python") and shutil.which("chromium")
MARKS = [
    pytest.mark.slow,
    pytest.mark.skipif(not (AVAILABLE or REQUIRED), reason="needs the dev extra, and chromium on PATH"),
    pytest.mark.skipif(connection.vendor == "mysql", reason="slow, and the same on every database"),
]

QUIET = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
QUIET += ["--disable-component-update", "--disable-sync"]

#: What went wrong in the browser or in a response. A test fails if it leaves anything here.
problems = []


def strict_policy(get_response):
    """The browser then refuses, and reports, any inline script."""

    def middleware(request):
        response = get_response(request)
        response["Content-Security-Policy"] = "script-src 'self'"
        return response

    return middleware


def watch_responses(get_response):
    """Reports any page or picker that names something of the other tenant, even where the browser does not show it."""

    def middleware(request):
        response = get_response(request)
        if not response.streaming and OTHER in response.text:
            problems.append(f"{request.get_full_path()} has {re.findall(f'.{{0,30}}{OTHER}.{{0,30}}', response.text)}")
        return response

    return middleware


@pytest.fixture(scope="module")
def browser(live_server, django_db_setup):
    """It ends with the module, since no async test can run while Playwright has its event loop in this thread."""
    from playwright.sync_api import sync_playwright

    assert shutil.which("chromium"), "Install chromium."
    with pytest.MonkeyPatch.context() as patch, sync_playwright() as playwright:
        # Django takes that loop for async code.
        patch.setenv("DJANGO_ALLOW_ASYNC_UNSAFE", "true")
        chromium = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)
        yield chromium.new_context(base_url=live_server.url, timezone_id="Europe/Budapest", reduced_motion="reduce")
        chromium.close()
        # Inside that loop Django opened a second connection, which would keep the test database from being dropped.
        connections.close_all()


@pytest.fixture
def page(browser, live_server, settings, extra_middleware):
    """An empty tab, in which nobody is signed in."""
    settings.MIDDLEWARE = [f"{__name__}.watch_responses", *settings.MIDDLEWARE, *extra_middleware]
    live_server.thread.httpd.application.application.load_middleware()
    problems.clear()
    browser.clear_cookies()
    page = browser.new_page()
    page.site_url = live_server.url
    page.set_default_timeout(15_000)
    page.on("pageerror", lambda error: problems.append(f"{page.url}: {error}"))
    page.on("console", lambda line: "Content Security" in line.text and problems.append(line.text))
    page.on("dialog", lambda dialog: (problems.append(dialog.message), dialog.dismiss()))
    yield page
    page.close()
    assert not problems, "\n".join(problems)


def sign_in(page, user):
    (client := Client()).force_login(user)
    page.context.add_cookies([{"name": "sessionid", "value": client.cookies["sessionid"].value, "url": page.site_url}])


def submit(page, button):
    with page.expect_navigation():
        button.click()


def press(page, name):
    submit(page, page.get_by_role("button", name=name, exact=True).last)


def follow(page, *names):
    """Click the links in the page's content that have these names, one page after the other."""
    for name in names:
        submit(page, page.locator("#content").get_by_role("link", name=name, exact=True).first)


def start(page, *names):
    """Follow links from the admin's index."""
    page.goto("/admin/")
    follow(page, *names)


def add_button(page):
    return page.locator(".object-tools a.addlink, #header-inner a.addlink")


def open_access(page, model, name):
    start(page, model, name)
    submit(page, page.locator(".object-tools, #header-inner").get_by_role("link", name=re.compile(r"Access$", re.I)))


def open_filters(page):
    """Unfold keeps them in a drawer."""
    if page.is_hidden("#changelist-filter"):
        page.locator("#content a", has_text="Filters").first.click()


def open_picker(page, select):
    """Open a picker, and return all that it offers before anything is typed."""
    with page.expect_response(lambda response: "access-choices" in response.url):
        page.locator(f"{select} + .select2").click()
    page.locator(".select2-results__option:not(.loading-results)").first.wait_for()
    return page.locator(".select2-results__option[aria-selected]").all_inner_texts()


def choose(page, select, name, typing=False):
    """Pick an option by its name, and return all that was offered."""
    offered = open_picker(page, select)
    if typing:
        with page.expect_response(lambda response: "term=" in response.url):
            page.locator(".select2-container--open .select2-search__field").last.fill(name)
    page.locator(".select2-results__option[aria-selected]").get_by_text(name, exact=True).click()
    return offered


def set_line(page, number, field, comparison, *choices):
    """Fill in a line of the condition builder."""
    line = page.locator(".access-line").nth(number)
    line.locator("[data-access-field]").select_option(label=field)
    line.locator("[data-access-comparison]").select_option(label=comparison)
    if choices:
        line.locator("[data-access-value=choice]").select_option(label=list(choices))


def text(page, selector="body"):
    return " ".join(page.inner_text(selector).split())


def require_no_sideways_scroll(page, name):
    if page.locator("html").evaluate("html => html.scrollWidth") > page.viewport_size["width"]:
        problems.append(f"{name} scrolls sideways")
