"""The system checks that compare the database with the policies."""

from accesscontrol import grant, has_role, restrict
from accesscontrol.models import Grant, Restriction, Role
from tests.app.models import Doc
from tests.inspection.checks.support import messages, reported


def test_stored_rows_that_name_a_removed_field_are_reported_with_a_database(w):
    grant(w.alice, "view", on=Doc, where={"pages": 1})
    grant(w.bob, "view", on=Doc, fields="secret")
    restrict("viewer", "view", on=Doc, where={"pages": 1})
    Grant.objects.filter(user=w.alice).update(condition=[{"first": 1}])
    Grant.objects.filter(user=w.bob).update(field="second")
    Restriction.objects.update(condition=[{"third": 1}])
    assert all(reported("W002", name, databases=["default"]) for name in ("first", "second", "third"))
    assert messages() == []


def test_a_role_that_code_names_and_nothing_creates_is_reported_with_a_database(db, policy):
    policy(Doc, creator_role="edtior", rules={"view": has_role("viewer") | ~has_role("auditor")})
    assert reported("W003", "Did you mean 'editor'", databases=["default"])
    assert reported("W003", "auditor", databases=["default"])
    assert messages() == []
    Role.objects.bulk_create([Role(slug="edtior"), Role(slug="auditor")])
    assert messages(databases=["default"]) == []


def test_stored_rows_are_not_judged_by_a_broken_policy_or_where_our_tables_are_not(w, policy, settings):
    grant(w.alice, "view", on=Doc, where={"pages": 1})
    Grant.objects.filter(user=w.alice).update(condition=[{"first": 1}])
    settings.DATABASE_ROUTERS = [type("Elsewhere", (), {"allow_migrate": lambda *args, **kwargs: False})()]
    assert not reported("W002", "first", databases=["default"])
    settings.DATABASE_ROUTERS = []
    assert reported("W002", "first", databases=["default"])
    policy(Doc, parent="gone")
    assert not reported("W002", "first", databases=["default"])
