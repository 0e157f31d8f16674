"""A generic view's handlers run only for an allowed row, and their writes are checked."""

import pytest
from django.urls import path
from django.views import generic

from accesscontrol import ConfigurationError, grant
from tests.app.models import Doc
from tests.rest.support import stored
from tests.views.support import view


@pytest.mark.parametrize("page", ["", "edit/", "delete/"])
def test_a_hidden_row_is_a_missing_one(w, client, page):
    for send in (client.get, client.post) if page else (client.get,):
        hidden, missing = send(f"/docs/{w.b1.pk}/{page}"), send(f"/docs/{10**30}/{page}")
        assert (hidden.status_code, hidden.content) == (404, missing.content)


def test_create_is_checked_on_the_new_row(w, client, policy):
    policy(Doc, creator_role="viewer")
    hidden = client.post("/new/", w.body | {"project": w.pB.pk})
    assert list(hidden.context["form"].errors) == ["project"]
    grant(w.alice, "view", on=w.pB)
    assert client.post("/new/", w.body | {"project": w.pB.pk}).status_code == 403
    assert client.post("/new/", w.body | {"secret": "x"}).status_code == 403
    assert client.post("/new/", w.body).status_code == 302
    assert w.alice.access_assignments.filter(key_int=Doc.objects.get(name="new").pk, role__slug="viewer").exists()
    client.force_login(w.bob)
    assert client.get("/new/").status_code == 403


def test_a_value_that_the_view_sets_is_checked(w, client, serve):
    def form_valid(self, form):
        form.instance.project = w.pB
        return generic.UpdateView.form_valid(self, form)

    serve(path("<pk>/", view(generic.UpdateView, form_valid=form_valid)))
    assert client.post(f"/{w.a1.pk}/", w.body).status_code == 403
    assert stored(w.a1).name == "doc-a1"


def test_an_object_that_the_view_fetches_itself_is_checked(w, client, serve):
    def get(self, request, pk):
        self.object = Doc.objects.get(pk=pk)
        return self.render_to_response(self.get_context_data())

    serve(path("<pk>/", view(generic.DetailView, get=get)))
    assert [client.get(f"/{row.pk}/").status_code for row in (w.a1, w.b1)] == [200, 404]


@pytest.mark.parametrize("queryset", [None, Doc.objects.all()])
def test_get_queryset_may_use_what_dispatch_sets(w, client, serve, queryset):
    def dispatch(self, request, **kwargs):
        self.project = w.pA
        return generic.View.dispatch(self, request, **kwargs)

    own = {"dispatch": dispatch, "queryset": queryset, "get_queryset": lambda self: self.project.docs.all()}
    serve(path("<pk>/", view(generic.UpdateView, **own)))
    assert client.post(f"/{w.a1.pk}/", w.body).status_code == 302
    grant(w.alice, "view", on=w.pB)
    assert client.post(f"/{w.a1.pk}/", w.body | {"project": w.pB.pk}).status_code == 403
    assert client.post("/abc/", w.body).status_code == 404


def test_a_handler_of_the_views_own_runs_only_for_an_allowed_row(w, client, serve):
    serve(path("<pk>/", view(generic.DeleteView, post=lambda *args, **kwargs: pytest.fail())))
    assert [client.post(f"/{row.pk}/").status_code for row in (w.a1, w.b1)] == [403, 404]


def test_an_update_view_that_finds_no_row_needs_add(w, client, serve):
    serve(path("", view(generic.UpdateView, get_object=lambda self: None)))
    grant(w.alice, "view", on=w.pB)
    assert [client.post("/", w.body | {"project": row.pk}).status_code for row in (w.pB, w.pA)] == [403, 302]


def test_a_write_is_not_run_unguarded_when_get_queryset_fails(w, client, serve):
    own = {"queryset": None, "get_queryset": lambda self: self.nothing, "post": lambda *args: pytest.fail()}
    serve(path("", view(generic.CreateView, **own)))
    with pytest.raises(AttributeError, match="nothing"):
        client.post("/")


def test_a_mistake_in_get_object_is_not_taken_for_a_missing_row(w, client, serve):
    serve(path("", view(generic.DetailView, get_object=lambda self: grant(w.bob, "veiw", on=w.a1))))
    with pytest.raises(ConfigurationError, match="veiw"):
        client.get("/")
