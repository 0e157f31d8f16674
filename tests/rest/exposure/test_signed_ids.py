import logging
import time

import pytest
from django.contrib.auth.models import User
from django.urls import path
from rest_framework import exceptions, generics, permissions, serializers, views
from rest_framework.decorators import action, api_view, permission_classes
from rest_framework.response import Response

from accesscontrol import AccessDenied, ConfigurationError, assign, grant
from accesscontrol.models import Actor, Membership
from accesscontrol.rest import HasAccess, IsExposed, exposed_by
from accesscontrol.rest.api.me_actions_explain import ActionsView, MeView
from tests import factories
from tests.app.models import Doc, LogEntry, Process, Product, Project, Specimen
from tests.rest.support import names, outcome, serializer, stored, viewset

NOT_EXPOSED = (403, "ACCESS_DENIED")
ANONYMOUS = (401, "AUTHENTICATION_REQUIRED")
DENIED = (403, "PERMISSION_DENIED")
INVALID = (400, "INVALID_IDENTIFIER")
BOTH = {"permission_classes": [IsExposed, HasAccess]}


@pytest.fixture(autouse=True)
def actors(shops, api):
    """Alice is staff and bob a customer. The policy lets both do everything to the documents of pA."""
    w = shops
    Actor.objects.create(slug="guest", public=True)
    for user, slug in [(w.alice, "staff"), (w.bob, "customer")]:
        actor = Actor.objects.create(slug=slug, realm=w.north)
        Membership.objects.update_or_create(realm=w.north, user=user, defaults={"actor": actor})
        assign(user, "editor", on=w.pA)
        grant(user, ["delete", "publish"], on=[w.a1, w.a2])
        setattr(w, slug, api(user))
    w.anonymous = api(None)


class TestExposure:
    def test_a_public_actor_lets_everyone_reach_the_policy(self, w, serve):
        serve(products=viewset(Product, exposed_by={"*": ["guest"]}, **BOTH))
        assert names(w.anonymous.get("/products/")) == names(w.customer.get("/products/")) == ["advert"]
        assert outcome(w.customer.delete(f"/products/{w.advert.pk}/")) == DENIED

    @pytest.mark.parametrize(
        "declared", [{"exposed_by": {"*": ["staff"]}}, {"exposed_by": "staff"}, {"exposed_by": {"list": "staff"}}]
    )
    def test_an_operation_for_staff_is_closed_to_others(self, w, serve, declared):
        serve(docs=viewset(**declared, **BOTH))
        assert names(w.staff.get("/docs/")) == ["doc-a1", "doc-a2"]
        assert (outcome(w.customer.get("/docs/")), outcome(w.anonymous.get("/docs/"))) == (NOT_EXPOSED, ANONYMOUS)

    @pytest.mark.parametrize(
        "declared", [{}, {"exposed_by": {"create": ["staff"]}}, {"exposed_by": {"list": [], "*": ["staff"]}}]
    )
    def test_what_is_not_exposed_is_closed_to_superusers_too(self, w, serve, declared):
        serve(docs=viewset(**declared, **BOTH))
        w.alice.is_superuser = True
        assert (outcome(w.staff.get("/docs/")), outcome(w.anonymous.get("/docs/"))) == (NOT_EXPOSED, ANONYMOUS)

    @pytest.mark.parametrize(
        "classes",
        [
            [IsExposed, HasAccess],
            [HasAccess, IsExposed],
            [HasAccess & IsExposed],
            [HasAccess, IsExposed | permissions.IsAdminUser],
        ],
    )
    def test_exposure_answers_before_the_policy_in_any_order(self, w, serve, classes):
        serve(projects=viewset(Project, exposed_by="staff", permission_classes=classes))
        answers = [outcome(client.post("/projects/", {})) for client in (w.customer, w.staff, w.anonymous)]
        assert answers == [NOT_EXPOSED, DENIED, ANONYMOUS]

    def test_an_override_keeps_the_exposure_of_the_method_that_it_extends(self, w, serve):
        class Base(viewset(exposed_by={"*": ["guest"]}, **BOTH)):
            @exposed_by("staff")
            def list(self, request):
                return super().list(request)

        class Child(Base):
            def list(self, request):
                return super().list(request)

        serve(docs=Child)
        assert [client.get("/docs/").status_code for client in (w.staff, w.customer)] == [200, 403]

    def test_the_decorator_fits_function_views_and_classes(self, w, serve):
        @exposed_by("staff")
        @api_view()
        @permission_classes([IsExposed])
        def above(request):
            return Response({})

        @api_view()
        @permission_classes([IsExposed])
        @exposed_by("staff")
        def below(request):
            return Response({})

        serve(path("above/", above), path("below/", below), docs=exposed_by("staff")(viewset(**BOTH)))
        for url in ("/above/", "/below/", "/docs/"):
            assert [client.get(url).status_code for client in (w.staff, w.customer)] == [200, 403], url

    def test_the_browsable_api_shows_nothing_of_what_is_not_exposed(self, w, serve):
        serve(docs=viewset(exposed_by="staff", permission_classes=[HasAccess, IsExposed]))
        for url in ("/docs/", f"/docs/{w.a1.pk}/"):
            for method, status in [("get", 403), ("options", 200)]:
                page = getattr(w.customer, method)(url, HTTP_ACCEPT="text/html")
                assert page.status_code == status
                assert not [name for name in (w.a1.name, w.pA.name) if name in page.content.decode()]

    def test_an_inactive_user_has_no_actor(self, w, serve):
        serve(docs=viewset(exposed_by="staff", **BOTH))
        w.alice.is_active = False
        assert outcome(w.staff.get("/docs/")) == NOT_EXPOSED

    def test_update_covers_a_partial_update(self, w, serve):
        serve(docs=viewset(exposed_by={"update": ["staff"], "*": ["guest"]}, **BOTH))
        assert [client.patch(f"/docs/{w.a1.pk}/", {}).status_code for client in (w.staff, w.customer)] == [200, 403]

    def test_the_decorator_overrides_the_view(self, w, serve):
        class Docs(viewset(**BOTH)):
            @exposed_by("staff")
            @action(detail=True, methods=["post"])
            def publish(self, request, pk):
                return Response({})

        Docs.exposed_by = {"*": ["customer"]}
        serve(docs=Docs)
        assert [client.post(f"/docs/{w.a1.pk}/publish/").status_code for client in (w.staff, w.customer)] == [200, 403]

    def test_it_guards_a_plain_view_and_combines(self, w, serve):
        class Ping(views.APIView):
            permission_classes = [IsExposed | permissions.IsAdminUser]

            @exposed_by("staff")
            def get(self, request):
                return Response({})

        serve(path("ping/", Ping.as_view()))
        assert [w.staff.get("/ping/").status_code, w.customer.head("/ping/").status_code] == [200, 403]
        assert outcome(w.customer.get("/ping/")) == NOT_EXPOSED
        w.bob.is_staff = True
        assert w.customer.get("/ping/").status_code == 200

    def test_options_is_always_answered_and_reveals_nothing(self, w, serve):
        serve(docs=viewset(exposed_by="staff", **BOTH))
        for client in (w.anonymous, w.customer):
            response = client.options(f"/docs/{w.a1.pk}/")
            assert (response.status_code, "actions" in response.json()) == (200, False)

    def test_a_misspelt_operation_is_a_mistake(self, w, serve):
        serve(docs=viewset(exposed_by={"destory": ["staff"], "*": ["guest"]}, **BOTH))
        with pytest.raises(ConfigurationError, match="'destroy'"):
            w.customer.delete(f"/docs/{w.a1.pk}/")
        with pytest.raises(ConfigurationError, match="slugs"):
            exposed_by(lambda: None)


def ref(client, url, position=0):
    return {"HTTP_X_ACCESS_REF": client.get(url).json()[position]["_ref"]}


class Docs(viewset(**BOTH)):
    signed_ids = True
    exposed_by = {"*": ["staff", "customer"]}
    access_actions = {"set_reviewer": "change", "reviewers": "view"}
    required_flags = {"reviewers": ["create", "update"], "publish": []}

    @action(detail=True, methods=["put", "delete"])
    def set_reviewer(self, request, pk):
        return Response({})

    @action(detail=True)
    def reviewers(self, request, pk):
        return Response([])

    @action(detail=True, methods=["post"])
    def publish(self, request, pk):
        return Response({})


def producer(**attributes):
    return type("Producer", (Docs,), attributes).as_view(
        {"get": "list", "post": "create", "patch": "partial_update"}, detail=False
    )


class First(viewset(base=generics.RetrieveUpdateDestroyAPIView)):
    """Its URL names no row."""

    signed_ids = True
    crud_flags = ["update"]

    def get_object(self):
        return self.get_queryset().first()


class TestIdentifiers:
    @pytest.fixture(autouse=True)
    def routes(self, w, serve):
        def projects(flags):
            return viewset(Project, signed_ids=True, crud_flags=flags).as_view({"get": "list"})

        def nested(flags):
            return producer(
                crud_flags=flags,
                serializer_class=serializer(fields=["name"]),
                perform_create=lambda self, given: given.save(project_id=self.kwargs["project_pk"]),
            )

        serve(
            path("a/", producer(crud_flags={"update"})),
            path("b/", producer(crud_flags={"create": False, "update": False, "delete": True})),
            path("c/", producer(crud_flags={"list": ["create"]})),
            path("staff/", producer(exposed_by={"*": ["staff"]})),
            path("open-projects/", projects(["update"])),
            path("closed-projects/", projects([])),
            path("projects/<project_pk>/open/", nested(["create"])),
            path("projects/<project_pk>/closed/", nested([])),
            path("projects/<project_pk>/loose/", producer()),
            path("by-name/<project_name>/", producer()),
            path("by-pk/<pk>/", producer()),
            path("declared/<slug>/", producer(parent_url_kwarg="slug", parent_lookup_field="name")),
            path("projects/<project_pk>/first/", First.as_view()),
            path("first/", First.as_view()),
            path("named/<name>/", Docs.as_view({"get": "retrieve"}, lookup_field="name", detail=True)),
            path("odd/", producer(crud_flags=["updte"])),
            docs=Docs,
        )
        w.url = f"/docs/{w.a1.pk}/"

    def test_an_operation_on_a_row_needs_its_identifier(self, w, monkeypatch):
        mine = ref(w.staff, "/a/")
        assert w.staff.get(w.url, **mine).json()["name"] == "doc-a1"
        text = mine["HTTP_X_ACCESS_REF"]
        for wrong in (
            {},
            {"HTTP_X_ACCESS_REF": text[:5] + text[5].swapcase() + "x" + text[6:]},
            {"HTTP_X_ACCESS_REF": "é:é"},
            {"HTTP_X_ACCESS_REF": "x" * 10_000},
            ref(w.staff, "/a/", 1),
            ref(w.customer, "/a/"),
            ref(w.staff, "/open-projects/"),
        ):
            assert outcome(w.staff.get(w.url, **wrong)) == outcome(w.staff.patch(w.url, {}, **wrong)) == INVALID
        monkeypatch.setattr("accesscontrol.rest.exposure.signed_ids.time", lambda: time.time() + 3601)
        assert outcome(w.staff.get(w.url, **mine)) == INVALID

    def test_hidden_and_missing_rows_are_refused_alike(self, w):
        for sent in ({}, ref(w.staff, "/a/")):
            assert w.staff.get(f"/docs/{w.b1.pk}/", **sent).content == w.staff.get("/docs/999999/", **sent).content

    def test_it_is_bound_to_its_row_under_any_lookup(self, w):
        assert [w.staff.get(f"/named/doc-{name}/", **ref(w.staff, "/a/")).status_code for name in ("a1", "a2")] == [
            200,
            400,
        ]

    def test_its_producer_must_still_be_exposed_to_the_caller(self, w):
        sent = ref(w.staff, "/staff/")
        assert w.staff.get(w.url, **sent).status_code == 200
        Membership.objects.update(actor=Actor.objects.get(slug="customer"))
        assert outcome(w.staff.get(w.url, **sent)) == (403, "ACCESS_DENIED_FOR_INSTANCE_OF_BOUND_OPERATION")

    def test_its_producers_flags_decide_and_a_retrieve_does_not_change_them(self, w):
        a, b = ref(w.staff, "/a/"), ref(w.staff, "/b/")
        again = {"HTTP_X_ACCESS_REF": w.staff.get(w.url, **b).json()["_ref"]}
        assert [outcome(w.staff.patch(w.url, {"name": "b"}, **sent)) for sent in (b, again)] == [DENIED, DENIED]
        assert stored(w.a1).name == "doc-a1"
        updated = {"HTTP_X_ACCESS_REF": w.staff.patch(w.url, {"name": "a"}, **a).json()["_ref"]}
        assert outcome(w.staff.delete(w.url, **updated)) == DENIED
        assert w.staff.delete(w.url, **b).status_code == 204

    def test_flags_never_widen_the_policy(self, w, api):
        Membership.objects.create(realm=w.north, user=w.carol, actor=Actor.objects.get(slug="staff"))
        grant(w.carol, "view", on=w.a1)
        assert outcome(api(w.carol).patch(w.url, {}, **ref(api(w.carol), "/a/"))) == DENIED

    def test_create_needs_the_views_own_flag(self, w):
        body = {"name": "x", "project": w.pA.pk}
        assert [outcome(w.staff.post(url, body)) for url in ("/a/", "/c/")] == [DENIED, DENIED]
        assert "_ref" in w.staff.post("/docs/", body).json()

    def test_a_change_without_a_row_is_refused(self, w):
        assert outcome(w.staff.patch("/a/", [])) == INVALID

    def test_a_child_needs_create_on_the_relation_and_update_on_the_parent(self, w):
        def post(route, sent, project=w.pA):
            return w.staff.post(f"/projects/{project.pk}/{route}/", {"name": "x"}, **sent)

        opened, closed = ref(w.staff, "/open-projects/"), ref(w.staff, "/closed-projects/")
        assert [outcome(post("open", closed)), outcome(post("closed", opened))] == [DENIED, DENIED]
        assert [outcome(post("open", {})), outcome(post("open", opened, w.pB))] == [INVALID, INVALID]
        assert post("open", opened).status_code == 201
        assert w.staff.get(f"/projects/{w.pA.pk}/open/", **closed).status_code == 200
        assert Doc.objects.filter(name="x").count() == 1

    def test_the_child_goes_under_the_parent_whose_identifier_was_sent(self, w):
        other = Project.objects.create(name="other", org=w.pA.org)
        assign(w.alice, "editor", on=other)
        url, sent = f"/projects/{w.pA.pk}/loose/", ref(w.staff, "/open-projects/")
        assert outcome(w.staff.post(url, {"name": "x", "project": other.pk}, **sent)) == INVALID
        assert not Doc.objects.filter(name="x")
        assert w.staff.post(url, {"name": "x", "project": w.pA.pk}, **sent).status_code == 201

    @pytest.mark.parametrize(("route", "field"), [("by-name", "name"), ("declared", "name"), ("by-pk", "pk")])
    def test_a_route_may_name_the_parent_in_other_ways(self, w, route, field):
        def post(project, sent):
            return w.staff.post(f"/{route}/{getattr(project, field)}/", {"name": "x", "project": w.pA.pk}, **sent)

        opened, closed = ref(w.staff, "/open-projects/"), ref(w.staff, "/closed-projects/")
        assert [outcome(post(w.pA, sent)) for sent in ({}, closed)] == [INVALID, DENIED]
        assert [post(project, opened).status_code for project in (w.pB, w.pA)] == [400, 201]

    @pytest.mark.parametrize(("model", "key"), [(LogEntry, "pk"), (Specimen, "code")])
    def test_a_parent_named_by_its_column_is_compared_too(self, w, serve, policy, model, key):
        policy(Process)
        policy(model, parent="process")
        mine, other = Process.objects.create(pk=1, code=2), Process.objects.create(pk=2, code=1)
        grant(w.alice, "view", on=Process)
        grant(w.alice, "add", on=model)
        extra = {"realm": factories.RealmFactory()} if model is LogEntry else {}
        shape = serializer(model, ["process_id"], process_id=serializers.IntegerField())
        children = viewset(model, shape, signed_ids=True, perform_create=lambda self, given: given.save(**extra))
        serve(path("<process_pk>/rows/", children.as_view({"post": "create"})), all=viewset(Process, signed_ids=True))
        sent = ref(w.staff, "/all/")
        assert outcome(w.staff.post("/1/rows/", {"process_id": getattr(other, key)}, **sent)) == INVALID
        assert w.staff.post("/1/rows/", {"process_id": getattr(mine, key)}, **sent).status_code == 201

    def test_a_parent_that_no_row_could_be_is_invalid(self, w):
        assert outcome(w.staff.get("/by-name/a%00b/", **ref(w.staff, "/open-projects/"))) == INVALID

    def test_a_row_that_the_view_finds_itself_is_changed_with_its_own_identifier(self, w):
        own = {"HTTP_X_ACCESS_REF": w.staff.get("/first/").json()["_ref"]}
        for url in ("/first/", f"/projects/{w.pA.pk}/first/"):
            for wrong in ({}, ref(w.staff, "/a/", 1), ref(w.staff, "/open-projects/")):
                assert outcome(w.staff.patch(url, {}, **wrong)) == INVALID
            assert outcome(w.staff.patch(url, {}, **ref(w.staff, "/b/"))) == DENIED
            assert [w.staff.patch(url, {}, **own).status_code, w.staff.delete(url, **own).status_code] == [200, 403]

    def test_a_parents_identifier_does_not_change_its_children(self, w):
        assert outcome(w.staff.patch(f"/projects/{w.pA.pk}/open/", [], **ref(w.staff, "/open-projects/"))) == INVALID

    def test_the_browsable_api_shows_a_row_only_with_its_identifier(self, w):
        pages = [w.staff.get(w.url, HTTP_ACCEPT="text/html", **sent) for sent in ({}, ref(w.staff, "/b/"))]
        assert [(page.status_code, b"doc-a1" in page.content) for page in pages] == [(400, False), (200, True)]

    @pytest.mark.parametrize(
        ("source", "setting", "listing"), [("/a/", 200, 200), ("/b/", 403, 403), ("/c/", 403, 200)]
    )
    def test_references_need_update_and_their_choices_create_or_update(self, w, source, setting, listing):
        sent = ref(w.staff, source)
        assert w.staff.patch(w.url, {"reviewer": w.bob.pk}, **sent).status_code == setting
        assert {getattr(w.staff, m)(f"{w.url}set_reviewer/", **sent).status_code for m in ("put", "delete")} == {
            setting
        }
        assert w.staff.get(f"{w.url}reviewers/", **sent).status_code == listing
        assert w.staff.post(f"{w.url}publish/", **sent).status_code == 200

    def test_a_misspelt_flag_is_a_mistake(self, w):
        with pytest.raises(ConfigurationError, match="'update'"):
            w.staff.get("/odd/")

    def test_the_log_says_which_step_refused(self, w, caplog):
        with caplog.at_level(logging.DEBUG, "accesscontrol"):
            w.customer.get("/staff/")
            w.staff.get(w.url)
            w.staff.post("/docs/", {"name": "x", "project": w.pA.pk, "secret": "x"})
        steps = [record.getMessage().split()[0] for record in caplog.records if record.name == "accesscontrol"]
        assert steps == ["Exposure", "Identifier", "Policy"]


class Recorder:
    calls = []
    error = None

    def is_suitable(self, operation, principal):
        return operation.name != "list"

    def success(self, operation, principal, request):
        self.calls.append((operation.name, principal.user, request.method))
        if self.error:
            raise self.error


class TestInterceptors:
    @pytest.fixture(autouse=True)
    def recorder(self, serve, configure, monkeypatch):
        class Ping(views.APIView):
            permission_classes = [IsExposed]
            exposed_by = "staff"

            def post(self, request):
                User.objects.create(username="pinged")
                return Response({})

        monkeypatch.setattr(Recorder, "calls", [])
        configure(INTERCEPTORS=[f"{__name__}.Recorder"])
        serve(path("ping/", Ping.as_view()), docs=type("V", (Docs,), {"signed_ids": False}))

    def test_they_run_once_for_a_suitable_request(self, w):
        w.staff.get("/docs/")
        w.staff.get(f"/docs/{w.a1.pk}/", HTTP_ACCEPT="text/html")
        w.staff.patch(f"/docs/{w.a1.pk}/", {})
        w.staff.post(f"/docs/{w.a1.pk}/publish/")
        w.staff.post("/ping/")
        expected = [("retrieve", "GET"), ("partial_update", "PATCH"), ("publish", "POST"), ("create", "POST")]
        assert Recorder.calls == [(name, w.alice, method) for name, method in expected]

    def test_they_do_not_run_for_a_refused_one(self, w):
        w.staff.get(f"/docs/{w.b1.pk}/")
        w.staff.post(f"/docs/{w.b1.pk}/publish/")
        w.staff.patch(f"/docs/{w.a1.pk}/", {"secret": "x"})
        w.customer.post("/ping/")
        w.anonymous.options("/docs/")
        assert Recorder.calls == []

    @pytest.mark.parametrize("error", [AccessDenied(), exceptions.PermissionDenied()])
    def test_one_that_raises_refuses_and_nothing_is_saved(self, w, monkeypatch, error):
        monkeypatch.setattr(Recorder, "error", error)
        url = f"/docs/{w.a1.pk}/"
        answers = [w.staff.get(url), w.staff.patch(url, {"name": "x"}), w.staff.delete(url), w.staff.post("/ping/")]
        assert [outcome(answer) for answer in answers] == [DENIED] * 4
        assert (stored(w.a1).name, User.objects.filter(username="pinged").exists()) == ("doc-a1", False)

    def test_a_refusal_undoes_what_a_views_own_get_handler_wrote(self, w, serve, monkeypatch):
        class Counting(viewset()):
            def retrieve(self, request, pk):
                User.objects.create(username="counted")
                return super().retrieve(request, pk)

        serve(docs=Counting)
        monkeypatch.setattr(Recorder, "error", AccessDenied())
        assert outcome(w.staff.get(f"/docs/{w.a1.pk}/")) == DENIED
        assert not User.objects.filter(username="counted")

    def test_they_may_refuse_our_own_questions(self, w, serve, monkeypatch):
        serve(path("me/", MeView.as_view()), path("actions/", ActionsView.as_view()))
        monkeypatch.setattr(Recorder, "is_suitable", lambda *args: True)
        monkeypatch.setattr(Recorder, "error", AccessDenied())
        assert [outcome(w.staff.get(url)) for url in ("/me/", "/actions/?model=app.doc&id=1")] == [DENIED] * 2
        assert outcome(w.anonymous.get("/me/")) == (401, "INVALID_TOKEN")

    @pytest.mark.parametrize("name", ["no.such.Thing", "tests.factories.UserFactory"])
    def test_one_that_cannot_be_loaded_is_a_mistake(self, w, configure, name):
        configure(INTERCEPTORS=[name])
        with pytest.raises(ConfigurationError, match=name):
            w.staff.get("/docs/")
