import django_filters
import pytest
from django.db import connection
from django.db.models import F
from django.db.models.functions import Lower
from django.test.utils import CaptureQueriesContext
from django.urls import path
from django_filters.rest_framework import DjangoFilterBackend
from django_filters.views import FilterView
from rest_framework import filters, pagination

from accesscontrol import enforced, grant, predicate
from tests import factories
from tests.app.models import Doc, Org, Project, Tag
from tests.rest.support import names, serializer, viewset
from tests.views.support import printing


class DocFilter(django_filters.FilterSet):
    without = django_filters.CharFilter("secret", exclude=True)
    custom = django_filters.CharFilter(method="by_secret")
    pick = django_filters.AllValuesFilter("secret")
    label = django_filters.AllValuesMultipleFilter("tags__name")
    untagged = django_filters.BooleanFilter("tags", "isnull")
    order = django_filters.OrderingFilter(fields=["secret", "project__org__name"])

    class Meta:
        model = Doc
        fields = {
            "secret": ["exact", "startswith", "gt", "in"],
            "project": ["exact"],
            "tags": ["exact"],
            "tags__name": ["exact"],
            "project__name": ["exact"],
            "project__org__name": ["exact", "isnull"],
        }

    def by_secret(self, queryset, name, value):
        return queryset.filter(secret__contains=value)


def filtered(**attributes):
    return viewset(
        **{
            "filter_backends": [DjangoFilterBackend, filters.SearchFilter, filters.OrderingFilter],
            "filterset_class": DocFilter,
            "search_fields": ["name", "secret", "tags__name", "project__org__name"],
            "ordering_fields": ["name", "secret", "project", "project__org__name", "tags__name"],
        }
        | attributes
    )


class Cursor(pagination.CursorPagination):
    page_size = 1
    ordering = "secret"


class Pages(pagination.PageNumberPagination):
    page_size = 1


@pytest.fixture(autouse=True)
def docs(w, serve):
    """Alice sees every document and project, the secret of a1, the tag "seen" and no organisation."""
    serve(docs=filtered())
    w.seen, w.unseen = factories.TagFactory(name="seen"), factories.TagFactory(name="mmm")
    w.a1.tags.add(w.seen)
    w.a2.tags.add(w.unseen)
    grant(w.alice, "view", on=[w.a1, w.a2, w.b1, w.pA, w.pB, w.seen])
    grant(w.alice, "view", on=w.a1, fields="secret")


def pages(client, url):
    found = []
    while url:
        response = client.get(url)
        found.append((response.status_code, response.content))
        url = response.json().get("next") if isinstance(response.json(), dict) else None
    return found


QUERIES = [
    *("", "secret=aaa", "secret__startswith=a", "secret__gt=m", "secret__in=aaa,x", "without=aaa", "custom=aa"),
    *("pick=aaa", "label=aaa", "tags__name=aaa", "untagged=true", "untagged=false", "project__org__name=aaa"),
    *("search=aaa", "ordering=secret", "ordering=-secret", "ordering=project__org__name", "ordering=tags__name"),
    *("ordering=project", "order=secret", "order=-project__org__name"),
]


@pytest.mark.parametrize("paginator", [None, Pages, Cursor])
def test_responses_do_not_depend_on_what_is_hidden(w, api, serve, paginator, monkeypatch):
    monkeypatch.setattr(Project._meta, "ordering", ["org__name"])
    serve(docs=filtered(pagination_class=paginator, queryset=Doc.objects.order_by("secret")))
    client, worlds = api(w.alice), []
    for low, high in [("aaa", "zzz"), ("zzz", "aaa")]:
        for model, row, value in [(Tag, w.unseen, low), (Org, w.A, low), (Org, w.B, high)]:
            model.objects.filter(pk=row.pk).update(name=value)
        Doc.objects.filter(pk=w.a2.pk).update(secret=low)
        Doc.objects.filter(pk=w.b1.pk).update(secret=high)
        w.unseen.docs.set([w.a2] if low == "aaa" else [w.a1, w.b1])
        worlds.append({query: pages(client, f"/docs/?{query}") for query in QUERIES})
    assert worlds[0] == worlds[1]


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("secret=secret-a1", ["a1"]),
        ("secret__startswith=secret", ["a1"]),
        ("without=secret-a1", ["a2", "b1"]),
        ("custom=a1", ["a1"]),
        ("pick=secret-a1", ["a1"]),
        ("label=seen", ["a1"]),
        ("tags__name=seen", ["a1"]),
        ("untagged=true", ["a2", "b1"]),
        ("project__name=project-B", ["b1"]),
        ("project__org__name__isnull=true", ["a1", "a2", "b1"]),
        ("search=secret", ["a1"]),
        ("search=seen doc", ["a1"]),
        ("ordering=-name", ["b1", "a2", "a1"]),
    ],
)
def test_what_is_visible_can_be_filtered(w, api, query, expected):
    assert names(api(w.alice).get(f"/docs/?{query}")) == [f"doc-{name}" for name in expected]


def test_what_is_visible_orders_and_what_is_hidden_comes_last(w, api):
    grant(w.alice, "view", on=w.b1, fields="secret")
    assert names(api(w.alice).get("/docs/?ordering=-secret")) == ["doc-b1", "doc-a1", "doc-a2"]
    grant(w.alice, "view", on=w.B)
    assert names(api(w.alice).get("/docs/?ordering=project__org__name")) == ["doc-b1", "doc-a1", "doc-a2"]


@pytest.mark.parametrize("term", [Lower("secret").desc(nulls_last=True), F("secret").desc(nulls_last=True)])
def test_an_ordering_expression_is_masked(w, api, serve, term):
    serve(docs=viewset(queryset=Doc.objects.order_by(term)))
    assert names(api(w.alice).get("/docs/")) == ["doc-a1", "doc-a2", "doc-b1"]


def test_a_cursor_follows_a_field_that_every_listed_row_shows(w, api, serve):
    serve(docs=filtered(pagination_class=Cursor))
    grant(w.alice, "view", on=[w.a2, w.b1], fields="secret")
    first = api(w.alice).get("/docs/?ordering=-secret")
    assert names(first) + names(api(w.alice).get(first.json()["next"])) == ["doc-b1", "doc-a2"]
    assert api(w.bob).get(first.json()["next"]).status_code == 200
    grant(w.bob, "view", on=Doc)
    assert api(w.bob).get(first.json()["next"]).status_code == 404


def test_a_hidden_choice_gets_the_error_of_a_missing_one(w, api):
    client = api(w.alice)
    assert names(client.get(f"/docs/?tags={w.seen.pk}&project={w.pA.pk}")) == ["doc-a1"]
    url = f"/docs/?tags={w.unseen.pk}"
    hidden = client.get(url)
    w.unseen.delete()
    assert (hidden.status_code, hidden.content) == (400, client.get(url).content)


def test_children_are_searched_only_where_visible(w, api, serve):
    serve(
        projects=viewset(
            Project, serializer(Project), filter_backends=[filters.SearchFilter], search_fields=["docs__secret"]
        )
    )
    assert [names(api(w.alice).get(f"/projects/?search=secret-{name}")) for name in ("a1", "a2")] == [["project-A"], []]


@pytest.fixture
def middleware(settings):
    settings.MIDDLEWARE = [*dict.fromkeys([*settings.MIDDLEWARE, "accesscontrol.middleware.EnforcementMiddleware"])]


@pytest.mark.parametrize("query", ["project__name=project-A", "ordering=project__name", "secret=secret-a1"])
def test_under_the_middleware_a_filter_or_an_ordering_gets_no_subquery(w, api, serve, middleware, query):
    serve(docs=filtered(serializer_class=serializer(fields=["name"]), ordering_fields=["project__name"]))
    with CaptureQueriesContext(connection) as queries:
        assert names(api(w.alice).get(f"/docs/?{query}"))[0] == "doc-a1"
    listing = [each["sql"] for each in queries if "pages" in each["sql"]]
    assert [sql.count("SELECT") for sql in listing] == [1]


def test_under_the_middleware_a_hidden_value_is_not_null(w, api, serve, middleware):
    serve(docs=filtered(filterset_class=None, filterset_fields={"secret": ["isnull"]}))
    found = [names(api(w.alice).get(f"/docs/?secret__isnull={value}")) for value in ("true", "false")]
    assert found == [[], ["doc-a1"]]


def test_under_the_middleware_a_search_narrows_the_rows_of_a_predicate(w, api, serve, middleware, policy, configure):
    policy(Project, require={"view": predicate(lambda principal, row: True)})
    configure(PREDICATE_LIMIT=1)
    serve(docs=filtered(filter_backends=[filters.SearchFilter], search_fields=["name", "project__name"]))
    assert names(api(w.alice).get("/docs/?search=project-B")) == ["doc-b1"]


def test_a_filter_stays_guarded_when_an_enforced_block_ends_before_the_page_is_rendered(w, client, serve):
    def get(self, request):
        with enforced(request):
            return FilterView.get(self, request)

    text = "{% for doc in object_list %}{{ doc.name }}{% endfor %}"
    serve(path("", printing(text, FilterView, model=Doc, filterset_fields=["secret"], get=get)))
    client.force_login(w.alice)
    assert [client.get(f"/?secret=secret-{name}").text for name in ("a1", "a2")] == ["doc-a1", ""]
