"""The admin's actions on selected rows."""

import django
import pytest
from django.contrib import admin

from accesscontrol import grant
from tests.admin.support import DOCS
from tests.app.models import Doc
from tests.rest.support import stored

pytestmark = pytest.mark.usefixtures("site")


def rename(admin, request, queryset):
    admin.message_user(request, f"Renamed {queryset.update(name='x')}.")


def leak(admin, request, queryset):
    queryset.update(secret="x")


def count(admin, request, queryset):
    admin.message_user(request, f"Counted {queryset.count()}.")


@admin.action(permissions=["publish"])
def publish(admin, request, queryset):
    queryset.update(status="published")


class TestActions:
    @pytest.fixture(autouse=True)
    def actions(self, w, site):
        assert site(actions=[rename, leak, count, publish]).check(None) == []
        grant(w.alice, "view", on=w.b1)

    def run(self, client, action, *rows, **more):
        return client.post(DOCS, {"action": action, "_selected_action": [row.pk for row in rows], **more}, follow=True)

    def test_one_that_changes_a_view_only_row_or_a_protected_field_saves_nothing(self, w, staff):
        assert [self.run(staff, "rename", w.a1, w.b1).status_code, self.run(staff, "leak", w.a1).status_code] == [
            403,
            403,
        ]
        assert self.run(staff, "rename", w.a1, select_across=1).status_code == 403
        assert (stored(w.a1).name, stored(w.a1).secret, "Renamed" in staff.get(DOCS).text) == (
            "doc-a1",
            "secret-a1",
            False,
        )
        assert "Counted 2." in self.run(staff, "count", w.a1, w.b1).text
        assert "Renamed 2." in self.run(staff, "rename", w.a1, w.a2).text

    @pytest.mark.skipif(django.VERSION < (6, 1), reason="Django 6.1 put actions on the change form.")
    def test_one_on_the_change_form_is_guarded_too(self, w, staff, site):
        @admin.action(location=admin.ActionLocation.CHANGE_FORM)
        def on_form(*arguments):
            rename(*arguments)

        site(actions=[on_form])
        for row, status, name in [(w.b1, 403, "doc-b1"), (w.a1, 302, "x")]:
            body = {"CHANGE_FORM-action": "on_form", "_selected_action": row.pk}
            assert (staff.post(f"{DOCS}{row.pk}/change/", body).status_code, stored(row).name) == (status, name)

    def test_one_that_declares_an_action_needs_it_on_every_row(self, w, staff):
        assert 'value="publish"' not in staff.get(DOCS).text
        grant(w.alice, "publish", on=w.b1)
        assert self.run(staff, "publish", w.a1, w.b1).status_code == 403
        assert self.run(staff, "publish", w.b1).status_code == 200
        assert list(Doc.objects.filter(status="published")) == [w.b1]

    def test_deleting_needs_every_row(self, w, staff):
        grant(w.alice, "delete", on=w.a1)
        assert self.run(staff, "delete_selected", w.a1, w.b1).context["perms_lacking"] == {"doc"}
        assert self.run(staff, "delete_selected", w.a1, w.b1, post="yes").status_code == 403
        assert self.run(staff, "delete_selected", w.a1, post="yes").status_code == 200
        assert set(Doc.objects.all()) == {w.a2, w.b1}
