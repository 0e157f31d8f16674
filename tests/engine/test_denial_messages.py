"""What a refusal, an explanation and a mistaken name say."""

import pytest
from django.core import checks
from rest_framework.test import APIClient

from accesscontrol import (
    AccessDenied,
    ConfigurationError,
    access,
    acting_as,
    assign,
    grant,
    granted,
    has_role,
    may,
    me,
    predicate,
    where,
)
from accesscontrol.decorators import requires
from accesscontrol.exceptions import unknown
from tests.app.models import Doc, Project
from tests.rest.support import viewset


def refusal(call, *arguments):
    with pytest.raises(AccessDenied) as caught:
        call(*arguments)
    return caught.value


def over_rest(user, serve, method, row):
    serve(rows=viewset(type(row)))
    client = APIClient()
    client.force_authenticate(user)
    return getattr(client, method)(f"/rows/{row.pk}/").json()


def test_a_denial_names_each_grant_that_could_have_opened_the_rule(w, policy, serve):
    policy(Project, rules={"change": granted() | granted("view", on="org")})
    policy(Doc, rules={"change": granted(on="project") | granted() | ~granted("publish") & may("change", on="project")})
    pairs, mine = [("app.project", "change"), ("app.doc", "change"), ("app.org", "view")], access(w.alice)
    calls = [(mine.check, "change", w.a1), (mine.check, "change", Doc), (mine.save, w.a1)]
    by_row, by_key = (requires("change", on="doc", model=model)(lambda doc: None) for model in (None, Doc))
    with acting_as(w.alice):
        found = [refusal(*call) for call in (*calls, (by_row, w.a1), (by_key, w.a1.pk), (by_key, 10**6))]
    for denied in found:
        assert (denied.missing, denied.opened_by) == (["change"], pairs)
        assert "change on app.project" in str(denied)
    grant(w.alice, "view", on=w.a1)
    assert over_rest(w.alice, serve, "patch", w.a1)["opened_by"][0] == {"model": "app.project", "action": "change"}


def test_a_plain_denial_says_no_more_than_what_is_missing(w, serve):
    grant(w.alice, "view", on=w.a1)
    assert set(over_rest(w.alice, serve, "patch", w.a1)) == {"detail", "code", "missing"}
    assert not refusal(access(w.bob).check, "list", w.a1).opened_by


def test_a_delete_that_its_cascade_stops_names_the_model_and_no_row(w, serve):
    grant(w.alice, ["view", "delete"], on=w.pA)
    grant(w.alice, "delete", on=w.a1)
    assert refusal(access(w.alice).delete, w.pA).blocked_by == ["app.doc"]
    body = over_rest(w.alice, serve, "delete", w.pA)
    assert (body["missing"], body["blocked_by"]) == (["delete"], ["app.doc"])
    assert "app.doc" in body["detail"] and "a2" not in str(body)


@pytest.mark.parametrize("action", ["view", "list"])
def test_explain_says_that_grants_do_not_count_where_the_rule_reads_none(w, policy, action):
    def says_so(row):
        return "do not count" in str(access(w.alice).explain(action, row))

    assign(w.alice, "viewer", on=w.pA)
    assert not says_so(w.a1)
    policy(Doc, rules={"view": where(owner=me) | granted("change") | granted(on="project__org")})
    assert (says_so(w.a1), says_so(w.b1)) == (True, False)


@pytest.mark.parametrize("given", ["read", "veiw", "VIEW", "view_doc", "app.view_doc"])
def test_an_action_by_another_name_suggests_ours(w, given):
    with pytest.raises(ConfigurationError, match="Did you mean 'view'"):
        access(w.alice).can(given, w.a1)


def test_only_what_is_close_is_suggested(w):
    with pytest.raises(ConfigurationError, match="It has: add, change"):
        access(w.alice).can("approve", w.a1)
    assert unknown("role", "alice", ["manager", "editor"]) == "Unknown role 'alice'."
    assert "mean" not in unknown("model", "accesscontrol.note", ["accesscontrol.grant"])
    assert "mean 'docs.document'" in unknown("model", "document", ["docs.document", "docs.comment"])


def test_a_rule_that_names_a_new_default_role_says_to_migrate(w, policy):
    policy(Doc, default_roles={"approver": ["view"]}, rules={"view": has_role("approver")})
    with pytest.raises(ConfigurationError, match="migrate"):
        access(w.alice).can("view", w.a1)


def test_a_role_and_an_action_are_told_apart(w):
    for call, what, words in [(grant, "viewer", "with assign"), (assign, "view", "with grant")]:
        with pytest.raises(ConfigurationError, match=words):
            call(w.alice, what, on=w.a1)
    with pytest.raises(ConfigurationError, match="not a str"):
        grant(w.alice, "view", on=w.a1, expires="2027-01-01")


def test_an_async_predicate_opens_nothing(w, policy):
    async def never(principal, row):
        return False

    class Later:
        def __await__(self):
            yield

    policy(Doc, rules={"view": predicate(never)})
    assert "accesscontrol.E006" in [each.id for each in checks.run_checks(tags=["accesscontrol"])]
    policy(Doc, rules={"view": predicate(lambda principal, row: Later())})
    with pytest.raises(ConfigurationError, match="await"):
        access(w.alice).can("view", w.a1)
