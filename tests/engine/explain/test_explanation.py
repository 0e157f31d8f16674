"""Why a decision went as it did: `explain()`, its REST route and its command."""

from io import StringIO

import pytest
from django.contrib.auth.models import Permission
from django.core.management import CommandError, call_command
from django.db.models import Q
from rest_framework.test import APIClient

import accesscontrol as ac
from accesscontrol import AccessDenied, access, assign, grant, granted, restrict, where, who
from accesscontrol.models import Restriction, Role
from tests import factories
from tests.app.models import Doc, Project


@pytest.mark.parametrize("limit", [200, 0])
def test_an_explanation_names_the_role_and_the_restriction(w, configure, limit):
    configure(INLINE_LIMIT=limit)
    group = factories.GroupFactory(name="writers")
    group.user_set.add(w.alice)
    assign(group, "editor", on=w.pA)
    restrict("editor", "change", on=Doc, where={"status": "published"})
    lines = str(access(w.alice).explain("change", w.a1)).splitlines()
    assert lines[:6] == [
        "[no] alice may not change this doc",
        "  [yes] the rule for change",
        "    [yes] a grant or role gives change",
        "      [yes] a grant to the role “editor” on every doc",
        "        [yes] the role “editor”, assigned to the group “writers” on the project that covers it",
        "  [no] the restriction on the role “editor”",
    ]
    assert "published" in lines[-1] and lines[-1].startswith("    [no] its condition")
    assert "[no] the role “editor”, assigned" in str(access(w.alice).explain("change", w.b1))


def test_an_explanation_names_every_other_kind_of_reason(shops, policy, declarations):
    w = shops

    def text(user, action="view", row=w.a1, field=None):
        return str(access(user).explain(action, row, field))

    assert "[no] it is in a realm or tenant that they are a member of" in text(w.alice, row=w.south_product)
    assert "[yes] its published is yes" in text(None, row=w.advert)
    assert "[no] they are signed in" in text(None)
    assert "[yes] they are a superuser" in text(factories.UserFactory(is_superuser=True))
    assert "[no] their account is active" in text(factories.UserFactory(is_active=False))
    assert "[no] the field “secret”" in text(w.alice, field="secret")
    w.bob.user_permissions.add(Permission.objects.get(codename="view_doc"))
    grant(ac.SIGNED_IN, "view", on=w.a1)
    assert "[yes] Django's own permission app.view_doc" in text(w.bob)
    assert "[yes] a grant to anyone signed in on the doc" in text(w.bob)
    restrict("viewer", "view", on=Doc, where={"pages": 1})
    assign(w.carol, "viewer")
    Restriction.objects.update(condition={"gone": 1})
    assert "no longer fits" in text(w.carol) and "assigned to carol everywhere" in text(w.carol)
    assert "may share what this is about" in text(w.carol, row=Restriction.objects.get())
    assert "wherever it is assigned" in text(w.carol, row=Role.objects.first())
    rule = (
        ac.may("view", on="project")
        | ac.has_role("editor")
        | ac.predicate(max) & ac.NEVER
        | granted("view", on="project__org")
    )
    policy(Doc, rules={"view": rule}, require={"view": ~where(~Q(Q(pages=2) | Q(project=w.pB)))})
    ac.constraint(ac.RowContext)(lambda context: context.narrow(ac.ALWAYS))
    ac.constraint(ac.EntityContext)(lambda context: context.deny("closed") if context.model is Doc else None)
    for words in (
        "may view its project",
        "have the role “editor”",
        "on the org of its project",
        "[no] its pages is 2 or its project is what the code names",
        "closed",
        "a limit that the code sets",
    ):
        assert words in text(w.alice)


def test_a_reader_sees_only_the_records_they_may_view(w):
    assign(w.bob, "editor", on=w.A)
    grant(w.bob, "view", on=w.a1)
    restrict("editor", "view", on=Doc, where={"name": "doc-a1"})
    grant(w.alice, "view", on=w.a1)
    with pytest.raises(AccessDenied):
        access(w.bob).explain("view", w.a1, to=w.alice)
    grant(w.alice, "share", on=w.a1)
    text = str(access(w.bob).explain("view", w.a1, to=w.alice))
    assert "a grant to bob on the doc" in text
    assert not [word for word in ("editor", "doc-a1") if word in text]
    assign(w.alice, "permission-viewer")
    assert str(access(w.bob).explain("view", w.a1, to=w.alice)) == str(access(w.bob).explain("view", w.a1))


class TestRoute:
    def ask(self, caller, row, **more):
        client = APIClient()
        client.force_authenticate(caller)
        return client.get("/access/explain/", {"model": row._meta.label_lower, "id": row.pk, "action": "view"} | more)

    def test_it_answers_those_who_may_view_the_grants(self, w):
        assert [self.ask(caller, w.a1).status_code for caller in (None, w.alice)] == [401, 404]
        assert self.ask(w.alice, w.a1).content == self.ask(w.alice, w.a1, id=999999).content
        grant(w.alice, "view", on=w.a1)
        assert [self.ask(w.alice, w.a1, user=key).status_code for key in (w.bob.pk, 999999)] == [403, 403]
        grant(w.alice, "share", on=w.a1)
        mine, theirs = self.ask(w.alice, w.a1).json(), self.ask(w.alice, w.a1, user=w.bob.pk).json()
        assert (mine["allowed"], theirs["allowed"], theirs["steps"][0]["holds"]) == (True, False, False)
        assert theirs["text"].startswith("[no] bob may not view")

    def test_a_realms_manager_cannot_ask_about_other_realms_or_their_users(self, shops):
        assign(shops.alice, "permission-manager", on=shops.north)
        shops.north.members.add(shops.carol)
        answers = [self.ask(shops.alice, shops.north_product, user=user.pk) for user in (shops.carol, shops.bob)]
        assert [answer.status_code for answer in (*answers, self.ask(shops.alice, shops.south_product))] == [
            200,
            400,
            404,
        ]

    @pytest.mark.parametrize("name", ["model", "id", "action", "field", "user"])
    def test_bad_input_names_its_cause(self, w, name):
        assign(w.alice, "permission-manager")
        response = self.ask(w.alice, w.a1, **{name: "x"})
        assert (response.status_code, list(response.json())) == (400, [name])


def test_the_command_explains_and_lists(w):
    def run(*arguments, action="view", model="app.doc", key=w.a1.pk):
        call_command("access_explain", action, model, str(key), *arguments, stdout=(out := StringIO()))
        return out.getvalue()

    assert run() == "Nobody.\n"
    grant(w.bob, "view", on=w.a1)
    assert (run(), run("--field=secret")) == ("bob\n", "Nobody.\n")
    assert run("--user=bob").startswith("[yes] bob") and run("--anonymous").startswith("[no] Anonymous")
    for mistake in (
        lambda: run("--user=x"),
        lambda: run(action="x"),
        lambda: run(model="x"),
        lambda: run(key="x"),
        lambda: run(key=0),
    ):
        with pytest.raises(CommandError):
            mistake()


def test_a_row_without_its_parent_is_explained_and_has_no_holders(w):
    assign(w.alice, "viewer", on=w.pA)
    orphan = Doc(name="orphan")
    assert not access(w.alice).explain("view", orphan)
    assert "viewer" in str(access(w.alice).explain("view", Project(pk=w.pA.pk, name="without an organisation")))
    assert [list(who("view", row)) for row in (orphan, Doc.objects.defer("project").get(pk=w.a1.pk))] == [[], [w.alice]]
