"""`access_sweep` deletes records that have expired or whose row is gone."""

from django.db import connection

from accesscontrol import assign, grant
from accesscontrol.models import Assignment
from tests.app.models import Doc
from tests.granting.support import given, stored
from tests.management.support import run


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
