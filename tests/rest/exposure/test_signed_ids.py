"""Signed identifiers, and the nested routes that use them."""

import logging
import time

import pytest
from django.urls import path
from rest_framework import generics, serializers

from accesscontrol import ConfigurationError, assign, grant
from accesscontrol.models import Actor, Membership
from tests import factories
from tests.app.models import Binder, Company, Doc, LogEntry, Process, Project, Specimen, Tag
from tests.rest.exposure.support import Docs
from tests.rest.support import DENIED, outcome, serializer, stored, viewset

INVALID = (400, "INVALID_IDENTIFIER")


def ref(client, url, position=0):
    return {"HTTP_X_ACCESS_REF": client.get(url).json()[position]["_ref"]}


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
    def routes(self, w, actors, serve):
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


class TestParentInTheUrl:
    def test_a_parent_in_the_url_needs_a_parent_in_the_policy(self, w, editor, serve):
        serve(tags=viewset(Tag, signed_ids=True, parent_url_kwarg="doc"))
        with pytest.raises(ConfigurationError, match="no parent"):
            editor.get("/tags/")

    def test_of_several_parents_the_last_in_the_url_is_meant(self, t, api, serve):
        children = viewset(Binder, signed_ids=True).as_view({"get": "list"})
        serve(
            path("in/<company_pk>/", children),
            path("in/<company_pk>/<binder_pk>/", children),
            path("unclear/<parent_pk>/", children),
            companies=viewset(Company, signed_ids=True),
            binders=viewset(Binder, signed_ids=True),
        )
        assign(t.ann, "reader", on=t.acme)
        client = api(t.ann)
        refs = [{}, ref(client, "/companies/"), ref(client, "/binders/")]
        assert [client.get(f"/in/{t.acme.pk}/", **sent).status_code for sent in refs] == [400, 200, 400]
        assert [client.get(f"/in/{t.acme.pk}/{t.top.pk}/", **sent).status_code for sent in refs] == [400, 400, 200]
        with pytest.raises(ConfigurationError, match="binder_pk or company_pk"):
            client.get(f"/unclear/{t.acme.pk}/")
