"""`access_sweep`, `access_action`, and what `migrate` does once the tables are there."""

from io import StringIO

import pytest
from django.core.management import CommandError, call_command
from django.db import connection

from accesscontrol import assign, grant, restrict
from accesscontrol.granting.default_roles import after_migrate
from accesscontrol.models import Assignment, Restriction
from tests.app.models import Doc
from tests.granting.support import given, refused, stored
from tests.support import allowed


def run(*arguments):
    output = StringIO()
    call_command(*arguments, stdout=output)
    return output.getvalue()


def migrate():
    after_migrate(using="default")


def test_sweep_deletes_what_raw_sql_left_behind(w):
    grant(w.alice, "view", on=[w.a1, w.a2])
    grant(w.bob, "view", on=Doc)
    assign(w.alice, "editor", on=w.a1)
    assert run("access_sweep") == "Nothing to sweep.\n"
    with connection.cursor() as cursor:
        cursor.execute("DELETE FROM app_doc WHERE id = %s", [w.a1.pk])
    before = stored()
    assert "Would delete 1 grants on deleted app.Doc rows." in run("access_sweep", "--dry-run")
    assert stored() == before
    assert "Deleted 1 assignments" in run("access_sweep")
    assert {record.key for record in given()} == {w.a2.pk, None}
    assert not Assignment.objects.exists()


def test_sweep_deletes_expired_records_when_asked(w, hours):
    for expires in (None, hours(-1), hours(1)):
        grant(w.alice, "view", on=w.a1, expires=expires)
    assert run("access_sweep") == "Nothing to sweep.\n"
    assert run("access_sweep", "--expired") == "Deleted 1 grants that have expired.\n"
    assert {record.expires for record in given()} == {None, hours(1)}


def test_migrating_again_changes_nothing(w):
    before = stored()
    migrate()
    assert stored() == before


def test_an_unused_bit_may_change_its_name(w, policy):
    policy(Doc, actions={"archive": 32}, default_roles={"editor": ["archive"]})
    migrate()
    assign(w.alice, "editor", on=w.pB)
    assert (allowed(w.alice, "archive", Doc), allowed(w.alice, "change", Doc)) == ({w.b1}, set())


def test_a_renamed_action_keeps_its_grants(w, policy):
    grant(w.alice, "publish", on=w.a1)
    policy(Doc, actions={"release": 32})
    with refused(CommandError, "access_action app.doc publish --rename"):
        migrate()
    run("access_action", "app.doc", "publish", "--rename")
    migrate()
    assert allowed(w.alice, "release", Doc) == {w.a1}


def test_swapped_names_are_renamed_one_by_one(w, policy):
    policy(Doc, actions={"publish": 32, "archive": 64})
    migrate()
    grant(w.alice, "publish", on=w.a1)
    grant(w.alice, "archive", on=w.a2)
    policy(Doc, actions={"publish": 64, "archive": 32})
    for name in ("archive", "publish"):
        run("access_action", "app.doc", name, "--rename")
    migrate()
    assert allowed(w.alice, "archive", Doc) == {w.a1}


def test_a_later_action_does_not_inherit_a_removed_ones_bit(w, policy):
    grant(w.alice, ["view", "publish"], on=w.a1)
    grant(w.alice, "publish", on=w.a2)
    restrict("viewer", "publish", on=Doc, where={"pages": 1})
    policy(Doc, actions={})
    migrate()
    policy(Doc, actions={"destroy": 32})
    with refused(CommandError, "--drop"):
        migrate()
    assert "out of 3" in run("access_action", "app.doc", "publish", "--drop")
    migrate()
    assert (allowed(w.alice, "destroy", Doc), allowed(w.alice, "view", Doc)) == (set(), {w.a1})
    assert (given().count(), Restriction.objects.count()) == (1, 0)


@pytest.mark.parametrize(
    ("model", "action", "cause"),
    [
        ("app.dok", "publish", "app.doc"),
        ("app.doc", "publsh", "'publish'"),
        ("app.doc", "publish", "still has its bit"),
    ],
)
def test_access_action_refuses_what_it_cannot_mean(w, model, action, cause):
    grant(w.alice, "publish", on=w.a1)
    with refused(CommandError, cause):
        run("access_action", model, action, "--drop")
