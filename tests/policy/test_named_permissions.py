"""Declared views and menu items."""

import pytest
from django.template import Context, Template

import accesscontrol as ac
from accesscontrol import access, constraint, grant
from tests.app.models import Project

pytestmark = pytest.mark.usefixtures("declarations")


class TestViewsAndMenus:
    @pytest.fixture(autouse=True)
    def declared(self, declarations):
        ac.declare_view("pages.report", "Report")
        ac.declare_menu("menu.work", "Work")
        ac.declare_menu("menu.report", "Report", "/report/", parent="menu.work", view="pages.report")
        ac.declare_menu("menu.projects", "Projects", "/projects/", parent="menu.work", model=Project)
        ac.declare_menu("menu.help", "Help", "/help/")

    def shown(self, user):
        text = (
            "{% load accesscontrol %}{% permitted_menu as menu %}{% for item in menu %}"
            "{{ item.label }}({% for child in item.children %}{{ child.url }}{% endfor %}){% endfor %}"
        )
        with ac.acting_as(user):
            return Template(text).render(Context())

    def test_a_parent_shows_when_a_child_does(self, w):
        assert (self.shown(w.alice), access(w.alice).permitted_views()) == ("", [])
        grant(w.alice, "pages.report")
        assert (self.shown(w.alice), access(w.alice).permitted_views()) == ("Work(/report/)", ["pages.report"])
        assert w.alice.has_perm("pages.report") and w.alice.has_perm("menu.work")
        grant(w.bob, "view", on=w.pA)
        grant(w.bob, "menu.help")
        assert self.shown(w.bob) == "Work(/projects/)Help()"

    @pytest.mark.parametrize(
        ("kind", "expected"), [(ac.ViewContext, "Help()"), (ac.MenuContext, ""), (ac.NamedContext, "")]
    )
    def test_constraints_reach_them(self, w, kind, expected):
        grant(w.alice, ["pages.report", "menu.help", "reports.generate"])
        constraint(kind)(lambda context: context.deny())
        assert self.shown(w.alice) == expected
        assert w.alice.has_perm("reports.generate") == (kind is not ac.NamedContext)
        assert access(w.alice).apply(ac.ViewContext("pages.report")).permitted == (kind is ac.MenuContext)
        views = Template("{% load accesscontrol %}{% permitted_views as names %}{{ names|length }}")
        assert views.render(Context({"user": w.alice})) == str(int(kind is ac.MenuContext))
