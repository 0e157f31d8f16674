import pytest
from django.db.models import Count, Sum
from rest_framework import permissions, serializers, validators
from rest_framework.decorators import action
from rest_framework.response import Response

from accesscontrol import grant
from accesscontrol.rest import HasAccess
from tests import factories
from tests.app.models import Doc, Project
from tests.enforcement.support import everything
from tests.rest.support import DENIED, outcome, serializer, stored, viewset

pytestmark = pytest.mark.usefixtures("enforcing")


@pytest.fixture(params=[HasAccess, permissions.AllowAny])
def route(request, serve):
    """Routes /rows/, with the guard and without."""

    def serving(model=Doc, shape=None, **attributes):
        serve(rows=viewset(model, shape, permission_classes=[request.param], **attributes))

    return serving


def computed(model, function):
    return serializer(model, ["value"], value=serializers.SerializerMethodField(), get_value=staticmethod(function))


def values(client):
    return [row.get("value", "omitted") for row in client.get("/rows/").json()]


class TestReads:
    @pytest.fixture
    def alice(self, w, api):
        """She views pA and both its documents, and the secret of a1 alone."""
        grant(w.alice, "view", on=[w.pA, w.a1, w.a2])
        grant(w.alice, "view", on=w.a1, fields=["secret"])
        factories.DocFactory(project=w.pA, pages=100)
        return api(w.alice)

    @pytest.mark.parametrize(
        "function", [lambda doc: doc.secret, lambda doc: doc.secret.lower(), lambda doc: f"{doc.secret}"]
    )
    def test_a_method_field_that_reads_a_hidden_value_is_omitted(self, alice, route, function):
        route(Doc, computed(Doc, function))
        assert values(alice) == ["secret-a1", "omitted"]

    def test_so_is_a_property(self, alice, route, monkeypatch):
        monkeypatch.setattr(Doc, "value", property(lambda doc: doc.secret[-2:]), raising=False)
        route(Doc, serializer(fields=["value"]))
        assert values(alice) == ["a1", "omitted"]

    def test_so_is_one_that_fails_on_a_hidden_row(self, w, alice, route):
        grant(w.alice, "view", on=w.b1)
        route(Doc, computed(Doc, lambda doc: doc.project.name))
        assert values(alice) == ["project-A", "project-A", "omitted"]

    def test_any_other_error_is_raised(self, alice, route):
        route(Doc, computed(Doc, lambda doc: doc.misspelt))
        with pytest.raises(AttributeError, match="misspelt"):
            values(alice)

    def test_a_count_in_a_method_field(self, alice, route):
        route(Project, computed(Project, lambda project: project.docs.count()))
        assert values(alice) == [2]

    @pytest.mark.parametrize(
        ("total", "expected"), [(Count("docs"), 2), (Sum("docs__pages"), 2), (Count("docs__secret"), 1)]
    )
    def test_an_annotation(self, alice, route, total, expected):
        route(Project, computed(Project, lambda row: row.total), queryset=Project.objects.annotate(total=total))
        assert values(alice) == [expected]

    @pytest.mark.parametrize(("model", "lookup"), [(Doc, "secret"), (Project, "docs__secret")])
    def test_values(self, alice, route, model, lookup):
        route(model, list=lambda view, request: Response(model.objects.values_list(lookup, flat=True)))
        assert sorted(alice.get("/rows/").json(), key=str) == [None, "secret-a1"]


@pytest.mark.parametrize(
    "options",
    [
        {"name": serializers.CharField(validators=[validators.UniqueValidator(Doc.objects.all())])},
        {"meta": {"validators": [validators.UniqueTogetherValidator(Doc.objects.all(), ["name", "pages"])]}},
    ],
)
def test_a_uniqueness_validator_sees_hidden_rows(w, editor, route, options):
    route(Doc, serializer(fields=["name", "pages", "project"], **options))
    answers = [editor.post("/rows/", {"name": name, "pages": 1, "project": w.pA.pk}) for name in ("doc-b1", "new")]
    assert [answer.status_code for answer in answers] == [400, 201]


class TestExtraActions:
    @pytest.fixture
    def run(self, editor, route):
        def running(write):
            @action(["post"], detail=False)
            def work(view, request):
                write()
                return Response({})

            route(work=work, access_actions={"work": "list"})
            return editor.post("/rows/work/")

        return running

    @pytest.mark.parametrize(
        "write",
        [
            lambda w: Doc.objects.update(secret="x"),
            lambda w: Doc.objects.bulk_update([Doc(pk=w.a1.pk, secret="x")], ["secret"]),
            lambda w: Doc.objects.bulk_create([Doc(name="x", project=w.pA), Doc(name="x", project=w.pB)]),
            lambda w: w.pA.docs.add(w.b1),
        ],
    )
    def test_a_denied_write_is_a_403(self, w, run, write):
        before = everything()
        assert outcome(run(lambda: write(w)))[0] == DENIED[0]
        assert everything() == before

    def test_an_allowed_one_spares_hidden_rows(self, w, run):
        assert run(lambda: Doc.objects.update(pages=5)).status_code == 200
        assert (stored(w.a1).pages, stored(w.b1).pages) == (5, 1)


def test_a_hidden_row_that_stays_linked_does_not_reach_the_projects_code(w, api, serve):
    seen = []
    shape = serializer(fields=["project", "tags"], validate=lambda self, given: seen.append(given) or given)
    serve(docs=viewset(serializer_class=shape))
    w.b1.tags.add(factories.TagFactory())
    grant(w.bob, ["view", "change"], on=w.b1)
    assert api(w.bob).put(f"/docs/{w.b1.pk}/", {"project": w.pB.pk, "tags": []}, format="json").status_code == 200
    assert (seen, stored(w.b1).project, w.b1.tags.count()) == ([{"project": None, "tags": []}], w.pB, 1)


@pytest.mark.parametrize("rows", [1, 5])
def test_hidden_parents_cost_no_query_each(w, api, serve, rows, django_assert_max_num_queries):
    shape = serializer(fields=["project"], project=serializer(Project, ["name"])())
    serve(docs=viewset(serializer_class=shape))
    grant(w.bob, "view", on=factories.DocFactory.create_batch(rows))
    with django_assert_max_num_queries(3):
        assert api(w.bob).get("/docs/").json() == [{"project": None}] * rows
