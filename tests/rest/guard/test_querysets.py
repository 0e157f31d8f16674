"""Views whose rows are annotated, sliced, prefetched, in a list, or depend on the caller."""

import django_filters
import pytest
from django.db import connection
from django.db.models import Count, F
from django.test.utils import CaptureQueriesContext
from django_filters.rest_framework import DjangoFilterBackend
from rest_framework import serializers
from rest_framework.filters import SearchFilter
from rest_framework.pagination import CursorPagination

from accesscontrol import ConfigurationError, access, assign, grant
from accesscontrol.rest import ActionsField
from tests import factories
from tests.app.models import Doc, Org, Profile, Project, Tag
from tests.rest.support import Full, names, outcome, plain, serializer, text, viewset


def test_a_queryset_that_needs_a_user_is_not_built_for_an_anonymous_caller(w, api, serve):
    view = viewset(
        queryset=None,
        get_queryset=lambda self: Doc.objects.filter(owner=self.request.user),
        get_serializer_class=lambda self: Full,
    )
    view.serializer_class = None
    serve(docs=view)
    assert outcome(api(None).get("/docs/")) == (401, "AUTHENTICATION_REQUIRED")


@pytest.mark.parametrize(
    "rows",
    [
        lambda: Doc.objects.only("name", "secret", "owner").order_by("pk"),
        lambda: Doc.objects.annotate(n=Count("tags")).order_by("n", "pk"),
        lambda: Doc.objects.filter(pages=1).union(Doc.objects.filter(pages=2)),
        lambda: Doc.objects.order_by("pk")[:100],
    ],
)
def test_any_queryset_is_listed_at_a_constant_cost(w, api, serve, rows, policy):
    policy(Profile)
    assign(w.alice, "editor", on=w.A)
    grant(w.alice, "view", on=w.a1, fields=["secret"])
    shape = serializer(
        fields=["name", "secret", "can", "level"],
        can=ActionsField(),
        level=serializers.IntegerField(source="owner.profile.level", allow_null=True),
    )
    serve(docs=viewset(serializer_class=shape, get_queryset=lambda self: rows()))
    counts = []
    for more in (1, 1, 10):
        for _ in range(more):
            owner = factories.UserFactory()
            Profile.objects.create(user=owner)
            factories.DocFactory(project=w.pA, owner=owner)
        with CaptureQueriesContext(connection) as queries:
            assert "doc-b1" not in names(api(w.alice).get("/docs/"))
        counts.append(len(queries))
    assert counts[1] == counts[2]


def test_prefetch_loads_only_allowed_rows(w, django_assert_num_queries):
    grant(w.alice, "view", on=w.a1)
    projects = Project.objects.order_by("pk").prefetch_related(access(w.alice).prefetch("docs", Doc))
    with django_assert_num_queries(2):
        assert [list(project.docs.all()) for project in projects] == [[w.a1], []]


class TestGetQueryset:
    def test_a_fault_in_get_queryset_is_not_taken_for_a_missing_login(self, w, editor, serve):
        serve(docs=viewset(Org, plain(), queryset=None, get_queryset=lambda self: self.request.user.nothing))
        with pytest.raises(AttributeError, match="nothing"):
            editor.get("/docs/")

    def test_a_search_backend_may_be_given_a_list(self, w, editor, serve):
        serve(docs=viewset(get_queryset=lambda self: [w.a1, w.b1], filter_backends=[SearchFilter]))
        assert names(editor.get("/docs/")) == ["doc-a1"]

    def test_a_filter_may_name_rows_and_annotations(self, w, editor, serve):
        class Filters(django_filters.FilterSet):
            tag = django_filters.CharFilter(
                method=lambda rows, name, value: rows.filter(tags__in=list(Tag.objects.filter(name=value)))
            )
            size = django_filters.NumberFilter(lookup_expr="gt")

        rows = Doc.objects.annotate(size=F("pages")).order_by("pk")
        serve(docs=viewset(queryset=rows, filter_backends=[DjangoFilterBackend], filterset_class=Filters))
        w.a1.tags.add(tag := factories.TagFactory(name="x"))
        assert names(editor.get("/docs/?tag=x&size=0")) == []
        grant(w.alice, "view", on=tag)
        assert [names(editor.get(f"/docs/?tag=x&size={size}")) for size in (0, 1)] == [["doc-a1"], []]

    def test_a_cursor_may_follow_an_annotation(self, w, editor, serve):
        pages = type("Pages", (CursorPagination,), {"ordering": "-title", "page_size": 1})
        serve(docs=viewset(queryset=Doc.objects.annotate(title=F("name")), pagination_class=pages))
        first = editor.get("/docs/")
        assert (names(first), names(editor.get(first.json()["next"]))) == (["doc-a2"], ["doc-a1"])

    def test_sliced_values_are_served_only_if_nothing_in_them_could_be_hidden(self, w, editor, serve):
        rows = Doc.objects.order_by("-pk").values("name")
        serve(docs=viewset(serializer_class=plain(name=text()), get_queryset=lambda self: rows[:1]))
        with pytest.raises(ConfigurationError, match="Sliced"):
            editor.get("/docs/")
        grant(w.alice, "view", on=Doc)
        assert names(editor.get("/docs/")) == ["doc-b1"]
