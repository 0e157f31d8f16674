"""`ActionsField`."""

import pytest
from django.urls import path
from rest_framework import generics
from rest_framework.permissions import AllowAny

from accesscontrol import ConfigurationError, assign, grant
from accesscontrol.rest import ActionsField
from tests.app.models import Doc, Note, Tag
from tests.rest.support import plain, serializer, viewset


def test_the_actions_field_is_the_rows_permission_map(w, editor, serve):
    serve(docs=viewset(serializer_class=serializer(fields=["actions"], actions=ActionsField())))
    grant(w.alice, "publish", on=w.a2)
    first, second = (row["actions"] for row in editor.get("/docs/").json())
    assert [name for name, allowed in first.items() if allowed] == ["add", "change", "view", "list"]
    assert second == first | {"publish": True}


def test_the_actions_field_works_in_batches_without_the_permission_class(w, rf, django_assert_num_queries):
    request = rf.get("/")
    request.user = w.alice
    assign(w.alice, "editor", on=w.A)
    shown = serializer(fields=["actions"], actions=ActionsField())
    rows = list(Doc.objects.order_by("pk"))
    with django_assert_num_queries(2):
        data = shown(rows, many=True, context={"request": request}).data
    assert [row["actions"]["change"] for row in data] == [True, True, False]


class TestActionsField:
    def unguarded(self, serve, api, w, shape, rows):
        view = generics.ListAPIView.as_view(queryset=rows, serializer_class=shape, permission_classes=[AllowAny])
        serve(path("", view))
        return api(w.alice).get("/").json()

    def test_it_may_be_nested_in_rows_that_have_no_policy(self, w, editor, serve, api):
        notes = [Note.objects.create(doc=doc) for doc in (w.a1, w.b1)]
        shape = plain(doc=plain(may=ActionsField())(), direct=ActionsField(source="doc"))
        found = self.unguarded(serve, api, w, shape, notes)
        assert [(row["doc"]["may"]["change"], row["direct"]["change"]) for row in found] == [(True,) * 2, (False,) * 2]

    def test_rows_of_two_models_may_share_a_key(self, w, editor, serve, api):
        rows = [Tag.objects.create(pk=w.a1.pk), w.a1, {"not": "a row"}]
        found = self.unguarded(serve, api, w, plain(may=ActionsField()), rows)
        assert [row["may"].get("change") for row in found] == [False, True, None]

    def test_it_needs_the_request(self, w):
        with pytest.raises(ConfigurationError, match="context"):
            plain(may=ActionsField())().to_representation(w.a1)
