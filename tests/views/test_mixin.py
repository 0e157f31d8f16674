"""`AccessMixin`: what a view needs, how a refusal is answered, and which views cannot be guarded."""

import pytest
from django import forms
from django.test import Client
from django.urls import path
from django.views import generic

from accesscontrol import AccessMixin, ConfigurationError, declare_view, grant
from tests.app.models import Doc, Note, Project
from tests.views.support import rows, view


def test_an_overridden_get_object_is_checked_and_hiding_can_be_turned_off(w, client, serve):
    serve(
        path("own/<pk>/", view(generic.DetailView, get_object=lambda self: Doc.objects.get(pk=self.kwargs["pk"]))),
        path("frank/<pk>/", view(generic.DetailView, conceal_denied=False)),
        path("by/<slug>/", view(generic.DetailView, slug_field="secret")),
    )
    urls = [f"/own/{w.a1.pk}/", f"/own/{w.b1.pk}/", f"/frank/{w.b1.pk}/", "/frank/0/", "/by/secret-a1/"]
    assert [client.get(url).status_code for url in urls] == [200, 404, 403, 404, 404]


def test_anonymous_visitors_are_sent_to_log_in_unless_it_is_public(shops):
    visitor = Client()
    for url in ("/docs/", "/new/", f"/docs/{shops.a1.pk}/", shops.edit):
        assert visitor.get(url).url == f"/accounts/login/?next={url}"
    assert [row.split("|")[0] for row in rows(visitor.get("/products/"))] == ["advert"]


def test_a_visible_row_with_a_denied_action_is_403(w, client):
    url = f"/docs/{w.a1.pk}/delete/"
    assert [client.get(url).status_code, client.post(url).status_code, client.delete(url).status_code] == [403] * 3
    grant(w.alice, "delete", on=w.a1)
    assert client.post(url).status_code == 302
    assert Doc.objects.count() == 2


def test_a_view_may_need_another_action(w, client, serve):
    serve(path("<pk>/", view(generic.UpdateView, access_action="publish", fields=["status"])))
    client.force_login(w.bob)
    grant(w.bob, "view", on=w.a1)
    assert client.post(f"/{w.a1.pk}/", {"status": "published"}).status_code == 403
    grant(w.bob, "publish", on=w.a1)
    assert client.post(f"/{w.a1.pk}/", {"status": "published"}).status_code == 302


def test_a_view_without_a_model_needs_its_named_permission(w, client, serve, declarations):
    class Pick(forms.Form):
        project = forms.ModelChoiceField(Project.objects.all())

    serve(path("", view(generic.FormView, form_class=Pick, access_view=declare_view("pages.pick"))))
    assert client.get("/").status_code == 403
    grant(w.alice, "pages.pick")
    assert [name in client.get("/").text for name in ("project-A", "project-B")] == [True, False]


async def later(self, request):
    pass


@pytest.mark.parametrize(
    ("made", "cause"),
    [
        (lambda: type("Late", (generic.ListView, AccessMixin), {}), "must come before"),
        (lambda: view(generic.TemplateView), "access_view"),
        (lambda: view(generic.ListView, queryset=Note.objects.all()), "no policy"),
        (lambda: view(generic.ListView, queryset=None, get_queryset=lambda self: []), "cannot tell the model"),
        (lambda: view(generic.ListView, get=later), "async"),
    ],
)
def test_a_view_that_cannot_be_guarded_is_a_mistake(w, rf, made, cause):
    request = rf.get("/")
    request.user = w.alice
    with pytest.raises(ConfigurationError, match=cause):
        made()(request)
