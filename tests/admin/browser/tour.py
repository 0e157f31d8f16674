"""Visits each of our pages and inspects it. With SCREENSHOTS set to a directory, pictures are saved there."""

import os
import re
from datetime import timedelta
from functools import cache
from importlib.resources import files

from django.utils import timezone

from accesscontrol import assign, grant, restrict
from accesscontrol.models import Actor, Assignment, AuditEvent, ClaimMapping, Membership, Role
from tests.admin.browser import support
from tests.admin.browser.support import choose, follow, open_picker, press, set_line, sign_in
from tests.admin.support import OURS, edit, page_of
from tests.app.models import Paper

JARGON = re.compile(r"\b(holders?|rows?|masks?|app\.\w+|accesscontrol\.\w+)\b", re.I)

_RUN_AXE = """async ([context, rules]) => {
    document.getAnimations().forEach(each => each.effect.getTiming().iterations === Infinity || each.finish());
    const {violations} = await axe.run(context, {resultTypes: ["violations"], ...(rules && {runOnly: rules})});
    return violations.flatMap(rule => rule.nodes
        .filter(node => ["serious", "critical"].includes(node.impact))
        .map(node => `${rule.id}: ${node.target} ${node.any[0]?.message ?? node.html}`));
}"""


@cache
def _axe():
    return (files("axe_playwright_python") / "axe.min.js").read_text()


def inspect(page, name, scope):
    """Report jargon, what axe finds serious or critical within `scope`, and scrolling sideways on a phone."""
    support.problems += [f"{name} says {word!r}" for word in JARGON.findall(support.text(page, "#content"))]
    if not page.evaluate("'axe' in window"):
        page.evaluate(_axe())
    backgrounds = set()
    # Only colours differ in the dark.
    for look, rules in [("light", None), ("dark", ["color-contrast", "link-in-text-block"])]:
        backgrounds.add(_switch(page, look))
        support.problems += [f"{name}, {look}: {each}" for each in page.evaluate(_RUN_AXE, [scope, rules])]
        _photograph(page, f"{name}-{look}")
    assert len(backgrounds) == 2, "The page has no dark look."
    _switch(page, "light")
    if page.locator(".select2-dropdown").count():
        page.keyboard.press("Escape")
    size = page.viewport_size
    page.set_viewport_size({"width": 375, "height": 800})
    support.require_no_sideways_scroll(page, name)
    _photograph(page, f"{name}-phone")
    page.set_viewport_size(size)


def _switch(page, look):
    """Make the page light or dark, and return its background. Unfold asks the browser only as the page loads."""
    page.emulate_media(color_scheme=look)
    return page.evaluate(
        """isDark => {
            document.documentElement.classList.toggle("dark", isDark);
            return getComputedStyle(document.body).backgroundColor;
        }""",
        look == "dark",
    )


def _photograph(page, name):
    if folder := os.environ.get("SCREENSHOTS"):
        page.screenshot(path=f"{folder}/{name}.png", full_page=True, animations="disabled")


def furnish(m, billing):
    """Give each list something to show."""
    assign(m.will, "reader", on=m.menu, expires=timezone.now() + timedelta(3), note="Covers for Lea")
    grant(m.will, ["view", "change"], on=m.recipe, expires=timezone.now() - timedelta(3))
    restrict(billing, ["view"], on=Paper, where={"status": "pub"})
    Actor.objects.create(realm=m.bakery, slug="till")
    ClaimMapping.objects.create(realm=m.bakery, claim="groups", value="accounts", role=billing)


def people(page, m, billing):
    page.goto(f"{OURS}people/")
    yield "people"
    follow(page, "will")
    yield "person"
    follow(page, "Remove all access")
    yield "remove-access"
    page.goto(f"{OURS}people/add/")
    page.fill("#id_user", "nobody@example.com")
    press(page, "Add member")
    yield "add-member"
    page.goto(f"{page_of(m.recipe)}?user={m.rita.pk}&roles=show#check")
    page.locator("#roles summary", has_text="Reader").click()
    yield "access"
    sign_in(page, m.lea)
    assert page.goto(f"{OURS}realm/add/").status == 403
    yield "refused"


def forms(page, m, billing):
    page.goto(f"{OURS}role/add/")
    yield "role-add"
    page.goto(edit(billing))
    page.get_by_label("Paper: change", exact=True).check()
    choose(page, "#id_includes", str(Role.objects.get(slug="reader")))
    press(page, "Preview")
    yield "role"
    page.goto(edit(billing, "delete"))
    yield "role-delete"
    page.goto(f"{OURS}grant/add/?model=app.paper")
    set_line(page, 0, "Status", "is one of", "Draft", "Published")
    set_line(page, 1, "Name", "contains")
    set_line(page, 2, "Reviewer", "is")
    open_picker(page, "#id_where_2_row")
    yield "grant-add"
    page.goto(f"{OURS}assignment/add/?model=app.desk")
    page.locator("#id_expires_0").fill("2001-01-01")
    press(page, "Save")
    open_picker(page, "#id_user")
    yield "assignment-add"
    page.goto(f"{OURS}restriction/add/?role={billing.pk}&model=app.paper")
    page.check("[name=actions][value=view]")
    set_line(page, 0, "Rank", "is", "High")
    press(page, "Preview")
    yield "restriction-add"
    page.goto(edit(Assignment.objects.get(user=m.will, role__slug="reader")))
    yield "assignment"
    page.goto(edit(m.bakery))
    page.get_by_text("Add another Claim mapping").click()
    yield "realm"
    page.goto(edit(Membership.objects.get(user=m.will)))
    yield "membership"


def lists(page, m, billing):
    for model in ("role", "grant", "assignment", "restriction", "realm", "membership", "actor", "auditevent"):
        page.goto(f"{OURS}{model}/")
        yield f"{model}-list"
    page.goto(edit(AuditEvent.objects.filter(kind="grant").latest("pk")))
    yield "event"
