import pytest
from django.contrib.auth.models import User
from django.db import connection
from django.db.models import Prefetch
from django.test.utils import CaptureQueriesContext
from rest_framework import serializers

from accesscontrol import assign, grant, granted, me, predicate, where
from accesscontrol.rest import ActionsField
from tests import factories
from tests.app.models import Doc, Note, Org, Project, Tag
from tests.rest.support import serializer, stored, viewset


class OwnLookup(serializers.RelatedField):
    def to_internal_value(self, data):
        return Project.objects.get(pk=data)

    def to_representation(self, value):
        return value.pk


@pytest.fixture
def tags(w):
    """a1 has five tags, of which alice sees the first two."""
    found = [factories.TagFactory(name=f"tag-{number}") for number in range(5)]
    w.a1.tags.set(found)
    grant(w.alice, "view", on=found[:2])
    return found


@pytest.fixture
def reviewed(w, policy):
    """Users have a policy, and a1's reviewer is hidden from alice."""
    policy(User, rules={"view": granted() | where(pk=me)})
    Doc.objects.filter(pk=w.a1.pk).update(reviewer=w.bob)


PROJECTS = Project.objects.all()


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


def test_depth_shows_no_hidden_row(w, editor, serve, tags):
    serve(docs=viewset(serializer_class=serializer(meta={"depth": 2})))
    body = editor.get(f"/docs/{w.a1.pk}/").json()
    assert (body["project"]["name"], body["project"]["org"]) == ("project-A", None)
    assert sorted(tag["name"] for tag in body["tags"]) == ["tag-0", "tag-1"]


class Filtering(serializers.ListSerializer):
    def to_representation(self, data):
        return super().to_representation(data.exclude(name="tag-0"))


@pytest.mark.parametrize(
    ("field", "expected"),
    [
        (serializers.CharField(source="project.name"), "project-A"),
        (serializers.CharField(source="project.org.name"), None),
        (serializers.CharField(source="project.org"), None),
        (serializers.StringRelatedField(source="project.org"), None),
        (serializers.SlugRelatedField("org__name", source="project", read_only=True), None),
        (serializers.PrimaryKeyRelatedField(source="project.org.projects", many=True, read_only=True), None),
        (serializers.IntegerField(source="tags.count"), 2),
        (serializers.CharField(source="tags.last"), "tag-1"),
        (serializers.StringRelatedField(source="tags.all", many=True), ["tag-0", "tag-1"]),
        (serializers.ListField(source="tags.all", child=serializers.CharField()), ["tag-0", "tag-1"]),
        (serializers.StringRelatedField(source="loaded", many=True), ["tag-0", "tag-1"]),
        (serializers.SlugRelatedField("secret", source="project.docs", many=True, read_only=True), []),
        (
            serializer(Tag, ["name"], {"list_serializer_class": Filtering})(source="tags", many=True),
            [{"name": "tag-1"}],
        ),
        (serializer(fields=["name", "secret"])(source="*"), {"name": "doc-a1"}),
        (serializer(fields=["name", "secret"])(source="project.docs.first"), {"name": "doc-a1"}),
        (serializers.CharField(source="secret.upper"), "omitted"),
        (serializers.ReadOnlyField(source="project.docs.first.secret"), "omitted"),
        (serializers.CharField(source="owner.username", default="nobody"), "nobody"),
        (serializers.CharField(source="absent", required=False), "omitted"),
    ],
)
def test_a_source_shows_nothing_hidden(w, editor, serve, tags, field, expected):
    rows = Doc.objects.prefetch_related(Prefetch("tags", Tag.objects.order_by("pk"), to_attr="loaded"))
    serve(docs=viewset(serializer_class=serializer(fields=["value"], value=field), queryset=rows))
    value = editor.get(f"/docs/{w.a1.pk}/").json().get("value", "omitted")
    assert (sorted(value, key=str) if isinstance(value, list) else value) == expected


def test_display_names_and_method_fields_follow_the_field_they_are_named_after(w, editor, serve, policy):
    policy(Doc, protected_fields=["status", "secret"])
    shown = serializer(
        fields=["label", "secret"],
        label=serializers.CharField(source="get_status_display"),
        secret=serializers.SerializerMethodField(),
        get_secret=lambda self, row: row.secret,
    )
    serve(docs=viewset(serializer_class=shown))
    grant(w.alice, "view", on=w.a1, fields="*")
    assert editor.get("/docs/").json() == [{"label": "draft", "secret": "secret-a1"}, {}]


def test_serializers_swapped_in_or_called_while_rendering_are_guarded(w, editor, serve):
    class Swapping(serializer(Project, ["org", "docs"])):
        def to_representation(self, project):
            self.fields["org"] = serializer(Org)()
            data = super().to_representation(project)
            data["docs"] = serializer(fields=["name", "secret"])(Doc.objects.order_by("pk"), many=True).data
            return data

    serve(projects=viewset(Project, Swapping))
    assert editor.get("/projects/").json() == [{"org": None, "docs": [{"name": "doc-a1"}, {"name": "doc-a2"}]}]


def test_a_protected_slug_cannot_be_guessed(w, editor, serve, policy):
    policy(Project, protected_fields=["name"])
    serve(docs=viewset(serializer_class=serializer(project=serializers.SlugRelatedField("name", queryset=PROJECTS))))
    assert editor.post("/docs/", {"name": "x", "project": "project-A"}).status_code == 400
    grant(w.alice, "view", on=Project, fields="name")
    assert editor.post("/docs/", {"name": "x", "project": "project-A"}).status_code == 201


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


@pytest.mark.parametrize("limit", [200, 0])
def test_the_query_count_does_not_grow_with_the_page(w, api, serve, policy, configure, limit):
    configure(INLINE_LIMIT=limit)
    policy(User, rules={"view": granted() | where(username__icontains="b")})
    shown = serializer(
        meta={"depth": 1},
        project=serializer(Project, org=serializer(Org)(), actions=ActionsField())(),
        title=serializers.CharField(source="project.org.name"),
        labels=serializers.SlugRelatedField("name", source="tags", many=True, read_only=True),
        actions=ActionsField(),
    )
    serve(docs=viewset(serializer_class=shown))
    tag, counts = factories.TagFactory(), []
    assign(w.alice, "editor", on=w.A)
    grant(w.alice, "view", on=tag)
    for total in (10, 1000):
        Project.objects.bulk_create(
            Project(name="p", org=w.A) for _ in range(total - 2 - Doc.objects.filter(name="d").count())
        )
        Doc.objects.bulk_create(Doc(name="d", project=p, owner=w.bob) for p in Project.objects.filter(docs=None))
        tag.docs.set(Doc.objects.all())
        grant(w.alice, "view", on=Doc.objects.order_by("pk")[:5], fields="secret")
        with CaptureQueriesContext(connection) as queries:
            body = api(w.alice).get("/docs/").json()
        assert (len(body), sum("secret" in row for row in body), body[-1]["labels"]) == (total, 4, [tag.name])
        counts.append(len(queries))
    assert counts[0] == counts[1]
