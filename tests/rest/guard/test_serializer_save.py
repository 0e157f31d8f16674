import pytest
from django.urls import path
from rest_framework import serializers
from rest_framework.response import Response

from accesscontrol import access, assign, grant, granted, me, restrict, where
from accesscontrol.current import unrestricted
from accesscontrol.models import Assignment
from tests import factories
from tests.app.models import Doc, Memo, Project, Tag
from tests.rest.support import outcome, serializer, stored, viewset

DENIED = (403, "PERMISSION_DENIED")


@pytest.fixture(autouse=True)
def docs(w, serve):
    """Alice can see pB, so that only the policy of documents stands in her way."""
    grant(w.alice, "view", on=w.pB)
    serve(docs=viewset())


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
    assert outcome(editor.post("/docs/", {"name": "doc-b1", "project": w.pA.pk})) == DENIED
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


def test_a_serializer_that_the_view_makes_itself_is_watched(w, editor, serve):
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


class TestProtectedFields:
    def test_they_are_omitted_row_by_row_in_either_order(self, w, editor, serve):
        grant(w.alice, "view", on=w.a1, fields="secret")
        assert [row.get("secret") for row in editor.get("/docs/").json()] == ["secret-a1", None]
        serve(docs=viewset(queryset=Doc.objects.order_by("-pk")))
        assert [row.get("secret") for row in editor.get("/docs/").json()] == [None, "secret-a1"]

    @pytest.mark.parametrize("value", ["secret-a1", "other", None, 5 * "x" * 100])
    def test_writing_a_hidden_one_is_refused_whatever_its_value(self, w, editor, value):
        response = editor.patch(f"/docs/{w.a1.pk}/", {"secret": value})
        assert outcome(response) == DENIED
        assert "secret" in response.json()["detail"]

    def test_a_viewable_one_may_be_sent_back_unchanged(self, w, editor):
        grant(w.alice, "view", on=w.a1, fields="secret")
        body = editor.get(f"/docs/{w.a1.pk}/").json()
        assert editor.put(f"/docs/{w.a1.pk}/", body | {"name": "new"}).status_code == 200
        changed = editor.put(f"/docs/{w.a1.pk}/", body | {"secret": "new"})
        assert (outcome(changed), changed.json()["fields"]) == (DENIED, ["secret"])
        grant(w.alice, "change", on=w.a1, fields="secret")
        assert editor.put(f"/docs/{w.a1.pk}/", body | {"secret": "new"}).json()["secret"] == "new"

    @pytest.mark.parametrize("encoding", ["json", "multipart"])
    @pytest.mark.parametrize("options", [{}, {"default": "reset"}, {"allow_blank": True, "required": False}])
    def test_a_put_without_it_keeps_it(self, w, editor, serve, encoding, options):
        serve(docs=viewset(serializer_class=serializer(secret=serializers.CharField(**options))))
        assert editor.put(f"/docs/{w.a1.pk}/", {"name": "x", "project": w.pA.pk}, format=encoding).status_code == 200
        assert stored(w.a1).secret == "secret-a1"

    def test_setting_one_on_a_new_row_needs_the_field_where_the_row_goes(self, w, editor):
        body = {"name": "x", "project": w.pA.pk, "secret": "s"}
        assert outcome(editor.post("/docs/", body)) == DENIED
        role = factories.RoleFactory()
        grant(role, "change", on=Doc, fields="secret")
        assign(w.alice, role, on=w.pB)
        assert outcome(editor.post("/docs/", body)) == DENIED
        assign(w.alice, role, on=w.pA)
        assert editor.post("/docs/", body).json()["secret"] == "s"

    def test_a_value_passed_to_save_is_checked(self, w, editor, serve):
        serve(docs=viewset(perform_update=lambda self, given: given.save(secret="x")))
        assert outcome(editor.patch(f"/docs/{w.a1.pk}/", {})) == DENIED

    def test_they_are_known_by_source(self, w, editor, serve):
        renamed = serializer(
            fields=["alias", "secret"],
            alias=serializers.CharField(source="secret"),
            secret=serializers.CharField(source="name"),
        )
        serve(docs=viewset(serializer_class=renamed))
        assert editor.get(f"/docs/{w.a1.pk}/").json() == {"secret": "doc-a1"}
        assert outcome(editor.patch(f"/docs/{w.a1.pk}/", {"alias": "x"})) == DENIED
        assert editor.patch(f"/docs/{w.a1.pk}/", {"secret": "x"}).status_code == 200

    def test_a_to_many_field_can_be_protected(self, w, editor, policy, serve):
        policy(Doc, protected_fields=["tags"])
        serve(docs=viewset(), tags=viewset(Tag, serializer(Tag, ["name", "docs"])))
        tag = factories.TagFactory()
        w.a2.tags.add(tag)
        grant(w.alice, ["view", "change"], on=tag)
        assert "tags" not in editor.get(f"/docs/{w.a2.pk}/").json()
        assert editor.get(f"/tags/{tag.pk}/").json()["docs"] == []
        grant(w.alice, "view", on=w.a1, fields="tags")
        assert editor.patch(f"/docs/{w.a1.pk}/", {"tags": []}).status_code == 200
        assert outcome(editor.patch(f"/docs/{w.a1.pk}/", {"tags": [tag.pk]})) == DENIED
        assert outcome(editor.patch(f"/tags/{tag.pk}/", {"docs": [w.a1.pk]})) == DENIED
        grant(w.alice, "change", on=w.a1, fields="tags")
        assert editor.patch(f"/tags/{tag.pk}/", {"docs": [w.a1.pk]}).status_code == 200
        assert set(tag.docs.all()) == {w.a1, w.a2}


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
    def nested(self, w, serve, update):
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
