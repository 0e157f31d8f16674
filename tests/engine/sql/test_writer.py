"""What the SQL of a list holds, and which database it runs on."""

import pytest
from django.contrib.auth.models import User
from django.db import connection

from accesscontrol import access, assign, grant, granted, me, where
from accesscontrol.engine.plan.nodes import Predicate
from accesscontrol.engine.sql import writer
from tests import factories
from tests.app.models import Doc
from tests.support import allowed


@pytest.mark.skipif(connection.vendor == "sqlite", reason="SQLite uses its indexes under an OR.")
def test_a_few_parents_under_an_or_are_listed_and_many_stay_a_subquery(w, policy, configure):
    policy(Doc, rules={"view": granted() | where(owner=me)})
    assign(w.alice, "viewer", on=w.A)
    assert "app_project" not in str(access(w.alice).filter("view", Doc).query)
    configure(INLINE_LIMIT=1)
    other = factories.DocFactory(project__org=w.A)
    assert "app_project" in str(access(w.alice).filter("view", Doc).query)
    assert allowed(w.alice, "view", Doc) == {w.a1, w.a2, other}


def test_a_list_leaves_out_the_holders_that_have_nothing(w, configure):
    configure(INLINE_LIMIT=1)
    group = factories.GroupFactory()
    group.user_set.add(w.alice)
    grant(w.alice, "view", on=[w.a1, w.a2])
    assert "signed_in" not in str(access(w.alice).filter("view", Doc).query)
    grant(group, "view", on=w.b1)
    assert allowed(w.alice, "view", Doc) == {w.a1, w.a2, w.b1}


class ToReplica:
    def db_for_read(self, model, **hints):
        return "replica" if model is Doc else None


def test_a_list_that_joins_the_grants_runs_on_the_primary(w, settings, configure):
    grant(w.alice, "view", on=[w.a1, w.a2])
    settings.DATABASE_ROUTERS = [ToReplica()]
    assert access(w.alice).filter("view", Doc).db == "replica"
    configure(INLINE_LIMIT=1)
    rows = access(User.objects.get(pk=w.alice.pk)).filter("view", Doc)
    assert rows.db == "default"
    assert set(rows) == {w.a1, w.a2}


def test_sql_refuses_a_plan_that_needs_python():
    with pytest.raises(TypeError, match="SQL cannot read"):
        writer.Writer(connection).write(Predicate(bool), str)
