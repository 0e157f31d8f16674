"""What callers send is checked, however the serializer declares it."""

import pytest
from django.conf import settings
from django.contrib.auth.models import User
from django.urls import path
from rest_framework import serializers
from rest_framework.authentication import SessionAuthentication
from rest_framework.response import Response
from rest_framework.test import APIClient

from accesscontrol import assign, grant, me, where
from tests import factories
from tests.app.models import Doc, KeyedChild, Note, Project, SlugKeyed, Tag
from tests.rest.support import DENIED, names, outcome, plain, serializer, stored, text, viewset


def assign_all(self, row, values):
    for name, value in values.items():
        setattr(row, name, value)
    row.save()
    return row


def save_docs(self, project, values):
    for item in values["docs"]:
        assign_all(self, Doc.objects.get(pk=item.pop("id")), item)
    return project


class TestInput:
    def test_a_plain_serializer_writes_the_views_model(self, w, editor, serve):
        shape = plain(name=text(), secret=text(), project_id=serializers.IntegerField())
        shape.create = lambda self, values: Doc.objects.create(**values)
        serve(docs=viewset(serializer_class=shape))
        assert editor.post("/docs/", {"project_id": w.pB.pk}).status_code == 400
        assert outcome(editor.post("/docs/", {"project_id": w.pA.pk, "secret": ""})) == DENIED
        assert editor.post("/docs/", {"project_id": w.pA.pk}).status_code == 201

    @pytest.mark.parametrize(
        "listed",
        [lambda kind: kind(many=True), lambda kind: serializers.ListField(child=kind(), write_only=True)],
    )
    @pytest.mark.parametrize("make", [plain, lambda **declared: serializer(fields=list(declared), **declared)])
    def test_children_are_guarded_however_they_are_declared(self, w, editor, serve, listed, make):
        def send(row, **values):
            return editor.patch(f"/projects/{w.pA.pk}/", {"docs": [{"id": row.pk, **values}]})

        docs = listed(make(id=serializers.IntegerField(), name=text(), secret=text()))
        serve(projects=viewset(Project, serializer(Project, ["docs"], docs=docs, update=save_docs)))
        grant(w.alice, "change", on=w.pA)
        assign(w.alice, "editor", on=w.pB)
        assert send(w.b1, name="x").status_code == 400
        assert outcome(send(w.a1, secret="secret-a1")) == DENIED
        assert (send(w.a1, name="x").status_code, stored(w.a1).name) == (200, "x")

    def test_a_group_of_fields_is_judged_on_its_row(self, w, editor, serve):
        group = plain(secret=text())(source="*")
        serve(docs=viewset(serializer_class=serializer(fields=["more"], more=group, update=assign_all)))
        grant(w.alice, ["view", "change"], on=w.a1, fields="secret")
        assert outcome(editor.patch(f"/docs/{w.a2.pk}/", {"more": {"secret": "secret-a2"}})) == DENIED
        assert editor.patch(f"/docs/{w.a1.pk}/", {"more": {"secret": "x"}}).json() == {"more": {"secret": "x"}}

    @pytest.mark.parametrize(
        "extra",
        [
            lambda tag: tag(write_only=True),
            lambda tag: tag(write_only=True, source="*"),
            lambda tag: plain(tag=tag())(write_only=True),
            lambda tag: serializer(Note, ["tag"], tag=tag())(write_only=True),
        ],
    )
    def test_a_nested_model_is_guarded_without_a_relation_to_it(self, w, editor, serve, extra):
        def update(self, doc, values):
            Tag.objects.create(name="new")
            return doc

        shape = serializer(fields=["extra"], extra=extra(serializer(Tag, ["name"])), update=update)
        serve(docs=viewset(serializer_class=shape))
        assert (outcome(editor.patch(f"/docs/{w.a1.pk}/", {})), Tag.objects.count()) == (DENIED, 0)
        grant(w.alice, "add", on=Tag)
        assert (editor.patch(f"/docs/{w.a1.pk}/", {}).status_code, Tag.objects.count()) == (200, 1)

    @pytest.mark.parametrize("source", ["extra", "*"])
    def test_a_hidden_value_cannot_be_guessed_through_a_row_that_is_found_late(self, w, editor, serve, source):
        def update(self, project, values):
            values = values.get("extra", values)
            assign_all(self, Doc.objects.get(name=values["name"]), values)
            return project

        def send(name):
            return editor.patch(f"/projects/{w.pA.pk}/", {"doc": {"name": f"doc-{name}", "secret": f"secret-{name}"}})

        doc = serializer(fields=["name", "secret"])(write_only=True, source=source)
        serve(projects=viewset(Project, serializer(Project, ["doc"], doc=doc, update=update)))
        grant(w.alice, "change", on=w.pA)
        grant(w.alice, "view", on=w.a2, fields="secret")
        assert (outcome(send("a1")), send("a2").status_code) == (DENIED, 200)

    def test_a_key_that_callers_choose_may_be_new_but_not_a_hidden_rows(self, w, editor, serve, policy):
        def create(self, values):
            return KeyedChild.objects.create(slugkeyed=SlugKeyed.objects.get_or_create(**values["slugkeyed"])[0])

        policy(SlugKeyed)
        policy(KeyedChild)
        shape = serializer(KeyedChild, ["slugkeyed"], slugkeyed=plain(slug=text())(), create=create)
        serve(rows=viewset(KeyedChild, shape))
        SlugKeyed.objects.create(slug="hidden")
        grant(w.alice, "add", on=KeyedChild)
        grant(w.alice, "add", on=SlugKeyed)
        answers = [editor.post("/rows/", {"slugkeyed": {"slug": key}}) for key in ("hidden", "a\0b", "new")]
        assert [answer.status_code for answer in answers] == [400, 400, 201]

    def test_a_bulk_update_reaches_only_visible_rows(self, w, editor, serve):
        class Renaming(serializers.ListSerializer):
            def update(self, rows, values):
                return [assign_all(self, row, values[0]) for row in rows]

        def create(self, request):
            given = self.get_serializer(Doc.objects.order_by("pk"), data=request.data, many=True)
            given.is_valid(raise_exception=True)
            given.save()
            return Response(given.data)

        shape = serializer(fields=["name"], meta={"list_serializer_class": Renaming})
        serve(docs=viewset(serializer_class=shape, create=create))
        assert names(editor.post("/docs/", [{"name": "x"}])) == ["x", "x"]
        assert stored(w.b1).name == "doc-b1"

    def test_a_list_of_keys_is_unchanged_only_as_a_whole(self, w, editor, serve):
        keys = serializers.ListField(child=serializers.IntegerField(), write_only=True)
        serve(docs=viewset(serializer_class=serializer(fields=["tags"], tags=keys)))
        hidden = [tag.pk for tag in factories.TagFactory.create_batch(2)]
        w.a1.tags.set(hidden)
        answers = [editor.patch(f"/docs/{w.a1.pk}/", {"tags": sent}).status_code for sent in (hidden[:1], hidden)]
        assert (answers, w.a1.tags.count()) == ([400, 200], 2)

    def test_children_passed_to_save_need_change(self, w, editor, serve):
        shape = serializer(Project, ["name"])
        serve(projects=viewset(Project, shape, perform_update=lambda self, given: given.save(docs=[w.b1])))
        grant(w.alice, "change", on=w.pA)
        grant(w.alice, "view", on=w.b1)
        assert (outcome(editor.patch(f"/projects/{w.pA.pk}/", {})), stored(w.b1).project) == (DENIED, w.pB)
        grant(w.alice, "change", on=w.b1)
        assert (editor.patch(f"/projects/{w.pA.pk}/", {}).status_code, stored(w.b1).project) == (200, w.pA)

    def test_a_child_that_was_never_named_cannot_be_taken_by_update(self, w, editor, serve):
        def update(self, project, values):
            Doc.objects.filter(name=values["docs"][0]["name"]).update(project=project)
            return project

        docs = serializer(fields=["name"])(many=True)
        serve(projects=viewset(Project, serializer(Project, ["docs"], docs=docs, update=update)))
        grant(w.alice, "change", on=w.pA)
        answer = editor.patch(f"/projects/{w.pA.pk}/", {"docs": [{"name": "doc-b1"}]})
        assert outcome(answer) == ((200, None) if settings.ENFORCED else DENIED)
        assert stored(w.b1).project == w.pB
        assert editor.patch(f"/projects/{w.pA.pk}/", {"docs": [{"name": "doc-a1"}]}).status_code == 200

    def test_a_bulk_create_that_returns_no_keys_is_judged(self, w, editor, serve):
        def create(self, values):
            return Doc.objects.bulk_create([Doc(**values)], ignore_conflicts=True)[0]

        serve(docs=viewset(serializer_class=serializer(fields=["name", "project"], create=create)))
        grant(w.alice, "view", on=w.pB)
        assert [editor.post("/docs/", {"name": "x", "project": p.pk}).status_code for p in (w.pB, w.pA)] == [403, 201]
        assert Doc.objects.get(name="x").project == w.pA


def test_save_may_take_arguments(w, editor, serve):
    def save(self, name):
        return serializers.ModelSerializer.save(self, name=name)

    serve(docs=viewset(serializer_class=serializer(save=save), perform_update=lambda self, given: given.save("mine")))
    assert editor.patch(f"/docs/{w.a1.pk}/", {}).json()["name"] == "mine"


def test_a_session_user_can_be_the_owner_and_the_row(w, serve, policy):
    policy(User, rules={"*": where(pk=me.pk)})
    session = {"authentication_classes": [SessionAuthentication]}
    myself = viewset(User, serializer(User, ["first_name"]), get_object=lambda self: self.request.user, **session)
    owned = serializer(owner=serializers.HiddenField(default=serializers.CurrentUserDefault()))
    nested = serializer(owner=serializer(User, ["username"])(read_only=True))
    serve(
        path("me/", myself.as_view({"get": "retrieve", "patch": "partial_update"})),
        path("hidden/", viewset(serializer_class=owned, **session).as_view({"post": "create"})),
        docs=viewset(Doc, nested, perform_create=lambda self, given: given.save(owner=self.request.user), **session),
    )
    assign(w.alice, "editor", on=w.pA)
    client = APIClient()
    client.force_login(w.alice)
    assert client.patch("/me/", {"first_name": "Alice"}).json() == client.get("/me/").json() == {"first_name": "Alice"}
    assert client.post("/docs/", {"name": "x", "project": w.pA.pk}).json()["owner"] == {"username": "alice"}
    assert client.post("/hidden/", {"name": "x", "project": w.pA.pk}).status_code == 201


@pytest.mark.parametrize(
    "junk", [None, 1, 10**30, "", "x", "\0", [], [None], [[1]], {}, {"id": {}}, [{"id": "\0"}], True]
)
def test_junk_is_never_a_500(w, editor, serve, junk):
    w.a1.tags.add(factories.TagFactory())
    nested = serializer(
        fields=["project_id", "project", "tags", "labels", "org", "secret", "named"],
        named=serializers.SlugRelatedField(source="project", slug_field="name", queryset=Project.objects.all()),
        project_id=serializers.CharField(),
        labels=serializer(Tag)(source="tags", many=True),
        org=serializer(Project)(source="project"),
        update=lambda self, row, data: row,
    )
    serve(docs=viewset(serializer_class=nested))
    for body in [junk, *({name: junk} for name in nested.Meta.fields)]:
        assert editor.patch(f"/docs/{w.a1.pk}/", body).status_code in (200, 400, 403)
