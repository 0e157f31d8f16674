"""Proxies, child models, generic relations, and keys and columns of every type."""

import pytest
from rest_framework import filters, serializers

from accesscontrol import grant
from accesscontrol.models import Assignment
from tests.app.models import Doc, DocProxy, LinkKeyed, Memo, Remark, SlugKeyed, Specimen, UUIDKeyed
from tests.rest.support import DENIED, outcome, serializer, stored, viewset


@pytest.mark.parametrize("model", [Memo, DocProxy])
@pytest.mark.parametrize("encoding", ["json", "multipart"])
def test_children_and_proxies_are_their_parents_rows(w, editor, serve, model, encoding):
    serve(docs=viewset(model))
    made = editor.post("/docs/", {"name": "x", "project": w.pA.pk}, format=encoding).json()
    url = f"/docs/{made['id']}/"
    Doc.objects.update(secret="kept")
    assert editor.put(url, {"name": "y", "project": w.pA.pk}, format=encoding).json()["name"] == "y"
    assert outcome(editor.patch(url, {"secret": "z"}, format=encoding)) == DENIED
    assert Doc.objects.get(pk=made["id"]).secret == "kept"


def test_creating_a_child_row_gives_no_role_on_a_row_that_was_there(w, editor, serve, policy):
    def create(self, data):
        Memo.objects.create(**data)
        return w.a1

    policy(Doc, creator_role="editor")
    serve(docs=viewset(serializer_class=serializer(fields=["name", "project"], create=create)))
    w.a1.secret = ""
    assert editor.post("/docs/", {"name": "x", "project": w.pA.pk}).status_code == 201
    assert Assignment.objects.count() == 2


def test_text_and_uuid_keys_and_reverse_one_to_ones(w, api, serve, policy):
    for model in (SlugKeyed, UUIDKeyed, LinkKeyed):
        policy(model)
    grant(w.alice, ["view", "add", "change"], on=SlugKeyed)
    grant(w.alice, "view", on=UUIDKeyed)
    rows = [UUIDKeyed.objects.create() for _ in range(3)]
    grant(w.alice, "view", on=LinkKeyed.objects.create(link=rows[0]))
    LinkKeyed.objects.create(link=rows[1])
    linked = serializer(
        UUIDKeyed, ["id", "linkkeyed", "whole"], whole=serializer(LinkKeyed)(source="linkkeyed", read_only=True)
    )
    serve(slugs=viewset(SlugKeyed), uuids=viewset(UUIDKeyed, linked))
    client = api(w.alice)
    assert [client.post("/slugs/", {"slug": "a"}).status_code for _ in range(2)] == [201, 400]
    assert client.put("/slugs/a/", {"slug": "a"}).status_code == 200
    assert client.get("/slugs/%00/").status_code == client.get("/uuids/x/").status_code == 404
    shown = [client.get(f"/uuids/{row.pk}/").json() for row in rows]
    assert [(bool(row["linkkeyed"]), bool(row["whole"])) for row in shown] == [(True, True), *[(False, False)] * 2]


def test_generic_relations_and_every_kind_of_column(w, api, serve, policy):
    policy(Specimen, protected_fields=["data", "upload", "moment", "price", "number"])
    policy(Remark)
    row = Specimen.objects.create(number=2, data={"a": 1}, upload="x.txt", price="1.50")
    shown, _ = (Remark.objects.create(about=row, text=text) for text in ("shown", "hidden"))
    grant(w.alice, ["view", "change"], on=row)
    grant(w.alice, "view", on=row, fields=["data", "price"])
    grant(w.alice, "view", on=shown)
    about = serializer(Remark, ["text", "about"], about=serializers.StringRelatedField())
    serve(
        rows=viewset(
            Specimen,
            serializer(Specimen, remarks=about(many=True, read_only=True)),
            filter_backends=[filters.OrderingFilter],
            ordering_fields="__all__",
        )
    )
    client = api(w.alice)
    body = client.get("/rows/?ordering=data,upload,-moment,price,process").json()[0]
    assert ([each["text"] for each in body["remarks"]], "upload" in body) == (["shown"], False)
    assert client.patch(f"/rows/{row.pk}/", {"data": body["data"], "price": "1.5", "text": "x"}).status_code == 200
    assert (stored(row).upload.name, stored(row).text) == ("x.txt", "x")
