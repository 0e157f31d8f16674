"""Serializers and views in shapes other than a ModelSerializer over rows."""

import django_filters
import pytest
from django.db.models import F, ProtectedError, RestrictedError
from django.urls import path
from django_filters.rest_framework import DjangoFilterBackend
from rest_framework import generics, serializers
from rest_framework.exceptions import NotAuthenticated, PermissionDenied
from rest_framework.filters import SearchFilter
from rest_framework.pagination import CursorPagination
from rest_framework.permissions import AllowAny
from rest_framework.response import Response

from accesscontrol import ConfigurationError, assign, grant
from accesscontrol.rest import ActionsField, HasAccess
from tests import factories
from tests.app.models import Doc, KeyedChild, Note, Org, Project, SlugKeyed, Tag
from tests.rest.support import names, outcome, serializer, stored, viewset

DENIED = (403, "PERMISSION_DENIED")


def plain(**declared):
    return type("Plain", (serializers.Serializer,), declared)


def text(**options):
    return serializers.CharField(required=False, **options)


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
    def test_a_nested_model_is_watched_without_a_relation_to_it(self, w, editor, serve, extra):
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
        assert outcome(editor.patch(f"/projects/{w.pA.pk}/", {"docs": [{"name": "doc-b1"}]})) == DENIED
        assert stored(w.b1).project == w.pB
        assert editor.patch(f"/projects/{w.pA.pk}/", {"docs": [{"name": "doc-a1"}]}).status_code == 200

    def test_a_bulk_create_that_returns_no_keys_is_judged(self, w, editor, serve):
        def create(self, values):
            return Doc.objects.bulk_create([Doc(**values)], ignore_conflicts=True)[0]

        serve(docs=viewset(serializer_class=serializer(fields=["name", "project"], create=create)))
        grant(w.alice, "view", on=w.pB)
        assert [editor.post("/docs/", {"name": "x", "project": p.pk}).status_code for p in (w.pB, w.pA)] == [403, 201]
        assert Doc.objects.get(name="x").project == w.pA


class TestOutput:
    def test_values_keep_annotations_and_lose_what_could_be_hidden(self, w, editor, serve):
        rows = Doc.objects.filter(pk=w.a1.pk).values("name", "secret", size=F("pages"))
        serve(docs=viewset(serializer_class=plain(name=text(), secret=text(), size=text()), queryset=rows))
        assert editor.get("/docs/").json() == [{"name": "doc-a1", "size": "1"}]

    def test_lists_of_rows_in_a_dict_are_screened(self, w, editor, serve):
        def listing(self, request):
            summary = {"mine": [w.a1, w.b1], "tags": [], "secret": [], "totals": {"secret": "2"}}
            return Response(self.get_serializer(summary).data)

        shape = plain(
            mine=serializer(fields=["name", "secret"])(many=True),
            tags=serializer(Tag)(many=True),
            secret=serializers.JSONField(),
            totals=plain(secret=text())(),
        )
        serve(docs=viewset(serializer_class=shape, list=listing))
        assert editor.get("/docs/").json() == {"mine": [{"name": "doc-a1"}], "tags": [], "totals": {"secret": "2"}}

    def test_a_renamed_key_is_known_by_its_source_in_rendering_by_hand(self, w, editor, serve):
        def render(self, row):
            return serializers.ModelSerializer.to_representation(self, row)

        shape = serializer(fields=["secret"], secret=text(source="name"), to_representation=render)
        serve(docs=viewset(serializer_class=shape))
        assert editor.get(f"/docs/{w.a1.pk}/").json() == {"secret": "doc-a1"}

    @pytest.mark.parametrize("own", [False, True])
    def test_handing_over_to_a_hidden_row_shows_nothing(self, w, editor, serve, own):
        shape = serializer(to_representation=lambda self, row: serializer(Project, ["name"])(row.project).data)
        handler = {"retrieve": lambda self, request, pk: Response(shape(self.get_object()).data)} if own else {}
        serve(docs=viewset(serializer_class=shape, **handler))
        grant(w.alice, "view", on=w.b1)
        assert [editor.get(f"/docs/{row.pk}/").json() for row in (w.a1, w.b1)] == [{"name": "project-A"}, {}]

    @pytest.mark.parametrize("change", ["renders by hand", "copies its items", "has a manager"])
    def test_a_list_that_cannot_be_matched_with_its_rows_is_rendered_again(self, w, editor, serve, change):
        def listing(self, request):
            by_hand = {"to_representation": lambda self, row: {"name": row.name, "secret": row.secret}}
            shape = serializer(fields=["name", "secret"], **(by_hand if change == "renders by hand" else {}))
            data = shape(Doc.objects if change == "has a manager" else Doc.objects.all(), many=True).data
            if change == "copies its items":
                data[:] = map(dict, data)
            return Response(data)

        serve(docs=viewset(list=listing))
        assert sorted(editor.get("/docs/").json(), key=str) == [{"name": "doc-a1"}, {"name": "doc-a2"}]

    def test_the_errors_of_a_serializer_that_the_view_builds_are_left_alone(self, w, editor, serve):
        def update(self, request, pk, partial):
            given = serializer()(self.get_object(), data=request.data, partial=True)
            given.is_valid()
            return Response(given.errors, 400)

        serve(docs=viewset(update=update))
        assert list(editor.patch(f"/docs/{w.a1.pk}/", {"pages": "x"}).json()) == ["pages"]

    def test_a_link_to_the_row_itself_does_not_spell_a_hidden_field(self, w, editor, serve):
        link = serializers.HyperlinkedIdentityField("by-secret", lookup_field="secret")
        docs = viewset(serializer_class=serializer(fields=["link"], link=link))
        serve(path("s/<secret>/", docs.as_view({"get": "retrieve"}), name="by-secret"), docs=docs)
        grant(w.alice, "view", on=w.a1, fields="secret")
        assert [row.get("link") for row in editor.get("/docs/").json()] == ["http://testserver/s/secret-a1/", None]

    def test_a_field_that_reads_the_whole_row_its_own_way_is_screened(self, w, editor, serve):
        class OfProject(serializers.CharField):
            def get_attribute(self, row):
                return row.project

        serve(docs=viewset(serializer_class=serializer(fields=["home"], home=OfProject(source="*"))))
        grant(w.alice, "view", on=w.b1)
        assert [row["home"] for row in editor.get("/docs/").json()] == ["project-A", "project-A", None]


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


class TestViews:
    def test_the_model_may_be_known_only_to_get_serializer_class(self, w, editor, api, serve):
        class Create(generics.CreateAPIView):
            permission_classes = [HasAccess]

            def get_serializer_class(self):
                return serializer()

        serve(path("", Create.as_view()))
        body = {"name": "x", "project": w.pA.pk}
        assert [client.post("/", body).status_code for client in (api(w.bob), editor)] == [403, 201]

    def test_a_fault_in_get_queryset_is_not_taken_for_a_missing_login(self, w, editor, serve):
        serve(docs=viewset(Org, plain(), queryset=None, get_queryset=lambda self: self.request.user.nothing))
        with pytest.raises(AttributeError, match="nothing"):
            editor.get("/docs/")

    @pytest.mark.parametrize(
        ("error", "code"), [(PermissionDenied, "PERMISSION_DENIED"), (NotAuthenticated, "AUTHENTICATION_REQUIRED")]
    )
    def test_drfs_own_refusals_get_a_code(self, w, editor, serve, error, code):
        def listing(self, request):
            raise error("No.")

        serve(docs=viewset(list=listing))
        assert editor.get("/docs/").json() == {"detail": "No.", "code": code}

    def test_a_search_backend_may_be_given_a_list(self, w, editor, serve):
        serve(docs=viewset(get_queryset=lambda self: [w.a1, w.b1], filter_backends=[SearchFilter]))
        assert names(editor.get("/docs/")) == ["doc-a1"]

    @pytest.mark.parametrize("error", [ProtectedError, RestrictedError])
    def test_a_blocked_delete_does_not_name_what_blocks_it(self, w, editor, serve, error):
        def perform_destroy(self, row):
            raise error(f"Blocked by {w.b1}", {w.b1})

        serve(docs=viewset(perform_destroy=perform_destroy))
        grant(w.alice, "delete", on=w.a1)
        response = editor.delete(f"/docs/{w.a1.pk}/")
        assert (outcome(response), "doc-b1" in response.text) == ((409, "PROTECTED"), False)

    def test_a_filter_may_name_rows_and_annotations(self, w, editor, serve):
        class Filters(django_filters.FilterSet):
            tag = django_filters.CharFilter(
                method=lambda rows, name, value: rows.filter(tags__in=list(Tag.objects.filter(name=value)))
            )
            size = django_filters.NumberFilter(lookup_expr="gt")

        rows = Doc.objects.annotate(size=F("pages")).order_by("pk")
        serve(docs=viewset(queryset=rows, filter_backends=[DjangoFilterBackend], filterset_class=Filters))
        w.a1.tags.add(tag := factories.TagFactory(name="x"))
        assert names(editor.get("/docs/?tag=x&size=0")) == []
        grant(w.alice, "view", on=tag)
        assert [names(editor.get(f"/docs/?tag=x&size={size}")) for size in (0, 1)] == [["doc-a1"], []]

    def test_a_cursor_may_follow_an_annotation(self, w, editor, serve):
        pages = type("Pages", (CursorPagination,), {"ordering": "-title", "page_size": 1})
        serve(docs=viewset(queryset=Doc.objects.annotate(title=F("name")), pagination_class=pages))
        first = editor.get("/docs/")
        assert (names(first), names(editor.get(first.json()["next"]))) == (["doc-a2"], ["doc-a1"])

    def test_sliced_values_are_served_only_if_nothing_in_them_could_be_hidden(self, w, editor, serve):
        rows = Doc.objects.order_by("-pk").values("name")
        serve(docs=viewset(serializer_class=plain(name=text()), get_queryset=lambda self: rows[:1]))
        with pytest.raises(ConfigurationError, match="Sliced"):
            editor.get("/docs/")
        grant(w.alice, "view", on=Doc)
        assert names(editor.get("/docs/")) == ["doc-b1"]

    def test_an_async_handler_is_a_mistake(self, w, editor, serve):
        async def listing(self, request):
            pytest.fail()

        serve(docs=viewset(list=listing))
        with pytest.raises(ConfigurationError, match="async"):
            editor.get("/docs/")

    def test_a_parent_in_the_url_needs_a_parent_in_the_policy(self, w, editor, serve):
        serve(tags=viewset(Tag, signed_ids=True, parent_url_kwarg="doc"))
        with pytest.raises(ConfigurationError, match="no parent"):
            editor.get("/tags/")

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
