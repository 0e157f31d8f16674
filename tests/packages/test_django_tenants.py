"""With django-tenants and our app in TENANT_APPS, each schema answers for itself."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from types import SimpleNamespace

import pytest
from django.apps import apps
from django.core.management import call_command
from django.db import connection, connections, transaction
from django.db.models import F
from django.test import RequestFactory, override_settings
from django.test.utils import CaptureQueriesContext

import accesscontrol as ac
from tests.packages import running


def set_up(database, shared_users, limit_set_calls):
    shared = ["django_tenants", "tests.packages.customers", "django.contrib.contenttypes", "django.contrib.auth"]
    own = [*running.BASE_APPS[2 if shared_users else 0 :], "tests.packages.library"]
    running.start(
        ["customers", "library"],
        DATABASES={"default": {**database, "ENGINE": "django_tenants.postgresql_backend"}},
        DATABASE_ROUTERS=["django_tenants.routers.TenantSyncRouter"],
        SHARED_APPS=shared,
        TENANT_APPS=own,
        INSTALLED_APPS=list(dict.fromkeys(shared + own)),
        TENANT_MODEL="customers.Customer",
        TENANT_DOMAIN_MODEL="customers.Domain",
        TENANT_LIMIT_SET_CALLS=limit_set_calls,
    )
    from django_tenants.utils import schema_context

    call_command("migrate_schemas", shared=True, verbosity=0)
    w = SimpleNamespace(inside=schema_context, Document=apps.get_model("library.Document"), rows={})
    for schema in ("a", "b"):
        apps.get_model("customers.Customer")(schema_name=schema).save(verbosity=0)
        with schema_context(schema):
            if schema == "b" and not shared_users:
                _swap_content_types()
            w.user, _ = apps.get_model("auth.User").objects.get_or_create(pk=1, username="alice")
            realm = apps.get_model("accesscontrol.Realm").objects.create(slug=schema, name=schema)
            realm.members.add(w.user)
            project = apps.get_model("library.Project").objects.create(name={"a": "open"}.get(schema, ""), realm=realm)
            w.Document.objects.bulk_create(w.Document(pk=pk, project=project) for pk in (1, 2, 3))
            w.rows[schema] = list(w.Document.objects.order_by("pk"))
            ac.grant(w.user, "view", on=w.rows[schema][0 if schema == "a" else 1])
    with schema_context("a"):
        ac.grant(w.user, "change", on=w.Document)
    return w


def _swap_content_types():
    """As in a schema that was made when the project had other models."""
    types = apps.get_model("contenttypes.ContentType").objects
    for old, new in [("document", "swap"), ("project", "document"), ("swap", "project")]:
        types.filter(model=old).update(model=new)
    types.clear_cache()


EXPECTED = {
    "a": {"view": [1], "change": [1, 2, 3], "review": [1, 2, 3]},
    "b": {"view": [2], "change": [], "review": []},
}


def _checked(w, mine, schema):
    return {action: [row.pk for row in w.rows[schema] if mine.can(action, row)] for action in EXPECTED[schema]}


def _listed(w, mine):
    return {action: sorted(row.pk for row in mine.filter(action, w.Document)) for action in EXPECTED["a"]}


def check_one_user_object_gets_each_schemas_answers(w):
    request = RequestFactory().get("/")
    request.user = w.user
    for limit in (200, 0):
        with override_settings(ACCESSCONTROL={"INLINE_LIMIT": limit, "HOLDINGS_MAX_AGE": 600}):
            for mine in (ac.access(w.user), ac.access(request)):
                for schema in "abab":
                    with w.inside(schema):
                        assert _checked(w, mine, schema) == _listed(w, mine) == EXPECTED[schema]
                        assert w.user.has_perm("library.view_document", w.rows[schema][0]) is (schema == "a")


def check_a_repeat_check_takes_no_query(w):
    with w.inside("a"):
        _checked(w, ac.access(w.user), "a")
        with transaction.atomic():
            w.Document.objects.count()
        with CaptureQueriesContext(connection) as queries:
            assert _checked(w, ac.access(w.user), "a") == EXPECTED["a"]
        assert not queries


def check_the_prepared_statement_follows_the_schema(w):
    for schema in "ababab":
        with w.inside(schema), CaptureQueriesContext(connection) as queries:
            assert _checked(w, ac.access(w.user), schema) == EXPECTED[schema]
    assert any(query["sql"].startswith("EXECUTE") for query in queries)


def check_a_queryset_that_leaves_its_schema_shows_what_the_other_allows(w):
    with w.inside("a"):
        lists = {action: ac.access(w.user).filter(action, w.Document) for action in EXPECTED["a"]}
    for schema in "ba":
        with w.inside(schema):
            assert {action: sorted(row.pk for row in rows.all()) for action, rows in lists.items()} == EXPECTED[schema]


def check_threads_in_two_schemas_share_nothing(w):
    def ask(schema):
        user = type(w.user)(pk=w.user.pk)
        return _checked(w, ac.access(user), schema), _checked(w, ac.access(w.user), schema)

    with ThreadPoolExecutor(1) as pool, w.inside("a"):
        pool.submit(lambda: connection.set_schema("b")).result()
        try:
            for _ in range(2):
                assert ask("a") == (EXPECTED["a"], EXPECTED["a"])
                assert pool.submit(ask, "b").result() == (EXPECTED["b"], EXPECTED["b"])
        finally:
            pool.submit(connections.close_all).result()


def check_one_enforced_block_follows_the_schema(w):
    with w.inside("a"), ac.enforced(w.user):
        for schema in "abab":
            with w.inside(schema):
                assert [row.pk for row in w.Document.objects.all()] == EXPECTED[schema]["view"]
                with nullcontext() if schema == "a" else pytest.raises(ac.AccessDenied):
                    assert w.Document.objects.update(released=F("released")) == 1


def check_a_shared_user_can_be_managed_outside_any_tenant(w):
    with w.inside("public"):
        user = type(w.user).objects.create(pk=2, username="bob")
        user.groups.add(apps.get_model("auth.Group").objects.create(name="staff"))
        user.groups.clear()


@pytest.fixture(scope="module", params=[True, False], ids=["shared users", "own users and content types"])
def results(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tenants")
    return running.run(__name__, folder, shared_users=request.param, limit_set_calls=not request.param)


@running.needs_postgres
@pytest.mark.parametrize("check", running.checks_of(globals()))
def test_with_django_tenants(results, check):
    assert results[check] is None, results[check]
