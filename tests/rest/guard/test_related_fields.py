"""Related fields offer and accept only visible rows, and keep the hidden ones."""

import pytest
from django.contrib.auth.models import User
from rest_framework import renderers, serializers

from accesscontrol import grant, granted, me, predicate, where
from tests import factories
from tests.app.models import Doc, Note, Project, Tag
from tests.rest.support import serializer, stored, viewset

PROJECTS = Project.objects.all()


class OwnLookup(serializers.RelatedField):
    def to_internal_value(self, data):
        return Project.objects.get(pk=data)

    def to_representation(self, value):
        return value.pk


@pytest.fixture
def reviewed(w, policy):
    """Users have a policy, and a1's reviewer is hidden from alice."""
    policy(User, rules={"view": granted() | where(pk=me)})
    Doc.objects.filter(pk=w.a1.pk).update(reviewer=w.bob)


@pytest.mark.parametrize(
    ("field", "spell"),
    [
        (serializers.PrimaryKeyRelatedField(queryset=PROJECTS), lambda row: row.pk),
        (serializers.SlugRelatedField("name", queryset=PROJECTS), lambda row: row.name),
        (serializers.HyperlinkedRelatedField("project-detail", queryset=PROJECTS), lambda row: f"/projects/{row.pk}/"),
        (serializers.IntegerField(source="project_id"), lambda row: row.pk),
    ],
)
def test_a_hidden_choice_gets_the_error_of_a_missing_one(w, editor, serve, field, spell):
    serve(
        docs=viewset(serializer_class=serializer(fields=["name", "project"], project=field)), projects=viewset(Project)
    )
    grant(w.alice, "add", on=Doc)
    body = {"name": "x", "project": spell(w.pB)}
    hidden = editor.post("/docs/", body)
    w.pB.delete()
    assert (hidden.status_code, hidden.content) == (400, editor.post("/docs/", body).content)
    assert editor.post("/docs/", {"name": "x", "project": spell(w.pA)}).status_code == 201


def test_a_field_with_a_lookup_of_its_own_cannot_choose_a_hidden_row(w, editor, serve):
    serve(docs=viewset(serializer_class=serializer(project=OwnLookup(queryset=PROJECTS))))
    grant(w.alice, "add", on=Doc)
    assert [editor.post("/docs/", {"name": "x", "project": row.pk}).status_code for row in (w.pA, w.pB)] == [201, 400]


def test_a_choice_is_judged_by_predicates_without_judging_the_table(w, editor, serve, policy, configure):
    serve(docs=viewset())
    policy(Project, rules={"view": predicate(lambda principal, row: row.name == "project-A")})
    configure(PREDICATE_LIMIT=1)
    grant(w.alice, "add", on=Doc)
    assert [editor.post("/docs/", {"name": "x", "project": row.pk}).status_code for row in (w.pA, w.pB)] == [201, 400]


def test_a_model_with_no_policy_is_left_as_declared(w, editor, serve):
    serve(
        docs=viewset(
            serializer_class=serializer(fields=["owner", "notes"], notes=serializers.StringRelatedField(many=True))
        )
    )
    Note.objects.create(name="note", doc=w.a1)
    assert editor.patch(f"/docs/{w.a1.pk}/", {"owner": w.bob.pk}).json() == {"owner": w.bob.pk, "notes": ["note"]}


@pytest.mark.parametrize("encoding", ["json", "multipart"])
def test_hidden_members_are_omitted_on_read_and_kept_on_write(w, editor, serve, tags, encoding):
    serve(docs=viewset(serializer_class=serializer(fields=["name", "tags"])))
    url = f"/docs/{w.a1.pk}/"
    body = editor.get(url).json()
    assert sorted(body["tags"]) == [tags[0].pk, tags[1].pk]
    assert sorted(editor.put(url, body, format=encoding).json()["tags"]) == sorted(body["tags"])
    assert w.a1.tags.count() == 5
    assert editor.put(url, {"name": "x", "tags": [tag.pk for tag in tags]}, format=encoding).status_code == 200
    assert editor.put(url, {"name": "x", "tags": [tags[4].pk]}, format=encoding).status_code == 400
    assert editor.put(url, {"name": "x", "tags": []}, format=encoding).json()["tags"] == []
    assert set(w.a1.tags.all()) == set(tags[2:])


@pytest.mark.parametrize("clear", [lambda doc: doc.tags.set([]), lambda doc: doc.tags.clear()])
def test_hidden_members_survive_nested_code(w, editor, serve, tags, clear):
    nested = serializer(
        fields=["tags"], tags=serializer(Tag)(many=True), update=lambda self, doc, data: clear(doc) or doc
    )
    serve(docs=viewset(serializer_class=nested))
    assert editor.put(f"/docs/{w.a1.pk}/", {"tags": []}).json() == {"tags": []}
    assert set(w.a1.tags.all()) == set(tags[2:])


@pytest.mark.parametrize(
    "field",
    [
        serializers.PrimaryKeyRelatedField(queryset=User.objects.all(), allow_null=True, required=False),
        serializers.SlugRelatedField("username", queryset=User.objects.all(), allow_null=True, default=None),
        serializers.SlugRelatedField("username", queryset=User.objects.all()),
    ],
)
def test_a_hidden_reviewer_survives(w, editor, serve, reviewed, field):
    serve(docs=viewset(serializer_class=serializer(fields=["name", "reviewer"], reviewer=field)))
    url = f"/docs/{w.a1.pk}/"
    body = editor.get(url).json()
    assert body["reviewer"] in (None, w.bob.pk)
    for sent, encoding in [
        (body, "json"),
        ({"name": "x"}, "json"),
        ({"name": "x", "reviewer": None}, "json"),
        ({"name": "x"}, "multipart"),
    ]:
        assert editor.put(url, sent, format=encoding).status_code == 200
        assert stored(w.a1).reviewer == w.bob
    assert editor.patch(url, {"name": "y"}).status_code == 200
    assert stored(w.a1).reviewer == w.bob


def test_a_visible_reviewer_can_be_cleared(w, editor, serve, reviewed):
    serve(docs=viewset())
    grant(w.alice, "view", on=w.bob)
    assert editor.patch(f"/docs/{w.a1.pk}/", {"reviewer": None}).status_code == 200
    assert stored(w.a1).reviewer is None


def test_a_hidden_nested_row_survives_the_null_it_rendered_as(w, editor, serve, reviewed):
    nested = serializer(fields=["name", "reviewer"], reviewer=serializer(User, ["first_name"])(allow_null=True))
    serve(docs=viewset(serializer_class=nested))
    body = editor.get(f"/docs/{w.a1.pk}/").json()
    assert editor.put(f"/docs/{w.a1.pk}/", body).json() == {"name": "doc-a1", "reviewer": None}
    assert stored(w.a1).reviewer == w.bob


def test_a_protected_slug_cannot_be_guessed(w, editor, serve, policy):
    policy(Project, protected_fields=["name"])
    serve(docs=viewset(serializer_class=serializer(project=serializers.SlugRelatedField("name", queryset=PROJECTS))))
    assert editor.post("/docs/", {"name": "x", "project": "project-A"}).status_code == 400
    grant(w.alice, "view", on=Project, fields="name")
    assert editor.post("/docs/", {"name": "x", "project": "project-A"}).status_code == 201


def test_a_form_in_a_template_offers_no_hidden_row(w, editor, serve):
    serve(docs=viewset(renderer_classes=[renderers.HTMLFormRenderer]))
    page = editor.get(f"/docs/{w.a1.pk}/").content.decode()
    assert ("project-A" in page, "project-B" in page, "secret-a1" in page) == (True, False, False)


@pytest.mark.parametrize(
    "tag_ids",
    [
        serializers.ListField(child=serializers.IntegerField(), source="tags", write_only=True),
        serializers.ListField(
            child=serializers.PrimaryKeyRelatedField(queryset=Tag.objects.all()), source="tags", write_only=True
        ),
    ],
)
def test_a_list_of_keys_chooses_only_visible_rows(w, editor, serve, tag_ids):
    shown, hidden, kept = (factories.TagFactory() for _ in range(3))
    grant(w.alice, "view", on=shown)
    w.a1.tags.add(kept)
    serve(docs=viewset(serializer_class=serializer(fields=["tag_ids"], tag_ids=tag_ids)))
    url = f"/docs/{w.a1.pk}/"
    refused, missing = (editor.patch(url, {"tag_ids": [key]}) for key in (hidden.pk, 99999))
    assert (refused.status_code, refused.text.replace(f'"{hidden.pk}\\', '"99999\\')) == (400, missing.text)
    assert editor.patch(url, {"tag_ids": [shown.pk]}).status_code == 200
    assert set(w.a1.tags.all()) == {shown, kept}


class TestOwnChoices:
    @pytest.mark.parametrize("kind", [list, iter, frozenset])
    def test_a_field_whose_choices_are_a_list_cannot_choose_a_hidden_row(self, w, editor, serve, kind):
        class Listed(serializers.PrimaryKeyRelatedField):
            def get_queryset(self):
                return kind([w.pA, w.pB])

            def to_internal_value(self, data):
                return {row.pk: row for row in self.get_queryset()}.get(data) or self.fail("does_not_exist", pk_value=0)

        serve(docs=viewset(serializer_class=serializer(fields=["project"], project=Listed())))
        grant(w.alice, "add", on=Doc)
        assert [editor.post("/docs/", {"project": row.pk}).status_code for row in (w.pA, w.pB)] == [201, 400]
        page = editor.get("/docs/", HTTP_ACCEPT="text/html").text
        assert ("project-A" in page, "project-B" in page) == (True, False)

    def test_a_field_whose_choices_are_a_manager_answers_alike_for_hidden_and_missing(self, w, editor, serve):
        field = type("Managed", (serializers.PrimaryKeyRelatedField,), {"get_queryset": lambda self: Project.objects})
        serve(docs=viewset(serializer_class=serializer(fields=["project"], project=field())))
        body = {"project": w.pB.pk}
        hidden = editor.post("/docs/", body)
        w.pB.delete()
        assert (hidden.status_code, hidden.content) == (400, editor.post("/docs/", body).content)
        assert editor.post("/docs/", {"project": w.pA.pk}).status_code == 201
