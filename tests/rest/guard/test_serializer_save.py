"""Creating, updating and deleting are checked on the rows that are written."""

import pytest
from django.conf import settings
from django.urls import path
from rest_framework import serializers
from rest_framework.response import Response

from accesscontrol import access, assign, grant, granted, me, restrict, where
from accesscontrol.current import unrestricted
from accesscontrol.models import Assignment
from tests import factories
from tests.app.models import Doc, Memo, Project, Tag
from tests.rest.support import DENIED, outcome, serializer, stored, viewset

pytestmark = pytest.mark.usefixtures("writable_docs")


def many(self, *args, **kwargs):
    kwargs.setdefault("many", isinstance(kwargs.get("data"), list))
    return self.serializer_class(*args, context=self.get_serializer_context(), **kwargs)


def test_create_checks_add_on_the_new_row(w, editor, api, saves):
    assert outcome(editor.post("/docs/", {"name": "theirs", "project": w.pB.pk})) == DENIED
    assert outcome(api(w.bob).post("/docs/", {})) == DENIED
    assert saves == []
    assert editor.post("/docs/", {"name": "mine", "project": w.pA.pk}).status_code == 201
    assert Doc.objects.count() == 4


@pytest.mark.parametrize(
    "perform_create",
    [
        lambda self, given: given.save(project=Project.objects.get(pk=self.kwargs["project"])),
        lambda self, given: given.save(project_id=self.kwargs["project"]),
        lambda self, given: Doc.objects.create(name="x", project_id=self.kwargs["project"]),
    ],
)
def test_a_parent_from_the_url_is_checked(w, editor, serve, saves, perform_create):
    view = viewset(serializer_class=serializer(fields=["name"]), perform_create=perform_create)
    serve(path("projects/<project>/docs/", view.as_view({"post": "create"})))
    assert outcome(editor.post(f"/projects/{w.pB.pk}/docs/", {"name": "x"})) == DENIED
    assert (saves, Doc.objects.count()) == ([], 3)
    assert editor.post(f"/projects/{w.pA.pk}/docs/", {"name": "x"}).status_code == 201


class Bulk(serializers.ListSerializer):
    def create(self, validated_data):
        return Doc.objects.bulk_create(Doc(**item) for item in validated_data)


@pytest.mark.parametrize("meta", [{}, {"list_serializer_class": Bulk}])
def test_one_refused_item_of_a_list_saves_none(w, editor, serve, policy, meta):
    policy(Doc, creator_role="viewer")
    serve(docs=viewset(serializer_class=serializer(fields=["name", "project"], meta=meta), get_serializer=many))
    mine, theirs = ({"name": "x", "project": project.pk} for project in (w.pA, w.pB))
    assert outcome(editor.post("/docs/", [mine, theirs])) == DENIED
    assert (Doc.objects.count(), Assignment.objects.count()) == (3, 1)
    assert editor.post("/docs/", [mine, mine]).status_code == 201
    assert (Doc.objects.count(), Assignment.objects.count()) == (5, 3)


def test_a_row_cannot_be_moved_to_where_it_could_not_be_added(w, editor, saves):
    assign(w.alice, "editor", on=w.a1)
    assert outcome(editor.patch(f"/docs/{w.a1.pk}/", {"project": w.pB.pk})) == DENIED
    assert (saves, stored(w.a1).project) == ([], w.pA)
    assign(w.alice, "editor", on=w.pB)
    assert editor.patch(f"/docs/{w.a1.pk}/", {"project": w.pB.pk}).status_code == 200


def update_quietly(self, instance, validated_data):
    Doc.objects.filter(pk=instance.pk).update(**validated_data)
    return instance


def test_a_write_that_sends_no_signal_is_taken_back(w, editor, serve):
    serve(docs=viewset(serializer_class=serializer(update=update_quietly)))
    assert outcome(editor.patch(f"/docs/{w.a1.pk}/", {"project": w.pB.pk})) == DENIED
    assert stored(w.a1).project == w.pA
    assert editor.patch(f"/docs/{w.a1.pk}/", {"name": "new"}).status_code == 200


def test_a_second_save_in_perform_update_is_checked_too(w, editor, serve):
    def perform_update(self, given):
        row = given.save()
        row.project = w.pB
        row.save()

    serve(docs=viewset(perform_update=perform_update))
    assert outcome(editor.patch(f"/docs/{w.a1.pk}/", {"name": "new"})) == DENIED
    assert stored(w.a1).name == "doc-a1"


def test_a_refusal_that_the_view_swallows_still_saves_nothing(w, editor, serve):
    def perform_update(self, given):
        with pytest.raises(Exception, match="permission"):
            given.save()

    serve(docs=viewset(serializer_class=serializer(update=update_quietly), perform_update=perform_update))
    assert editor.patch(f"/docs/{w.a1.pk}/", {"project": w.pB.pk}).status_code == 200
    assert stored(w.a1).project == w.pA


def test_other_models_and_unrestricted_blocks_are_the_plain_orm(w, editor, serve):
    def perform_update(self, given):
        given.save()
        Tag.objects.create(name="log")
        with unrestricted():
            given.save(secret="set by the server")
            w.b1.save()

    serve(docs=viewset(perform_update=perform_update))
    if settings.ENFORCED:
        assert outcome(editor.patch(f"/docs/{w.a1.pk}/", {"name": "new"})) == DENIED
        grant(w.alice, "add", on=Tag)
    assert editor.patch(f"/docs/{w.a1.pk}/", {"name": "new"}).status_code == 200
    assert Tag.objects.count() == 1


def test_the_stored_row_is_judged_first(w, api, policy):
    policy(Doc, rules={"change": where(owner=me)})
    assign(w.alice, "viewer")
    assert outcome(api(w.alice).patch(f"/docs/{w.a1.pk}/", {"owner": w.alice.pk})) == DENIED


def test_after_change_lets_a_draft_be_published_once(w, editor, policy):
    policy(Doc, rules={"change": granted() & where(status="draft")})
    assert outcome(editor.patch(f"/docs/{w.a1.pk}/", {"status": "published"})) == DENIED
    policy(Doc, after_change=granted())
    assert editor.patch(f"/docs/{w.a1.pk}/", {"status": "published"}).status_code == 200
    assert outcome(editor.patch(f"/docs/{w.a1.pk}/", {"name": "x"})) == DENIED


def test_rules_on_links_are_judged_once_the_links_are_saved(w, editor):
    open_tag, other = factories.TagFactory(name="open"), factories.TagFactory()
    grant(w.alice, "view", on=Tag)
    restrict("editor", ["add", "change"], on=Doc, where={"tags__name": "open"})
    body = {"name": "x", "project": w.pA.pk}
    assert outcome(editor.post("/docs/", body | {"tags": [other.pk]})) == DENIED
    made = editor.post("/docs/", body | {"tags": [open_tag.pk]}).json()
    assert outcome(editor.patch(f"/docs/{made['id']}/", {"tags": []})) == DENIED
    assert [list(doc.tags.all()) for doc in Doc.objects.filter(name="x")] == [[open_tag]]


def test_create_never_updates(w, editor, serve):
    def create(self, validated_data):
        row = self.Meta.model(**validated_data)
        row.save()
        return row

    serve(
        docs=viewset(
            serializer_class=serializer(fields=["id", "name", "project"], id=serializers.IntegerField(), create=create)
        ),
        memos=viewset(
            Memo,
            serializer(Memo, ["doc_ptr", "name", "project"], doc_ptr=serializers.IntegerField(source="doc_ptr_id")),
        ),
    )
    assert outcome(editor.post("/docs/", {"id": w.b1.pk, "name": "x", "project": w.pA.pk})) == DENIED
    assert outcome(editor.post("/memos/", {"doc_ptr": w.a1.pk, "name": "x", "project": w.pA.pk})) == DENIED
    assert not Doc.objects.filter(name="x")


def test_a_create_that_returns_an_existing_row_neither_shows_it_nor_gives_a_role_on_it(w, editor, serve, policy):
    policy(Doc, creator_role="editor")
    found = serializer(create=lambda self, data: Doc.objects.get(name=data["name"]))
    serve(docs=viewset(serializer_class=found))
    hidden = editor.post("/docs/", {"name": "doc-b1", "project": w.pA.pk})
    assert outcome(hidden) == ((404, None) if settings.ENFORCED else DENIED)
    assert editor.post("/docs/", {"name": "doc-a1", "project": w.pA.pk}).status_code == 201
    assert Assignment.objects.count() == 1


def test_the_creator_gets_the_creator_role(w, api, policy):
    policy(Doc, creator_role="editor")
    grant(w.alice, "add", on=Doc)
    made = api(w.alice).post("/docs/", {"name": "x", "project": w.pB.pk}).json()
    assert list(access(w.alice).filter("change", Doc).values_list("pk", flat=True)) == [made["id"]]


def test_a_row_that_its_creator_cannot_view_is_echoed_without_protected_fields(w, api):
    grant(w.alice, "add", on=Doc)
    made = api(w.alice).post("/docs/", {"name": "x", "project": w.pB.pk})
    assert (made.status_code, made.json()["name"], "secret" in made.json()) == (201, "x", False)


def test_a_delete_checks_its_cascade(w, api, serve):
    serve(projects=viewset(Project))
    grant(w.alice, "delete", on=w.pB)
    assert outcome(api(w.alice).delete(f"/projects/{w.pB.pk}/")) == DENIED
    assert stored(w.b1)
    grant(w.alice, "delete", on=w.b1)
    assert api(w.alice).delete(f"/projects/{w.pB.pk}/").status_code == 204


def test_a_soft_delete_needs_only_delete(w, api, serve):
    def perform_destroy(self, row):
        row.status = "deleted"
        row.save()

    serve(docs=viewset(perform_destroy=perform_destroy))
    grant(w.alice, ["view", "delete"], on=w.a1)
    assert api(w.alice).delete(f"/docs/{w.a1.pk}/").status_code == 204
    assert stored(w.a1).status == "deleted"


def test_a_serializer_that_the_view_makes_itself_is_guarded(w, editor, serve):
    def update(self, request, pk, partial):
        given = serializer()(Doc.objects.get(pk=pk), data=request.data, partial=True)
        given.is_valid(raise_exception=True)
        given.save()
        return Response(given.data)

    serve(docs=viewset(update=update))
    hidden = factories.TagFactory()
    w.a1.tags.add(hidden)
    assert outcome(editor.patch(f"/docs/{w.a1.pk}/", {"secret": "x"})) == DENIED
    assert editor.patch(f"/docs/{w.b1.pk}/", {}).status_code == 404
    assert editor.patch(f"/docs/{w.a1.pk}/", {"tags": []}).json()["tags"] == []
    assert list(w.a1.tags.all()) == [hidden]
