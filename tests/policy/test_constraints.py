"""A constraint takes access away at every entry point."""

from dataclasses import dataclass
from types import SimpleNamespace

import pytest
from asgiref.sync import async_to_sync
from django.template import Context, Template
from django.urls import path
from django.views import generic
from rest_framework.test import APIClient

import accesscontrol as ac
from accesscontrol import AccessDenied, ConfigurationError, access, assign, constraint, grant, where
from accesscontrol.decorators import requires
from tests.app.models import Doc, DocProxy, Project
from tests.rest.support import viewset
from tests.support import allowed
from tests.views.support import view

pytestmark = pytest.mark.usefixtures("declarations")


@pytest.fixture
def answers(w, serve, client):
    """What every entry point says about alice changing a row. She is an editor everywhere."""
    assign(w.alice, "editor")
    serve(path("edit/<pk>/", view(generic.UpdateView)), docs=viewset())
    rest, mine = APIClient(), access(w.alice)
    rest.force_authenticate(w.alice)
    client.force_login(w.alice)

    def passes(attempt):
        try:
            with ac.acting_as(w.alice):
                attempt()
        except AccessDenied:
            return False
        return True

    def ask(row):
        template = Template('{% load accesscontrol %}{% can "change" row %}')
        return {
            mine.can("change", row),
            mine.can("change", DocProxy.objects.get(pk=row.pk)),
            async_to_sync(mine.acan)("change", row),
            row in mine.filter("change", Doc),
            mine.actions_for([row])[row.pk]["change"],
            "name" in mine.fields("change", row),
            mine.apply(ac.RowContext(Doc, "change", row)).permitted,
            w.alice.has_perm("app.change_doc", row),
            passes(lambda: mine.save(row)),
            passes(lambda: requires("change", on="row")(lambda row: None)(row)),
            rest.patch(f"/docs/{row.pk}/", {}).status_code == 200,
            client.get(f"/edit/{row.pk}/").status_code == 200,
            template.render(Context({"row": row, "user": w.alice})) == "True",
        }

    return ask


def test_business_hours_change_the_answer_everywhere(w, answers):
    clock = SimpleNamespace(hour=10)

    @constraint(ac.EntityContext)
    def business_hours(context):
        if context.action == "change" and not 9 <= clock.hour < 17:
            context.deny("outside business hours")

    assert answers(w.a1) == {True}
    assert access(w.alice).can("change", Doc)
    clock.hour = 22
    assert not access(w.alice).can("change", Doc)
    assert answers(w.a1) == {False}
    assert access(w.alice).apply(ac.EntityContext(Doc, "change")).reasons == ("outside business hours",)
    assert access(w.alice).apply(ac.EntityContext(Doc, "view")).permitted


def test_a_narrowing_constraint_changes_the_answer_everywhere(w, answers):
    assert answers(w.b1) == {True}

    @constraint(ac.RowContext)
    def own_organisation(context):
        if context.model is Doc and context.action == "change":
            context.narrow(where(project__org=w.A))

    assert (answers(w.a1), answers(w.b1)) == ({True}, {False})
    grant(w.alice, "view", on=Project)
    w.a1.project = w.pB
    with pytest.raises(AccessDenied):
        access(w.alice).save(w.a1)


def test_a_constraint_on_view_reaches_list_and_rules_that_rely_on_it(w, policy):
    policy(Doc, rules={"view": ac.may("view", on="project")})
    assign(w.alice, "viewer")
    constraint(ac.RowContext)(
        lambda c: c.narrow(where(name="project-B")) if c.model is Project and c.action == "view" else None
    )
    assert allowed(w.alice, "list", Doc) == {w.b1}


def test_a_field_constraint_hides_any_field(w, serve):
    assign(w.alice, "editor")
    constraint(ac.FieldContext)(lambda c: c.deny() if c.field == "pages" and c.action != "add" else None)
    serve(docs=viewset())
    rest = APIClient()
    rest.force_authenticate(w.alice)
    assert "pages" not in access(w.alice).fields("view", w.a1) | set(rest.get("/docs/").json()[0])
    assert rest.patch(f"/docs/{w.a1.pk}/", {"pages": 2}).status_code == 403
    assert rest.post("/docs/", {"name": "x", "project": w.pA.pk, "pages": 2}).status_code == 403
    assert [access(w.alice).apply(ac.FieldContext(Doc, "view", name)).permitted for name in ("pages", "name")] == [
        False,
        True,
    ]


def test_a_repeat_check_costs_no_query_with_a_constraint(w, django_assert_num_queries):
    assign(w.alice, "viewer", on=w.A)
    constraint(ac.RowContext)(lambda context: context.narrow(where(name__icontains="A")))
    row = Doc.objects.get(pk=w.a1.pk)
    assert access(w.alice).can("view", row)
    with django_assert_num_queries(0):
        assert access(w.alice).can("view", row)


def test_no_context_is_built_while_nothing_is_registered(w, monkeypatch):
    for kind in (ac.EntityContext, ac.RowContext, ac.FieldContext):
        monkeypatch.setattr(kind, "__init__", None)
    assign(w.alice, "viewer")
    assert "name" in access(w.alice).fields("view", w.a1)


def test_constraints_only_take_away_and_spare_superusers(w):
    constraint(ac.AccessContext)(lambda context: None if context.principal == w.bob else context.deny())
    w.alice.is_superuser = True
    assert (allowed(w.bob, "view", Doc), len(allowed(w.alice, "view", Doc))) == (set(), 3)
    assert not access(w.bob).apply(ac.RowContext(Doc, "view", w.a1)).permitted
    assert not access(w.bob).apply(ac.RowContext(Doc, "change")).permitted


def test_an_application_may_define_contexts(w):
    @dataclass
    class Export(ac.AccessContext):
        rows: int

    class Bulk(ac.RowContext):
        pass

    constraint(Export)(lambda context: context.deny("too many") if context.rows > 10 else None)
    constraint(Bulk)(lambda context: context.narrow(where(name="doc-a1")))
    assign(w.alice, "viewer")
    assert [access(w.alice).apply(Export(rows)).permitted for rows in (10, 11)] == [True, False]
    assert [access(w.alice).apply(Bulk(Doc, "view", row)).permitted for row in (w.a1, w.a2)] == [True, False]
    assert access(w.alice).can("view", w.a2)
    w.alice.is_active = False
    assert not access(w.alice).apply(Export(1)).permitted


async def later(context):
    context.deny()


@pytest.mark.parametrize(
    ("mistake", "error"),
    [
        (lambda: constraint(Doc), ConfigurationError),
        (lambda: constraint(ac.RowContext)(later), ConfigurationError),
        (lambda: constraint(ac.RowContext)(lambda context: False), ConfigurationError),
        (lambda: constraint(ac.RowContext)(lambda context: context.narrow({"name": "x"})), ConfigurationError),
        (lambda: constraint(ac.RowContext)(lambda context: 1 / 0), ZeroDivisionError),
        (lambda: access(None).apply("view"), ConfigurationError),
        (lambda: ac.declare_menu("a", "A", parent="none"), ConfigurationError),
        (lambda: ac.declare_menu("a", "A", view="none"), ConfigurationError),
        (lambda: ac.declare_menu(ac.declare_view("a"), "A"), ConfigurationError),
        (lambda: ac.declare_view(ac.declare_menu("a", "A")), ConfigurationError),
    ],
)
def test_a_mistake_is_never_a_silent_answer(w, mistake, error):
    with pytest.raises(error):
        mistake()
        access(w.alice).can("view", w.a1)


def test_a_constraint_reaches_escalate(w):
    assign(w.alice, "permission-manager")
    grant(w.bob, "view", on=w.a1, by=w.alice)
    constraint(ac.NamedContext)(lambda context: context.deny())
    for target in (w.a2, Doc):
        with pytest.raises(AccessDenied):
            grant(w.bob, "view", on=target, by=w.alice)
