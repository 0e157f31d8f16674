"""Lists, pages, filters and archives depend only on visible rows and fields."""

from django.contrib.auth.models import User
from django.db import connection
from django.test import Client
from django.test.utils import CaptureQueriesContext
from django.urls import path
from django.views import generic

from accesscontrol import AccessMixin, assign, grant, where
from tests import factories
from tests.app.models import Project
from tests.views.support import printing, rows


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
