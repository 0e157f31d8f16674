"""Forms and formsets offer only what is visible, and keep what is hidden."""

import re

import pytest
from django import forms
from django.conf import settings
from django.contrib.auth.mixins import LoginRequiredMixin
from django.contrib.auth.models import User
from django.contrib.messages import get_messages
from django.contrib.messages.views import SuccessMessageMixin
from django.http import HttpResponse
from django.urls import path
from django.views import generic

from accesscontrol import AccessMixin, declare_view, grant, me, where
from tests.app.models import Doc
from tests.rest.support import stored
from tests.views.support import adding, printing, view


def test_a_form_offers_only_what_is_visible(w, client):
    for url in ("/new/", w.edit):
        text = client.get(url).text
        assert "project-A" in text
        assert not [word for word in ("project-B", "unseen", "secret") if word in text]


def test_hidden_values_survive_an_edit(w, client, policy):
    policy(User, rules={"view": where(pk=me)})
    Doc.objects.update(reviewer=w.bob)
    text = client.get(w.edit).text
    assert ("bob" in text, "(hidden)" in text) == (False, True)
    assert client.post(w.edit, w.body).status_code == 302
    row = stored(w.a1)
    assert (row.name, row.reviewer, row.secret, list(row.tags.all())) == ("new", w.bob, "secret-a1", [w.unseen])
    assert client.post(w.edit, w.body | {"reviewer": w.alice.pk}).status_code == 302
    assert stored(w.a1).reviewer == w.alice


def test_a_hidden_parent_need_not_be_chosen_again(w, client):
    grant(w.alice, ["view", "change"], on=w.b1)
    for sent in ("", w.pB.pk):
        assert client.post(f"/docs/{w.b1.pk}/edit/", {"name": "new", "project": sent}).status_code == 302
        assert stored(w.b1).project == w.pB


def test_a_protected_field_follows_its_grants(w, client):
    def post(**more):
        return client.post(w.edit, w.body | more).status_code

    assert post(secret="secret-a1") == 403
    Doc.objects.update(secret=" padded ")
    grant(w.alice, "view", on=w.a1, fields="secret")
    assert client.get(w.edit).context["form"].fields["secret"].disabled
    assert (post(), post(secret="other"), stored(w.a1).secret) == (302, 403, " padded ")
    grant(w.alice, "change", on=w.a1, fields="secret")
    assert (post(secret="other"), stored(w.a1).secret) == (302, "other")


def test_code_that_reads_a_locked_field_still_runs(w, client, serve):
    class Form(forms.ModelForm):
        class Meta:
            model, fields = Doc, ["name", "secret"]

        def clean(self):
            seen.append(self.cleaned_data["secret"])

    class Edit(LoginRequiredMixin, AccessMixin, SuccessMessageMixin, generic.UpdateView):
        model, form_class, success_url, success_message = Doc, Form, "/", "%(name)s:%(secret)s"

    seen = []
    serve(path("<pk>/", Edit.as_view()))
    client.post(f"/{w.a1.pk}/", w.body)
    grant(w.alice, "view", on=w.a1, fields="secret")
    messages = get_messages(client.post(f"/{w.a1.pk}/", w.body).wsgi_request)
    assert [str(message) for message in messages] == ["new:", "new:secret-a1"]
    assert seen == [None if settings.ENFORCED else "secret-a1", "secret-a1"]


def test_code_that_copies_every_cleaned_value_keeps_a_hidden_one(w, client, serve):
    def form_valid(self, form):
        Doc.objects.filter(pk=self.object.pk).update(**form.cleaned_data)
        return HttpResponse()

    serve(path("<pk>/", view(generic.UpdateView, fields=["name", "secret"], form_valid=form_valid)))
    client.post(f"/{w.a1.pk}/", w.body)
    assert (stored(w.a1).name, stored(w.a1).secret) == ("new", "secret-a1")


def test_a_formset_is_guarded_as_its_forms_are(w, client, serve, declarations):
    def form_valid(self, form):
        form.save()
        return generic.FormView.form_valid(self, form)

    def post(row):
        sent = {"TOTAL_FORMS": 1, "INITIAL_FORMS": 1, "0-id": row.pk, "0-name": "new", "0-project": row.project_id}
        return client.post("/", {f"form-{key}": value for key, value in sent.items()}).status_code

    formset = forms.modelformset_factory(Doc, fields=["name", "project", "secret"])
    serve(path("", view(generic.FormView, form_class=formset, form_valid=form_valid, access_view=declare_view("all"))))
    grant(w.alice, "all")
    text = client.get("/").text
    assert [word in text for word in ("doc-a1", "doc-b1", "project-B", "secret")] == [True, False, False, False]
    assert (post(w.a1), stored(w.a1).name, stored(w.a1).secret) == (302, "new", "secret-a1")
    grant(w.alice, "view", on=w.b1)
    assert (post(w.b1), stored(w.b1).name) == (403, "doc-b1")


def build_forms(formset):
    for form in formset:
        form["name"].label = "Title"


@pytest.mark.parametrize(
    "touch", [build_forms, lambda formset: formset.get_queryset(), lambda formset: formset.management_form]
)
def test_a_formset_that_the_view_has_used_already_holds_no_hidden_row(w, client, serve, declarations, touch):
    def get_form(self):
        formset = kind(queryset=Doc.objects.order_by("-pk"), **self.get_form_kwargs())
        touch(formset)
        return formset

    def post(key):
        sent = {"TOTAL_FORMS": 1, "INITIAL_FORMS": 1, "0-id": key, "0-name": "new"}
        return client.post("/", {f"form-{name}": value for name, value in sent.items()})

    kind = forms.modelformset_factory(Doc, fields=["name", "secret"], extra=0)
    text = "{{ form }}{% for each in form %}{{ each.instance.name }}{% endfor %}"
    serve(path("", printing(text, generic.FormView, get_form=get_form, access_view=declare_view("all"))))
    grant(w.alice, "all")
    page = client.get("/").text
    assert re.findall(r'name="form-(\w+)(?:-name)?" value="(.*?)"', page) == [
        *[("TOTAL_FORMS", "2"), ("INITIAL_FORMS", "2"), ("MIN_NUM_FORMS", "0"), ("MAX_NUM_FORMS", "1000")],
        *[("0", "doc-a2"), ("1", "doc-a1")],
    ]
    assert ("secret" in page, "Title" in page) == (False, touch is build_forms)
    assert post(w.b1.pk).text == post(999999).text.replace("999999", str(w.b1.pk))
    assert post(w.a1.pk).status_code == 302


def test_a_locked_to_many_field_is_kept_and_can_be_read_in_clean(w, client, serve, policy):
    class Form(forms.ModelForm):
        class Meta:
            model, fields = Doc, ["name", "project", "tags"]

        def clean(self):
            counts.append(self.cleaned_data["tags"].count())

    counts, own = [], {"form_class": Form, "fields": None}
    policy(Doc, protected_fields=["tags"])
    serve(path("", view(generic.CreateView, **own)), path("<pk>/", view(generic.UpdateView, **own)))
    assert [client.post(url, w.body).status_code for url in ("/", f"/{w.a1.pk}/")] == [302, 302]
    assert (counts, w.a1.tags.count()) == ([0, 0 if settings.ENFORCED else 2], 2)


def test_a_blank_form_that_the_view_adds_offers_only_what_is_visible(client, serve):
    blank = forms.modelform_factory(Doc, fields=["project"])
    serve(path("", printing("{{ new }}", get_context_data=adding(generic.ListView, new=blank))))
    assert [name in client.get("/").text for name in ("project-A", "project-B")] == [True, False]
