"""What listing, fetching and changing rows need, and how a refusal is answered."""

import pytest
from django.urls import path
from rest_framework import generics, pagination
from rest_framework.authentication import SessionAuthentication

from accesscontrol import grant, granted, predicate
from tests.app.models import Doc
from tests.rest.support import DENIED, names, outcome, viewset

pytestmark = pytest.mark.usefixtures("docs_and_products")


def test_a_list_has_exactly_the_allowed_rows(w, editor, api):
    assert names(editor.get("/docs/")) == ["doc-a1", "doc-a2"]
    assert names(api(w.bob).get("/docs/")) == []


@pytest.mark.parametrize("method", ["get", "head", "put", "patch", "delete"])
def test_a_hidden_row_gets_the_response_of_a_missing_one(w, editor, method):
    hidden, missing = (getattr(editor, method)(f"/docs/{key}/") for key in (w.b1.pk, 10**6))
    assert (hidden.status_code, hidden.content, hidden.headers) == (404, missing.content, missing.headers)


@pytest.mark.parametrize("key", ["x", "9" * 30, "%00", "-1"])
def test_a_malformed_key_is_a_missing_row(editor, key):
    assert editor.get(f"/docs/{key}/").status_code == 404


def test_a_view_may_say_403_for_a_hidden_row(w, editor, serve):
    serve(docs=viewset(conceal_denied=False))
    hidden = editor.get(f"/docs/{w.b1.pk}/")
    assert outcome(hidden) == DENIED
    assert "missing" not in hidden.json()
    assert editor.get("/docs/999999/").status_code == 404
    assert names(editor.get("/docs/")) == ["doc-a1", "doc-a2"]


def test_a_denied_action_on_a_visible_row_says_what_is_missing(w, editor):
    response = editor.delete(f"/docs/{w.a1.pk}/")
    assert (outcome(response), response.json()["missing"]) == (DENIED, ["delete"])
    grant(w.alice, "delete", on=w.a1)
    assert editor.delete(f"/docs/{w.a1.pk}/").status_code == 204
    assert set(Doc.objects.all()) == {w.a2, w.b1}


def test_anonymous_callers_get_what_is_public_and_a_challenge_for_the_rest(shops, api, serve):
    client = api(None)
    assert names(client.get("/products/")) == ["advert"]
    assert client.get(f"/products/{shops.north_product.pk}/").status_code == 404
    for response in (
        client.get("/docs/"),
        client.post("/products/", {}),
        client.delete(f"/products/{shops.advert.pk}/"),
    ):
        assert outcome(response) == (401, "AUTHENTICATION_REQUIRED")
        assert response["WWW-Authenticate"]
    serve(docs=viewset(authentication_classes=[SessionAuthentication]))
    assert outcome(client.get("/docs/")) == (403, "AUTHENTICATION_REQUIRED")


def test_list_may_be_narrower_than_view(w, api, policy):
    policy(Doc, rules={"list": granted()})
    grant(w.alice, "view", on=[w.a1, w.a2])
    grant(w.alice, "list", on=w.a2)
    assert names(api(w.alice).get("/docs/")) == ["doc-a2"]
    assert api(w.alice).get(f"/docs/{w.a1.pk}/").status_code == 200


def test_predicates_judge_lists_and_rows(w, editor, policy, configure):
    policy(Doc, require={"view": predicate(lambda principal, row: row.name != "doc-a2")})
    assert names(editor.get("/docs/")) == ["doc-a1"]
    configure(PREDICATE_LIMIT=1)
    assert outcome(editor.get("/docs/")) == (400, "TOO_MANY_CANDIDATES")
    assert [editor.get(f"/docs/{row.pk}/").status_code for row in (w.a1, w.a2)] == [200, 404]


def test_a_method_that_the_view_lacks_is_405(editor):
    assert editor.put("/docs/").status_code == 405


def test_generic_views_are_guarded(w, editor, serve):
    serve(
        path("all/", viewset(base=generics.ListCreateAPIView).as_view()),
        path("one/<pk>/", viewset(base=generics.RetrieveUpdateDestroyAPIView).as_view()),
        path("new/", viewset(base=generics.CreateAPIView, queryset=None).as_view()),
    )
    assert names(editor.get("/all/")) == ["doc-a1", "doc-a2"]
    assert editor.post("/new/", {"name": "new", "project": w.pA.pk}).status_code == 201
    assert editor.post("/new/", {"name": "new", "project": w.pB.pk}).status_code == 400
    assert editor.patch(f"/one/{w.a1.pk}/", {"name": "x"}).status_code == 200
    assert editor.get(f"/one/{w.b1.pk}/").status_code == 404
    assert outcome(editor.delete(f"/one/{w.a1.pk}/")) == DENIED


@pytest.mark.parametrize(
    "get_queryset",
    [
        lambda self: Doc.objects.order_by("pk"),
        lambda self: Doc.objects.order_by("pk")[:10],
        lambda self: list(Doc.objects.order_by("pk")),
        lambda self: Doc.objects.filter(name="doc-a1").union(Doc.objects.all()).order_by("pk"),
        lambda self: (self.queryset | Doc.objects.all()).order_by("pk"),
    ],
)
def test_an_overridden_get_queryset_is_filtered(editor, serve, get_queryset):
    serve(docs=viewset(get_queryset=get_queryset))
    assert names(editor.get("/docs/")) == ["doc-a1", "doc-a2"]


def test_an_overridden_get_object_is_checked(w, editor, serve):
    serve(docs=viewset(get_object=lambda self: Doc.objects.get(pk=self.kwargs["pk"])))
    hidden, missing = editor.get(f"/docs/{w.b1.pk}/"), editor.get("/docs/999999/")
    assert (hidden.status_code, hidden.content) == (404, missing.content)
    assert outcome(editor.delete(f"/docs/{w.a1.pk}/")) == DENIED
    assert editor.get(f"/docs/{w.a1.pk}/").status_code == 200


def test_a_lookup_by_a_hidden_field_finds_nothing(w, editor, serve):
    serve(docs=viewset(lookup_field="secret"))
    grant(w.alice, "view", on=w.a1, fields="secret")
    assert [editor.get(f"/docs/secret-{name}/").status_code for name in ("a1", "a2")] == [200, 404]


@pytest.mark.parametrize("paginator", [pagination.PageNumberPagination, pagination.LimitOffsetPagination])
def test_counts_are_of_allowed_rows_whatever_is_paged(editor, serve, paginator):
    def own_list(self, request):
        page = self.paginate_queryset(Doc.objects.order_by("pk"))
        return self.get_paginated_response(self.get_serializer(page, many=True).data)

    serve(docs=viewset(pagination_class=type("P", (paginator,), {"page_size": 1, "default_limit": 1}), list=own_list))
    assert editor.get("/docs/").json()["count"] == 2
