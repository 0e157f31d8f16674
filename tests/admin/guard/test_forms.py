"""Admins as applications write them."""

import re
from functools import partial

import pytest
from django import forms
from django.apps import apps
from django.contrib import admin
from django.contrib.auth.models import Permission
from django.contrib.contenttypes.admin import GenericStackedInline
from django.test import RequestFactory

from accesscontrol import grant, me, where
from accesscontrol.admin import AccessAdminMixin
from accesscontrol.admin.forms.autocomplete import Choices
from tests import factories
from tests.admin.guard.test_changelist import DOCS, PROJECTS, formset, guarded, inline, site  # noqa: F401
from tests.app.models import (
    Doc,
    DocProxy,
    Leaflet,
    Memo,
    Note,
    Process,
    Project,
    Remark,
    Specimen,
    Voucher,
)
from tests.rest.support import stored

# ruff: noqa: F811


def plain_form(self, request, *args, **kwargs):
    return admin.ModelAdmin.get_form(self, request, *args, **kwargs)


def test_changes_to_base_fields_are_kept(w, staff, site):
    def get_form(*args, **kwargs):
        form = plain_form(*args, **kwargs)
        form.base_fields["name"].disabled = True
        form.base_fields["secret"].required = True
        return form

    site(get_form=get_form)
    assert staff.post(w.edit, w.body | {"pages": 9}).status_code == 302
    assert (stored(w.a1).name, stored(w.a1).pages, stored(w.a1).secret) == ("doc-a1", 9, "secret-a1")


def by_new(form):
    return type("WithRequest", (form,), {"__new__": lambda cls, *args, **kwargs: form(*args, **kwargs)})


@pytest.mark.parametrize("factory", [by_new, partial])
def test_a_form_that_a_factory_makes_is_guarded(w, staff, site, factory):
    site(fields=["name", "project"], get_form=lambda *args, **kwargs: factory(plain_form(*args, **kwargs)))
    text = staff.get(w.edit).text
    assert ("project-A" in text, "project-B" in text) == (True, False)


class KnowsSecret(forms.ModelForm):
    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.fields["secret"].help_text = "Hush."

    def clean(self):
        self.cleaned_data["secret"]
        return self.cleaned_data


def test_a_form_may_count_on_a_hidden_field(w, staff, site):
    docs = inline(form=KnowsSecret, fields=["name", "secret"])
    site(form=KnowsSecret, project={"fields": ["name"], "inlines": [docs]})
    grant(w.alice, "change", on=w.pA)
    project = f"{PROJECTS}{w.pA.pk}/change/"
    for url in (w.edit, f"{DOCS}add/", project):
        assert "secret" not in staff.get(url).text
    assert [staff.post(url, w.body).status_code for url in (w.edit, f"{DOCS}add/")] == [302, 302]
    rows = formset("docs", [{"id": w.a1.pk, "name": "x", "secret": "ignored"}], 1)
    assert staff.post(project, {"name": "p", **rows}).status_code == 302
    assert (stored(w.a1).name, stored(w.a1).secret) == ("x", "secret-a1")


def test_a_form_that_comes_back_shows_what_the_stored_row_allows(w, staff, site, policy):
    policy(Doc, field_rules={"secret": {"view": where(owner=me)}})
    site(fields=["name", "owner", "shouted"], readonly_fields=["shouted"], shouted=lambda self, row: row.secret)
    response = staff.post(w.edit, {"name": "", "owner": w.alice.pk})
    assert (response.status_code, "secret-a1" in response.text) == (200, False)


def test_an_inline_is_guarded_under_a_plain_admin(w, staff, admins):
    docs = type("Docs", (AccessAdminMixin, admin.StackedInline), {"model": Doc, "fields": ["name"]})
    admins((Project, type("Plain", (admin.ModelAdmin,), {"fields": ["name"], "inlines": [docs]})))
    w.alice.user_permissions.add(Permission.objects.get(codename="change_project"))
    grant(w.alice, "view", on=w.b1)
    grant(w.alice, "delete", on=w.a1)

    def save(project, row, initial):
        return staff.post(f"{PROJECTS}{project.pk}/change/", {"name": "x", **formset("docs", [row], initial)})

    assert save(w.pB, {"id": w.b1.pk, "name": "doc-b1", "DELETE": "on"}, 1).status_code == 403
    assert save(w.pB, {"name": "new"}, 0).status_code == 403
    assert (list(w.pB.docs.all()), stored(w.pB).name) == ([w.b1], "project-B")
    assert save(w.pA, {"name": "new"}, 0).status_code == 302


def test_a_formset_takes_a_hidden_key_for_a_missing_one(w, staff, site):
    project = {"fields": ["name"], "inlines": [inline(fields=["name"])]}
    site(list_display=["id", "name", "project"], list_editable=["name", "project"], project=project)
    grant(w.alice, "change", on=w.pA)
    for key in (w.b1.pk, 10**9):
        row = {"id": key, "name": "x", "project": w.pA.pk}
        assert staff.post(DOCS, formset("form", [row], 1) | {"_save": 1}).status_code in (200, 400)
        assert staff.post(f"{PROJECTS}{w.pA.pk}/change/", {"name": "x", **formset("docs", [row], 1)}).status_code == 200
    assert not Doc.objects.filter(name="x")


def test_save_as_needs_add_and_copies_nothing_hidden(w, staff, site):
    site(save_as=True, filter_horizontal=["tags"])
    w.a1.tags.add(factories.TagFactory(name="hidden-tag"))
    grant(w.alice, "view", on=w.pB)
    assert "hidden-tag" not in staff.get(w.edit).text
    body = w.body | {"_saveasnew": 1}
    assert staff.post(w.edit, body | {"project": w.pB.pk}).status_code == 403
    assert staff.post(w.edit, body | {"name": ""}).status_code == 200
    assert staff.post(w.edit, body).status_code == 302
    assert list(Doc.objects.filter(name="new").values_list("secret", "tags")) == [("", None)]


def test_a_popup_gives_no_hidden_key(w, staff, admins, policy):
    policy(Process, protected_fields=["code"])
    policy(Specimen)
    admins((Process, guarded(search_fields=["id"])), (Specimen, guarded(autocomplete_fields=["process"])))
    shown, hidden = (Process.objects.create(code=code) for code in (71717, 82828))
    grant(w.alice, "view", on=Process)
    grant(w.alice, "view", on=shown, fields="code")
    for url in (
        "/admin/app/process/?_popup=1&_to_field=code",
        "/admin/autocomplete/?app_label=app&model_name=specimen&field_name=process",
    ):
        assert re.findall("71717|82828", staff.get(url).text) == ["71717"], url
    pages = [staff.get(f"/admin/app/process/{row.code}/change/?_to_field=code") for row in (shown, hidden)]
    assert [page.status_code for page in pages] == [200, 302]


def test_a_generic_inline_and_a_date_hierarchy_are_guarded(w, staff, admins, policy):
    policy(Specimen)
    policy(Remark)
    remarks = type("Remarks", (GenericStackedInline,), {"model": Remark})
    admins((Specimen, guarded(fields=["text"], inlines=[remarks], date_hierarchy="day", search_fields=[])))
    mine, _other = (Specimen.objects.create(day=f"{year}-01-01") for year in (1991, 1977))
    seen, _hidden = (mine.remarks.create(text=text) for text in ("seen-remark", "hidden-remark"))
    grant(w.alice, ["view", "change"], on=mine)
    grant(w.alice, ["view", "change"], on=seen)
    url = f"/admin/app/specimen/{mine.pk}/change/"
    assert re.findall("1991|1977", staff.get("/admin/app/specimen/").text)[-1:] == ["1991"]
    assert re.findall(r"(seen|hidden)-remark", staff.get(url).text) == ["seen"]
    rows = formset("app-remark-content_type-object_id", [{"id": seen.pk, "text": "x"}], 1)
    assert staff.post(url, {"text": "x", **rows}).status_code == 302
    assert sorted(mine.remarks.values_list("text", flat=True)) == ["hidden-remark", "x"]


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


def test_the_delete_confirmation_counts_nothing_below_a_hidden_row(w, staff):
    Note.objects.create(name="note", doc=w.b1)
    grant(w.alice, ["view", "delete"], on=w.pB)
    grant(w.alice, "delete", on=w.b1)
    assert dict(staff.get(f"{PROJECTS}{w.pB.pk}/delete/").context["model_count"]) == {"projects": 1}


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
