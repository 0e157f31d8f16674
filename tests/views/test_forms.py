import re

import pytest
from django import forms
from django.contrib.auth.mixins import LoginRequiredMixin
from django.contrib.auth.models import User
from django.contrib.messages import get_messages
from django.contrib.messages.views import SuccessMessageMixin
from django.core.paginator import Paginator
from django.db import connection
from django.http import HttpResponse
from django.template import engines
from django.test import Client
from django.test.utils import CaptureQueriesContext
from django.urls import path
from django.views import generic
from django_filters.views import FilterView

from accesscontrol import AccessMixin, ConfigurationError, assign, declare_view, grant, me, where
from accesscontrol.decorators import requires
from tests import factories
from tests.app.models import Doc, Note, Product, Project
from tests.rest.support import stored

FIELDS = ["name", "project", "reviewer", "tags", "secret"]


def view(base, **attributes):
    many = issubclass(base, generic.list.MultipleObjectMixin)
    defaults = {
        "queryset": Doc.objects.order_by("pk"),
        "template_name": f"app/{'rows' if many else 'row'}.html",
        "success_url": "/done/",
    }
    if issubclass(base, generic.edit.ModelFormMixin):
        defaults["fields"] = FIELDS
    return type("Guarded", (AccessMixin, base), defaults | attributes).as_view()


@pytest.fixture(autouse=True)
def site(w, serve, client):
    """Alice is signed in, and an editor of pA. Of a1's two tags she sees one."""
    serve(
        path("docs/", view(generic.ListView)),
        path(
            "paged/", view(generic.ListView, paginate_by=1, get_queryset=lambda self: Doc.objects.order_by("-secret"))
        ),
        path("filtered/", view(FilterView, model=Doc, filterset_fields=["project", "secret"])),
        path("new/", view(generic.CreateView)),
        path("docs/<int:pk>/", view(generic.DetailView)),
        path("docs/<int:pk>/edit/", view(generic.UpdateView)),
        path("docs/<int:pk>/delete/", view(generic.DeleteView)),
        path("products/", view(generic.ListView, queryset=Product.objects.order_by("pk"))),
    )
    assign(w.alice, "editor", on=w.pA)
    w.seen, w.unseen = factories.TagFactory(name="seen"), factories.TagFactory(name="unseen")
    w.a1.tags.add(w.seen, w.unseen)
    grant(w.alice, "view", on=w.seen)
    client.force_login(w.alice)
    w.edit, w.body = f"/docs/{w.a1.pk}/edit/", {"name": "new", "project": w.pA.pk}


def rows(response):
    assert response.status_code == 200
    return re.findall(r"\[(.*?)\]", response.text)


def test_a_template_gets_allowed_rows_without_what_is_hidden(w, client):
    grant(w.alice, "view", on=w.a2, fields="secret")
    response = client.get("/docs/")
    assert rows(response) == ["doc-a1||project-A||seen", "doc-a2|secret-a2|project-A||"]
    assert list(response.context["doc_list"]) == [w.a1, w.a2]
    assert rows(client.get(f"/docs/{w.a1.pk}/")) == ["doc-a1||1"]


def test_pages_count_and_order_by_what_is_visible(w, client):
    response = client.get("/paged/")
    assert (response.context["paginator"].count, rows(response)) == (2, ["doc-a1||project-A||seen"])
    assert [row.secret for row in response.context["page_obj"]] == [""]


def test_a_lists_query_count_does_not_grow(w, client):
    assign(w.alice, "viewer", on=w.A)
    counts = []
    for _ in range(2):
        with CaptureQueriesContext(connection) as queries:
            client.get("/docs/")
        counts.append(len(queries))
        for doc in factories.DocFactory.create_batch(10, project__org=w.A):
            doc.tags.add(w.seen)
    assert counts[0] == counts[1]


def test_filters_offer_and_match_only_what_is_visible(w, client):
    assert "project-B" not in client.get("/filtered/").text
    assert rows(client.get("/filtered/?secret=secret-a1")) == []
    grant(w.alice, "view", on=w.a1, fields="secret")
    assert len(rows(client.get(f"/filtered/?secret=secret-a1&project={w.pA.pk}"))) == 1


@pytest.mark.parametrize("page", ["", "edit/", "delete/"])
def test_a_hidden_row_is_a_missing_one(w, client, page):
    for send in (client.get, client.post) if page else (client.get,):
        hidden, missing = send(f"/docs/{w.b1.pk}/{page}"), send(f"/docs/{10**30}/{page}")
        assert (hidden.status_code, hidden.content) == (404, missing.content)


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


def test_a_form_offers_only_what_is_visible(w, client):
    for url in ("/new/", w.edit):
        text = client.get(url).text
        assert "project-A" in text
        assert not [word for word in ("project-B", "unseen", "secret") if word in text]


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


def printing(text, base=generic.ListView, **attributes):
    template = engines["django"].from_string(text)
    return view(base, get_template_names=lambda self: template, **attributes)


def adding(base, **makers):
    def get_context_data(self, **kwargs):
        return base.get_context_data(self, **kwargs) | {name: make() for name, make in makers.items()}

    return get_context_data


@pytest.mark.parametrize(
    ("base", "row"),
    [
        (generic.ListView, "object_list.first"),
        (generic.ListView, "object_list.all.0"),
        (generic.ListView, "paginator.object_list.0"),
        (generic.ListView, "view.object_list.0"),
        (generic.ListView, "page_obj.0.project.docs.reverse.0"),
        (FilterView, "filter.qs.0"),
        (generic.DetailView, "view.object"),
        (generic.DetailView, "object.twin"),
        (generic.UpdateView, "form.instance"),
    ],
)
def test_every_way_to_a_row_hides_its_fields(w, client, serve, monkeypatch, base, row):
    monkeypatch.setattr(Doc, "twin", lambda self: Doc.objects.get(pk=self.pk), raising=False)
    text = "{% with row=ROW %}{{ row.name|slice:':5' }}|{{ row.secret }}{% endwith %}".replace("ROW", row)
    serve(path("<pk>/", printing(text, base, paginate_by=5, model=Doc, filterset_fields=["name"])))
    assert client.get(f"/{w.a1.pk}/").text == "doc-a|"


@pytest.mark.parametrize(
    "make",
    [
        lambda: Doc.objects.order_by("pk"),
        lambda: Doc.objects.order_by("pk")[:5],
        lambda: list(Doc.objects.order_by("pk")),
        lambda: Paginator(Doc.objects.order_by("pk"), 5).page(1),
    ],
)
@pytest.mark.parametrize("name", ["object_list", "others"])
def test_rows_that_the_view_adds_are_screened(client, serve, make, name):
    text = "{% for doc in NAME %}{{ doc.name }}{{ doc.secret }} {% endfor %}".replace("NAME", name)
    serve(path("", printing(text, get_context_data=adding(generic.ListView, **{name: make}))))
    assert client.get("/").text == "doc-a1 doc-a2 "


def test_an_object_that_the_view_fetches_itself_is_checked(w, client, serve):
    def get(self, request, pk):
        self.object = Doc.objects.get(pk=pk)
        return self.render_to_response(self.get_context_data())

    serve(path("<pk>/", view(generic.DetailView, get=get)))
    assert [client.get(f"/{row.pk}/").status_code for row in (w.a1, w.b1)] == [200, 404]


def test_an_invalid_form_does_not_change_what_its_row_shows(w, client, serve, policy):
    policy(Doc, field_rules={"secret": {"view": where(owner=me)}})
    serve(path("<pk>/", view(generic.UpdateView, fields=["name", "owner"])))
    assert rows(client.post(f"/{w.a1.pk}/", {"name": "", "owner": w.alice.pk})) == ["doc-a1||1"]


def test_what_a_view_puts_on_its_rows_is_kept(client, serve):
    def get_queryset(self):
        docs = Doc.objects.order_by("pk")
        for doc in docs:
            doc.loud = doc.name.upper()
        return docs

    serve(path("", printing("{% for doc in object_list %}{{ doc.loud }} {% endfor %}", get_queryset=get_queryset)))
    assert client.get("/").text == "DOC-A1 DOC-A2 "


def test_ordinary_templates_work(w, client, serve, monkeypatch):
    guarded = requires("view", on="self")(lambda self: Note.objects.create(doc=self).doc_id)
    monkeypatch.setattr(Doc, "guarded", guarded, raising=False)
    grant(w.alice, "view", on=w.b1)
    text = (
        "{% regroup object_list|dictsort:'name' by project as groups %}{% for group in groups %}"
        "{% url 'project' group.grouper.pk %}{{ group.grouper.name }}{% if not group.grouper %}?{% endif %}"
        "{% endfor %}{% if object_list.0.project == object_list.1.project %}={% endif %}"
        "{{ object_list.0.guarded }}{{ object_list.0.delete }}"
    )
    serve(path("", printing(text)), path("p/<int:pk>/", printing(""), name="project"))
    response = client.get("/")
    assert response.text == f"/p/{w.pA.pk}/project-A/p/{w.pB.pk}/?={w.a1.pk}"
    row = response.context["object_list"][0]
    assert {doc.secret for doc in response.context["object_list"].iterator()} == {""}
    assert list(row.tags.order_by("name")) == [w.seen]
    assert Note.objects.get(doc=row).doc == Note.objects.create(doc=row).doc == w.a1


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


def test_a_list_may_belong_to_a_single_object(w, client, serve):
    class Docs(AccessMixin, generic.detail.SingleObjectMixin, generic.ListView):
        template_name = "app/rows.html"

        def get(self, request, **kwargs):
            self.object = self.get_object(Project.objects.all())
            return super().get(request, **kwargs)

        def get_queryset(self):
            return self.object.docs.all()

    serve(path("<pk>/", Docs.as_view()))
    assert len(rows(client.get(f"/{w.pA.pk}/"))) == 2
    assert (client.get(f"/{w.pB.pk}/").status_code, Client().get(f"/{w.pA.pk}/").status_code) == (404, 302)


def test_an_archive_says_nothing_of_a_hidden_date(w, client, serve, policy, settings):
    # MySQL knows no other zone unless its tables are loaded.
    settings.TIME_ZONE = "UTC"
    policy(User, rules={"view": where(is_active=True)}, protected_fields=["date_joined"])
    grant(w.alice, "view", on=w.bob, fields="date_joined")
    archive = {"queryset": User.objects.all(), "date_field": "date_joined"}
    serve(path("", printing("{{ latest|join:',' }}", generic.ArchiveIndexView, **archive)))
    assert client.get("/").text == "bob"


def test_code_that_reads_a_locked_field_still_runs(w, client, serve):
    class Form(forms.ModelForm):
        class Meta:
            model, fields = Doc, ["name", "secret"]

        def clean(self):
            assert self.cleaned_data["secret"] == "secret-a1"

    class Edit(LoginRequiredMixin, AccessMixin, SuccessMessageMixin, generic.UpdateView):
        model, form_class, success_url, success_message = Doc, Form, "/", "%(name)s:%(secret)s"

    serve(path("<pk>/", Edit.as_view()))
    client.post(f"/{w.a1.pk}/", w.body)
    grant(w.alice, "view", on=w.a1, fields="secret")
    messages = get_messages(client.post(f"/{w.a1.pk}/", w.body).wsgi_request)
    assert [str(message) for message in messages] == ["new:", "new:secret-a1"]


def test_code_that_copies_every_cleaned_value_keeps_a_hidden_one(w, client, serve):
    def form_valid(self, form):
        Doc.objects.filter(pk=self.object.pk).update(**form.cleaned_data)
        return HttpResponse()

    serve(path("<pk>/", view(generic.UpdateView, fields=["name", "secret"], form_valid=form_valid)))
    client.post(f"/{w.a1.pk}/", w.body)
    assert (stored(w.a1).name, stored(w.a1).secret) == ("new", "secret-a1")


def test_a_view_keeps_its_real_row_until_the_page_is_rendered(w, client, serve):
    def get(self, request, pk):
        response = generic.DetailView.get(self, request, pk)
        assert self.object.secret == "secret-a1"
        return response

    serve(path("<pk>/", view(generic.DetailView, get=get)))
    response = client.get(f"/{w.a1.pk}/")
    assert (rows(response), "render" in vars(response)) == (["doc-a1||1"], False)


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
    assert (counts, w.a1.tags.count()) == ([0, 2], 2)


def test_an_update_view_that_finds_no_row_needs_add(w, client, serve):
    serve(path("", view(generic.UpdateView, get_object=lambda self: None)))
    grant(w.alice, "view", on=w.pB)
    assert [client.post("/", w.body | {"project": row.pk}).status_code for row in (w.pB, w.pA)] == [403, 302]


def test_a_write_is_not_run_unwatched_when_get_queryset_fails(w, client, serve):
    own = {"queryset": None, "get_queryset": lambda self: self.nothing, "post": lambda *args: pytest.fail()}
    serve(path("", view(generic.CreateView, **own)))
    with pytest.raises(AttributeError, match="nothing"):
        client.post("/")


def test_a_mistake_in_get_object_is_not_taken_for_a_missing_row(w, client, serve):
    serve(path("", view(generic.DetailView, get_object=lambda self: grant(w.bob, "veiw", on=w.a1))))
    with pytest.raises(ConfigurationError, match="veiw"):
        client.get("/")


def test_a_template_asks_a_relation_about_visible_members_only(w, client, serve):
    text = (
        "{{ object.tags.exists }} {{ object.tags.first }} {{ object.tags.last }} {{ object.tags.get_queryset.count }}"
    )
    serve(path("<pk>/", printing(text + " {{ object.project }}", generic.DetailView)))
    w.b1.tags.add(w.unseen)
    grant(w.alice, "view", on=w.b1)
    assert [client.get(f"/{row.pk}/").text for row in (w.a1, w.b1)] == [
        "True seen seen 1 project-A",
        "False None None 0 ",
    ]


def test_a_blank_form_that_the_view_adds_offers_only_what_is_visible(client, serve):
    blank = forms.modelform_factory(Doc, fields=["project"])
    serve(path("", printing("{{ new }}", get_context_data=adding(generic.ListView, new=blank))))
    assert [name in client.get("/").text for name in ("project-A", "project-B")] == [True, False]


class TestTags:
    def render(self, rf, user, text, **context):
        request = rf.get("/")
        request.user = User.objects.get(pk=user.pk)
        with CaptureQueriesContext(connection) as queries:
            found = engines["django"].from_string("{% load accesscontrol %}" + text).render(context, request)
        return found, len(queries)

    def test_they_ask_about_rows_fields_models_and_names(self, w, rf):
        text = (
            '{% can "change" doc %} {% can "view" doc field="secret" %} {% can "view" nothing %} '
            '{% can_any "add" "app.doc" %} {% can_any "delete" "app.doc" %} {% has "reports.generate" %}'
        )
        assert self.render(rf, w.alice, text, doc=w.a1)[0] == "True False False True False False"
        grant(w.bob, "reports.generate")
        grant(w.bob, "view", on=w.a1)
        grant(w.bob, "view", on=w.a1, fields="secret")
        assert self.render(rf, w.bob, text, doc=w.a1)[0] == "False True False False False True"

    @pytest.mark.parametrize(
        "loop",
        [
            "{% for doc in docs %}{}{% endfor %}",
            "{% for p in projects %}{% for doc in p.docs.all %}{}{% endfor %}{% endfor %}",
        ],
    )
    def test_a_loop_costs_no_query_per_row(self, w, rf, loop):
        assign(w.bob, "editor", on=w.A)
        text = loop.replace("{}", '{% can "change" doc as ok %}{{ ok|yesno:"y,n" }}')

        def render():
            projects = Project.objects.order_by("pk").prefetch_related("docs")
            return self.render(rf, w.bob, text, docs=Doc.objects.order_by("pk"), projects=projects)

        few = render()
        factories.DocFactory.create_batch(20, project__org=w.A)
        assert (few[0], render()) == ("yyn", ("yyn" + "y" * 20, few[1]))
