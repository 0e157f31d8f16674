"""A write that reaches related rows needs access to each of them."""

import pytest
from rest_framework import serializers

from accesscontrol import assign, grant
from tests.app.models import Doc, Project
from tests.rest.support import DENIED, outcome, serializer, stored, viewset

pytestmark = pytest.mark.usefixtures("writable_docs")


def replace_docs(self, project, validated_data):
    items = validated_data.pop("docs")
    project.docs.exclude(pk__in=[item["id"] for item in items if "id" in item]).delete()
    for item in items:
        Doc.objects.update_or_create(pk=item.pop("id", None), defaults={**item, "project": project})
    return project


def replace_docs_in_bulk(self, project, validated_data):
    for item in validated_data.pop("docs"):
        if "id" in item:
            Doc.objects.filter(pk=item.pop("id")).update(**item, project=project)
        else:
            Doc.objects.bulk_create([Doc(**item, project=project)])
    return project


@pytest.mark.parametrize("update", [replace_docs, replace_docs_in_bulk])
class TestNestedWrites:
    @pytest.fixture(autouse=True)
    def nested(self, w, writable_docs, serve, update):
        child = serializer(fields=["id", "name", "secret"], id=serializers.IntegerField(required=False))
        serve(projects=viewset(Project, serializer(Project, ["name", "docs"], docs=child(many=True), update=update)))
        grant(w.alice, ["view", "change"], on=w.pA)

    def send(self, w, client, *docs):
        return client.patch(f"/projects/{w.pA.pk}/", {"docs": list(docs)})

    def test_another_parents_child_is_refused_like_a_missing_one(self, w, editor):
        assign(w.alice, "editor", on=w.pB)
        theirs, missing = (self.send(w, editor, {"id": key, "name": "x"}) for key in (w.b1.pk, 999999))
        assert (theirs.status_code, theirs.content) == (400, missing.content.replace(b"999999", b"%d" % w.b1.pk))
        assert stored(w.b1).project == w.pB

    def test_each_child_needs_its_own_action(self, w, api):
        grant(w.alice, "view", on=w.a1)
        edit = {"id": w.a1.pk, "name": "x"}
        assert outcome(self.send(w, api(w.alice), edit)) == DENIED
        grant(w.alice, "change", on=w.a1)
        assert outcome(self.send(w, api(w.alice), edit, {"name": "new"})) == DENIED
        assert stored(w.a1).name == "doc-a1"
        grant(w.alice, "add", on=Doc)
        assert self.send(w, api(w.alice), edit, {"name": "new"}).status_code == 200
        assert sorted(w.pA.docs.values_list("name", flat=True)) == ["doc-a2", "new", "x"]

    def test_a_childs_protected_field_is_guarded(self, w, editor):
        grant(w.alice, "change", on=w.a2, fields="secret")
        docs = [{"id": w.a1.pk, "name": "x"}, {"id": w.a2.pk, "name": "y", "secret": "new"}]
        assert outcome(self.send(w, editor, docs[0] | {"secret": "secret-a1"}, docs[1])) == DENIED
        assert self.send(w, editor, *docs).status_code == 200
        assert [stored(row).secret for row in (w.a1, w.a2)] == ["secret-a1", "new"]


def test_choosing_children_moves_them_and_so_needs_change_on_them(w, editor, serve):
    serve(projects=viewset(Project, serializer(Project, ["name", "docs"])))
    grant(w.alice, "change", on=w.pA)
    grant(w.alice, "view", on=w.b1)
    body = {"docs": [w.a1.pk, w.a2.pk, w.b1.pk]}
    assert outcome(editor.patch(f"/projects/{w.pA.pk}/", body)) == DENIED
    assert stored(w.b1).project == w.pB
    grant(w.alice, "change", on=w.b1)
    assert editor.patch(f"/projects/{w.pA.pk}/", body).status_code == 200


def test_a_parent_written_through_a_dotted_source_needs_its_own_change(w, editor, serve):
    def update(self, doc, validated_data):
        doc.project.name = validated_data["project"]["name"]
        doc.project.save()
        return doc

    serve(
        docs=viewset(
            serializer_class=serializer(
                fields=["title"], title=serializers.CharField(source="project.name"), update=update
            )
        )
    )
    assert outcome(editor.patch(f"/docs/{w.a1.pk}/", {"title": "x"})) == DENIED
    grant(w.alice, "change", on=w.pA)
    assert editor.patch(f"/docs/{w.a1.pk}/", {"title": "x"}).json() == {"title": "x"}
