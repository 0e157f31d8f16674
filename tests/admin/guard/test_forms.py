"""The add and change forms, including those that an admin builds itself."""

from functools import partial

import pytest
from django import forms
from django.contrib import admin
from django.contrib.auth.models import User

from accesscontrol import assign, grant, me, where
from tests import factories
from tests.admin.support import DOCS, PROJECTS, errors, formset, guarded, inline
from tests.app.models import Doc
from tests.rest.support import stored


def plain_form(self, request, *args, **kwargs):
    return admin.ModelAdmin.get_form(self, request, *args, **kwargs)


@pytest.mark.parametrize("options", [{}, {"autocomplete_fields": ["project"]}, {"raw_id_fields": ["project"]}])
def test_no_widget_names_a_hidden_row(w, staff, site, options):
    site(**options)
    assert "project-A" in staff.get(f"{DOCS}add/?project={w.pA.pk}").text
    assert "project-B" not in staff.get(f"{DOCS}add/?project={w.pB.pk}").text
    refused = staff.post(f"{DOCS}add/", w.body | {"project": w.pB.pk})
    assert (list(refused.context["adminform"].form.errors), "project-B" in refused.text) == (["project"], False)
    grant(w.alice, ["view", "change"], on=w.b1)
    assert "project-B" not in staff.get(f"{DOCS}{w.b1.pk}/change/").text
    found = staff.get("/admin/autocomplete/?app_label=app&model_name=doc&field_name=project&term=project").json()
    assert [row["text"] for row in found["results"]] == ["project-A"]


def test_hidden_values_survive_an_edit(w, staff, policy, site):
    site(prepopulated_fields={"secret": ["name"]})
    policy(User, rules={"view": where(pk=me)})
    Doc.objects.update(reviewer=w.bob)
    w.a1.tags.add(tag := factories.TagFactory())
    assert not [word for word in ("bob", "secret") if word in staff.get(w.edit).text]
    assert staff.post(w.edit, w.body | {"secret": "ignored"}).status_code == 302
    row = stored(w.a1)
    assert (row.name, row.reviewer, row.secret, list(row.tags.all())) == ("new", w.bob, "secret-a1", [tag])


def test_writes_are_judged_on_the_new_row(w, staff, site, policy):
    policy(Doc, creator_role="viewer")
    grant(w.alice, "view", on=w.pB)
    assert [staff.post(url, w.body | {"project": w.pB.pk}).status_code for url in (w.edit, f"{DOCS}add/")] == [403, 403]
    assert staff.post(f"{DOCS}add/", w.body).status_code == 302
    assert (stored(w.a1).project, Doc.objects.count(), w.alice.access_assignments.count()) == (w.pA, 4, 2)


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


def test_a_raw_id_that_is_no_key_is_a_form_error(w, staff, admins):
    admins((Doc, guarded(fields=["project"], raw_id_fields=["project"])))
    assign(w.alice, "editor", on=w.pA)
    for text in ("x", "9" * 30):
        assert errors(staff.post(f"{DOCS}{w.a1.pk}/change/", {"project": text}))
