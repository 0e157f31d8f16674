from functools import partial

import pytest
from django.apps import apps
from django.contrib.auth.models import Permission
from django.contrib.contenttypes.models import ContentType
from django.db import connection
from django.test.utils import CaptureQueriesContext

from accesscontrol import access, assign, grant, granted, where
from accesscontrol.backends import AccessBackend
from accesscontrol.models import Assignment, Grant
from tests.app.models import BigKeyed, Doc
from tests.factories import GroupFactory


@pytest.fixture(autouse=True)
def known_content_types(db):
    """Django keeps them for the life of the process."""
    ContentType.objects.get_for_models(*apps.get_models())


def cost(function):
    with CaptureQueriesContext(connection) as queries:
        function()
    return len(queries)


def test_a_first_check_takes_two_queries_at_most_and_a_repeat_none(w, either_size):
    w.alice.groups.add(group := GroupFactory())
    assign(group, "editor", on=w.A)
    grant(w.alice, "view", on=w.a1)
    grant(w.alice, "view", on=Doc, where={"name__icontains": "x"})
    row = Doc.objects.get(pk=w.b1.pk)
    assert cost(lambda: access(w.alice).can("view", row)) <= 2
    assert cost(lambda: access(w.alice).can("view", row)) == 0


def test_a_first_check_costs_no_more_before_django_knows_the_content_types(shops):
    w = shops
    assign(w.alice, "editor", on=[w.A, w.north])
    w.alice.user_permissions.add(Permission.objects.get(codename="delete_docproxy"))
    for action, row in [("change", w.a1), ("delete", w.a1), ("change", w.north_product)]:
        user, stored = type(w.alice).objects.get(pk=w.alice.pk), type(row).objects.get(pk=row.pk)
        ContentType.objects.clear_cache()
        assert cost(partial(access(user).check, action, stored)) <= 2


def test_everything_and_nothing_need_no_condition(w):
    grant(w.alice, "change", on=Doc)
    assert "WHERE" not in str(access(w.alice).filter("change", Doc).query)
    assert cost(lambda: list(access(w.alice).filter("delete", Doc))) == 0


def test_a_list_has_no_branch_that_is_empty_for_the_principal(w):
    assign(w.alice, "editor", on=w.pA)
    assert str(access(w.alice).filter("change", Doc).query).count("SELECT") == 1


def test_actions_for_costs_the_same_on_ten_rows_and_a_thousand(w, policy, either_size):
    policy(Doc, rules={"view": granted() | where(tags__name="x") | where(name__icontains="7")})
    Doc.objects.bulk_create(Doc(project=[w.pA, w.pB][n % 2], name=str(n)) for n in range(997))
    rows = list(Doc.objects.order_by("pk"))
    for user in (w.alice, w.bob):
        assign(user, "editor", on=w.A)
        grant(user, "delete", on=w.b1)
    assert cost(lambda: access(w.alice).actions_for(rows[:10])) == cost(lambda: access(w.bob).actions_for(rows))
    found = access(w.bob).actions_for(rows)
    assert all(found[row.pk]["view"] == (row.project_id == w.pA.pk or "7" in row.name) for row in rows)


def test_a_role_on_a_large_organisation_is_one_assignment(w):
    Doc.objects.bulk_create((Doc(project=w.pA) for _ in range(9_998)), batch_size=2_000)
    grants = Grant.objects.count()
    assign(w.alice, "viewer", on=w.A)
    assert (Assignment.objects.count(), Grant.objects.count()) == (1, grants)
    assert access(w.alice).filter("view", Doc).count() == 10_000


@pytest.mark.no_cover
@pytest.mark.slow
def test_the_sql_of_a_list_does_not_grow_with_the_number_of_grants(w, policy):
    # SQLite is where a statement's parameters run out. Elsewhere more rows only take longer to write.
    total = 50_000 if connection.vendor == "sqlite" else 3_000
    policy(BigKeyed)
    rows = BigKeyed.objects.bulk_create((BigKeyed(pk=n) for n in range(total + 1)), batch_size=5_000)
    grant(w.alice, "view", on=rows[1:])
    grant(w.bob, "view", on=rows[1:500])
    many, fewer = (access(user).filter("view", BigKeyed) for user in (w.alice, w.bob))
    assert (many.count(), fewer.count()) == (total, 499)
    assert many.query.sql_with_params()[0] == fewer.query.sql_with_params()[0]
    assert [access(w.alice).can("view", row) for row in (rows[0], rows[-1])] == [False, True]


def test_a_whole_app_is_judged_in_one_query_beyond_the_holdings(w, configure):
    configure(INLINE_LIMIT=1)
    grant(w.alice, "delete", on=[w.a1, w.a2, w.b1])
    backend = AccessBackend()
    assert cost(lambda: backend.has_module_perms(w.alice, "accesscontrol")) <= 2
    assert [backend.has_module_perms(w.alice, app) for app in ("accesscontrol", "app")] == [False, True]
