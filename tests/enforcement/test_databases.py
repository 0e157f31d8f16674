"""Enforcement with a router and a replica that lags, and with psycopg's `server_side_binding`."""

import pytest
from django.db import connection, connections
from django.db.models import Count, Exists, Max, OuterRef, Q, Subquery, Sum

from accesscontrol import AccessDenied, enforced, grant, granted, predicate, revoke, where
from tests.app.models import Doc, Project, Tag
from tests.enforcement.support import names


class ToReplica:
    def db_for_read(self, model, **hints):
        return "replica" if model._meta.app_label == "app" else None

    def db_for_write(self, model, **hints):
        return "default"

    def allow_relation(self, *rows, **hints):
        return True


@pytest.fixture
def pause_replica(transactional_db, settings):
    """After `pause_replica()`, the test app's models are read from the database as it was at that moment."""
    replica = connections["replica"] = connection.copy("replica")

    def pause():
        if connection.vendor == "sqlite":
            replica.settings_dict["NAME"] = "file:replica?mode=memory"
            replica.ensure_connection()
            connection.connection.backup(replica.connection)
        else:
            with replica.cursor() as cursor:
                cursor.execute("BEGIN" if connection.vendor == "postgresql" else "SELECT 1")
                cursor.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY")
                cursor.execute("SELECT 1" if connection.vendor == "postgresql" else "BEGIN")
                cursor.execute("SELECT COUNT(*) FROM app_doc")
        settings.DATABASE_ROUTERS = [ToReplica()]

    yield pause
    settings.DATABASE_ROUTERS = []
    replica.connection.close()
    del connections["replica"]


def test_a_replica_hides_the_same_and_a_revoke_holds_while_it_lags(pause_replica, e, configure, policy):
    pause_replica()
    Doc.objects.update(pages=9)
    revoke(e.alice, "view", on=e.a2)
    grant(e.alice, "view", on=Doc, where={"name": "doc-b1"})
    for rule in (granted(), granted() & predicate(lambda principal, doc: True)):
        policy(Doc, rules={"view": rule})
        for limit in (200, 0):
            configure(INLINE_LIMIT=limit)
            with enforced(type(e.alice).objects.get(pk=e.alice.pk)):
                found = list(Doc.objects.order_by("name").values_list("name", "secret", "pages"))
                assert found == [("doc-a1", "secret-a1", 1), ("doc-b1", None, 1)], limit
                assert Project.objects.annotate(n=Count("docs")).get().n == 1
                assert names(Tag.objects.get().docs.all()) == ["doc-a1", "doc-b1"]
                assert Doc.objects.using("default").filter(pages=9).count() == 2


def test_a_write_is_judged_on_the_primary(pause_replica, e, policy):
    policy(Doc, rules={"change": where(status="draft"), "delete": where(status="draft")})
    pause_replica()
    stored = Doc.objects.using("default")
    stored.filter(pk=e.a1.pk).update(status="published")
    stored.filter(pk=e.a2.pk).update(secret="newer")
    with enforced(e.alice):
        stale, other = Doc.objects.order_by("name")
        stale.pages = other.pages = 5
        assert stale.status == "draft"
        for write in (
            stale.save,
            stale.delete,
            stale.tags.clear,
            Doc.objects.all().delete,
            lambda: Doc.objects.update(pages=5),
            lambda: Doc.objects.bulk_update([stale], ["pages"]),
        ):
            with pytest.raises(AccessDenied):
                write()
        other.save()
        other.tags.clear()
        assert Doc.objects.filter(status="draft").update(name="renamed") == 1
    found = stored.filter(project=e.pA).order_by("pk").annotate(n=Count("tags"))
    assert list(found.values_list("name", "pages", "secret", "n")) == [
        ("doc-a1", 1, "secret-a1", 2),
        ("renamed", 5, "newer", 1),
    ]


@pytest.fixture
def bound_by_the_server(db, monkeypatch, configure):
    if connection.vendor != "postgresql":
        pytest.skip("An option of psycopg")
    from django.db.backends.postgresql.base import ServerBindingCursor

    configure(PREPARE_STATEMENTS=False)
    monkeypatch.setitem(connection.settings_dict["OPTIONS"], "server_side_binding", True)
    monkeypatch.setitem(vars(connection.features), "uses_server_side_binding", True)
    monkeypatch.setattr(connection.connection, "cursor_factory", ServerBindingCursor)


@pytest.mark.parametrize("limit", [200, 0])
def test_grouping_by_a_hidden_field_works_with_server_side_binding(bound_by_the_server, e, configure, policy, limit):
    configure(INLINE_LIMIT=limit)
    policy(Doc, protected_fields=["secret", "department"], field_rules={"secret": {"view": where(name="100%'s")}})
    grant(e.alice, "view", on=Doc, where={"name": "doc-a1"}, fields=["department"])
    docs, groups = Doc.objects.all(), Doc.objects.values_list("secret").annotate(n=Count("pk"))
    with enforced(e.alice):
        assert list(groups.order_by("secret")) == [("secret-a1", 1), (None, 1)]
        assert list(groups.filter(Q(n=9) | Q(secret__gt=""))) == [("secret-a1", 1)]
        assert groups.aggregate(top=Max("n"), sum=Sum("n")) == {"top": 1, "sum": 2}
        assert [(d.secret, d.n) for d in docs.annotate(n=Count("tags")).order_by("secret")] == [
            ("secret-a1", 1),
            (None, 1),
        ]
        assert list(docs.values_list("secret", flat=True).distinct().order_by("secret")) == ["secret-a1", None]
        assert [doc.secret for doc in docs.distinct("secret").order_by("secret")] == ["secret-a1", None]
        assert docs.filter(Exists(groups.filter(secret=OuterRef("secret")))).count() == 1
        tagged = docs.annotate(tag=Subquery(Tag.objects.values("name")[:1])).values_list("tag").annotate(Count("pk"))
        assert list(tagged) == [("open", 2)]
