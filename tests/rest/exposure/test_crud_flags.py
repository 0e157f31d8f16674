"""`crud_flags` and `required_flags` where no identifier brings the flags."""

import pytest
from rest_framework.decorators import action
from rest_framework.response import Response

from accesscontrol import grant
from tests.app.models import Doc
from tests.rest.support import viewset


class Docs(viewset()):
    access_actions = {"choices": "view", "purge": "delete", "search": "list"}

    @action(detail=True, methods=["post"])
    def publish(self, request, pk):
        return Response({})

    @action(detail=True)
    def choices(self, request, pk):
        return Response({})

    @action(detail=False, methods=["post"])
    def purge(self, request):
        return Response({})

    @action(detail=False, methods=["post"])
    def search(self, request):
        return Response({})


READS = {"list", "retrieve", "choices", "search"}
WRITES = {"create", "update", "publish", "purge", "destroy"}


@pytest.mark.parametrize(
    ("declared", "expected"),
    [
        ({}, READS | WRITES),
        ({"required_flags": ["the project's own"]}, READS | WRITES),
        ({"crud_flags": {"create": False, "update": False, "delete": False}}, READS),
        ({"crud_flags": []}, READS),
        ({"crud_flags": ["create", "delete"]}, READS | {"create", "purge", "destroy"}),
        ({"crud_flags": {"list": ["update"], "retrieve": ["create"]}}, READS | {"update", "publish"}),
        (
            {"crud_flags": [], "required_flags": {"choices": ["update"], "search": "update", "publish": []}},
            {"list", "retrieve", "publish"},
        ),
    ],
)
def test_the_views_own_flags_apply(w, editor, serve, declared, expected):
    serve(docs=type("V", (Docs,), declared))
    grant(w.alice, ["publish", "delete"], on=w.a1)
    url = f"/docs/{w.a1.pk}/"
    answers = {
        "list": editor.get("/docs/"),
        "retrieve": editor.get(url),
        "choices": editor.get(f"{url}choices/"),
        "search": editor.post("/docs/search/"),
        "create": editor.post("/docs/", {"name": "new", "project": w.pA.pk}),
        "update": editor.patch(url, {"pages": 2}),
        "publish": editor.post(f"{url}publish/"),
        "purge": editor.post("/docs/purge/"),
        "destroy": editor.delete(url),
    }
    assert {name for name, answer in answers.items() if answer.status_code != 403} == expected
    assert max(answers[name].status_code for name in expected) < 300
    assert Doc.objects.count() == 3 + ("create" in expected) - ("destroy" in expected)


def test_they_never_widen_the_policy_nor_tell_a_hidden_row_from_a_missing_one(w, editor, serve):
    serve(docs=viewset(crud_flags=["delete"]))
    assert editor.delete(f"/docs/{w.a1.pk}/").status_code == 403
    hidden, missing = (editor.patch(f"/docs/{key}/", {}).json() for key in (w.b1.pk, 10**6))
    assert (hidden, hidden["missing"]) == (missing, ["update"])


def test_with_identifiers_they_still_apply_to_a_write_that_names_no_row(w, editor, serve):
    grant(w.alice, "delete", on=w.a1)
    for flags, status in [(["update"], 403), (["delete"], 200)]:
        serve(docs=type("V", (Docs,), {"signed_ids": True, "crud_flags": flags}))
        assert editor.post("/docs/purge/").status_code == status
