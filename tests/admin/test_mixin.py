"""`AccessAdminMixin` gives any model working pages, and reports misuse."""

import re

import pytest
from django.apps import apps
from django.contrib import admin
from django.test import RequestFactory

from accesscontrol import ConfigurationError, grant
from accesscontrol.admin import AccessAdminMixin
from accesscontrol.admin.forms.picker_choices import Choices
from tests.admin.support import guarded
from tests.app.models import Doc, DocProxy, Leaflet, Memo, Note, Voucher

pytestmark = pytest.mark.usefixtures("site")


def test_the_index_lists_the_models_that_could_be_used(w, staff):
    assert set(re.findall(r'href="/admin/app/(\w+)/"', staff.get("/admin/").text)) == {"doc", "project"}
    assert staff.get("/admin/app/tag/").status_code == 403


def test_mistakes_are_reported(admins, staff):
    with pytest.raises(ConfigurationError, match="must come before"):
        type("Late", (admin.ModelAdmin, AccessAdminMixin), {})
    assert [error.id for error in admins((Note, guarded())).check(None)] == ["accesscontrol.E009"]
    with pytest.raises(ConfigurationError, match="no policy"):
        staff.get("/admin/app/note/")


@pytest.mark.parametrize("model", [DocProxy, Memo, Leaflet, Voucher])
def test_proxies_children_and_other_keys_have_every_page(w, staff, admins, policy, model):
    given = {"slug": "a_b"} if model is Leaflet else {} if model is Voucher else {"name": "n", "project": w.pA}
    if not issubclass(model, Doc):
        policy(model)
    admins((model, guarded(search_fields=[])))
    row, base = model.objects.create(**given), f"/admin/app/{model._meta.model_name}/"
    grant(w.alice, ["view", "change", "delete", "share"], on=row)
    url = base + admin.utils.quote(str(row.pk))
    for page in ("change", "history", "delete", "access"):
        assert staff.get(f"{url}/{page}/").status_code == 200
        assert {staff.get(f"{base}{key}/{page}/").status_code for key in ("%00", "é", "9" * 40)} <= {302, 404}
    assert staff.post(f"{url}/access/", {"_share": 1, "user": w.bob.pk, "actions": "view"}).status_code == 302
    body = w.body if issubclass(model, Doc) else {model._meta.pk.name: row.pk}
    assert staff.post(f"{url}/change/", body).status_code == 302
    assert staff.post(f"{url}/delete/", {"post": "yes"}).status_code == 302
    assert (staff.get("/admin/").status_code, w.bob.access_grants.count()) == (200, 0)


@pytest.mark.parametrize(
    ("name", "key"),
    [
        ("UUID", "0" * 32),
        ("Date", "2026-01-01"),
        ("Decimal", "1.50"),
        ("Address", "::1"),
        ("Time", "2026-01-01T00:00Z"),
    ],
)
def test_a_row_with_any_key_can_be_picked_and_selected(w, staff, admins, policy, name, key):
    model = apps.get_model("app", f"{name}Keyed")
    policy(model)
    admins((model, guarded(search_fields=[])))
    model.objects.create(pk=key)
    row = model.objects.get()
    grant(w.alice, ["view", "delete"], on=row)
    request = RequestFactory().get("/")
    request.user = w.alice
    assert Choices(None, request, model, "grant").get([row.pk]) == [row]
    body = {"action": "delete_selected", "_selected_action": str(row.pk), "post": "yes"}
    assert (staff.post(f"/admin/app/{model._meta.model_name}/", body).status_code, model.objects.count()) == (302, 0)
