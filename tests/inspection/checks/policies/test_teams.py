"""The system checks of `members`, `tenant`, `role_rules` and the attributes that came with them."""

import pytest
from django.contrib.auth.models import User

from accesscontrol import ALWAYS, every, given, granted, has_role, may, me, predicate, user_is, where
from accesscontrol.inspection.checks.policies.attributes import POLICY_ATTRIBUTES
from accesscontrol.inspection.checks.policies.registered import check_policies
from accesscontrol.policy.registry import registry
from tests.app.models import Binder, Company, Guild, Seat, Sheet, Squad
from tests.granting.delegation.support import without_policy
from tests.inspection.checks.support import assert_only, found, reported

pytestmark = pytest.mark.usefixtures("team_policies")
OWNER = where(owner=me)


def test_the_policies_of_teams_are_clean():
    assert found(databases=["default"]) == {}


@pytest.mark.parametrize(
    ("model", "attributes", "code", "text"),
    [
        (Squad, {"members": "usres"}, "E001", "Did you mean 'users'"),
        (Squad, {"members": "company"}, "E001", "leads to app.Company, not to auth.User"),
        (Squad, {"subteams": "company__binders"}, "E001", "app.Binder, which has no policy with members"),
        (Squad, {"members": None}, "E001", "subteams of app.Squad needs members"),
        (Sheet, {"tenant": True}, "E001", "tenant of app.Sheet needs members"),
        (Sheet, {"parent": ["binder", "bindr"]}, "E001", "'bindr'"),
        (Sheet, {"realm": "binder"}, "E001", "tenant = True"),
        (Sheet, {"deleted_with": ["size"]}, "E001", "not a relation"),
        (Sheet, {"rules": {"view": user_is(is_staf=True)}}, "E001", "Did you mean 'is_staff'"),
        (Sheet, {"rules": {"view": every("binder", where(size=1))}}, "E001", "'size'"),
        (Sheet, {"rules": {"view": where(token=given)}}, "E001", "given.share"),
        (User, {"members": ALWAYS}, "E001", "is the user model"),
        (Squad, {"members": granted()}, "E001", "no grant, role or predicate"),
        (Squad, {"members": every("children", may("view"))}, "E001", "no grant, role or predicate"),
        (Binder, {"role_rules": {"writer": OWNER | has_role("boss")}}, "E001", "no grant, role or predicate"),
        (Binder, {"role_rules": {"writer": predicate(bool)}}, "E001", "no grant, role or predicate"),
        (Binder, {"role_rules": {"writer": where(name=given.name)}}, "E001", "cannot read given"),
        (Binder, {"role_rules": {1: OWNER}}, "E001", "slug of a role"),
        (Binder, {"role_rules": {"writer": "owner"}}, "E006", "not a rule"),
        (Sheet, {"tenant": "binder"}, "E006", "True or False"),
        (Sheet, {"superuser_bypass": "no"}, "E006", "True or False"),
        (Sheet, {"django_permissions": "required"}, "E006", '"grant", "require" or "ignore"'),
        (Sheet, {"deleted_with": "binder"}, "E006", "a list"),
        (Sheet, {"superuser_bypas": False}, "E006", "Did you mean 'superuser_bypass'"),
        (Binder, {"role_rule": {"boss": OWNER}}, "E006", "Did you mean 'role_rules'"),
        (Guild, {"is_tenant": True, "realm_optional": True}, "E010", "Did you mean 'tenant'"),
        (Sheet, {"bypass_superuser": False}, "E010", "Did you mean 'superuser_bypass'"),
        (Sheet, {"model_permissions": "require"}, "E010", "Did you mean 'django_permissions'"),
        (Binder, {"member": "owner"}, "W004", "Did you mean 'members'"),
        (Binder, {"member": OWNER}, "W004", "Did you mean 'members'"),
        (Binder, {"roles_rules": {"boss": OWNER}}, "W004", "Did you mean 'role_rules'"),
        (Company, {"sub_teams": ["squads"]}, "W004", "Did you mean 'subteams'"),
        (Sheet, {"delete_with": ["binder"]}, "W004", "Did you mean 'deleted_with'"),
        (Binder, {"role_rules": {"writter": OWNER}}, "W003", "Did you mean 'writer'"),
        (Sheet, {"rules": {"view": ~user_is(email=me.emial)}}, "E011", "me.emial"),
        (Binder, {"rules": {"view": every("sheets", ~where(token=me.emial))}}, "E011", "me.emial"),
        (Squad, {"members": ~where(name=me.emial)}, "E011", "me.emial"),
        (Binder, {"role_rules": {"writer": where(name=me.emial)}}, "W005", "me.emial"),
        (Sheet, {"public": {"view": ~where(token=given.share)}}, "W015", "given.share"),
        (Seat, {"parent": None}, "W007", "leads to a tenant, but its policy does not"),
        (Sheet, {"parent": None}, "W007", "Set parent = 'binder'"),
        (Squad, {"deleted_with": ["company", "parent"]}, "W016", "names 'parent'"),
    ],
)
def test_a_mistake_is_reported(policy, model, attributes, code, text):
    policy(model, **attributes)
    assert_only(code, text)


def test_what_is_meant_is_not(policy, settings):
    policy(Binder, member=OWNER, rules={"view": OWNER}, tenants="acme and zeta", is_tenant=False)
    policy(Sheet, public={"view": where(token=given.share)}, deleted_with=["binder"])
    policy(Seat, parent=None, realm=None)
    assert found() == {}
    settings.ACCESSCONTROL = {"GIVEN": lambda request: {}}
    policy(Sheet, public={"view": ~where(token=given.share)})
    assert found() == {}


def test_subteams_that_loop_through_several_models_are_reported(policy):
    policy(Company, subteams="squads")
    policy(Squad, subteams="company")
    assert "subteams lead in a circle" in found(databases=["default"])["E001"]


def test_so_are_paths_to_a_tenant(policy):
    policy(Company, realm="seats__company")
    assert "lead back to app.Company" in found(databases=["default"])["E001"]


def test_a_role_that_is_not_stored_is_reported(policy):
    policy(Binder, role_rules={"janitor": OWNER})
    assert reported("W003", "role_rules on app.Binder names a role that does not exist", databases=["default"])


@pytest.mark.parametrize("value", [5, [5], {"x": 5}, "nowhere", ALWAYS])
def test_no_value_stops_the_checks_of_the_policies_that_rely_on_it(policy, value):
    policy(Guild, subteams="head__seats__company")
    for name in POLICY_ATTRIBUTES:
        before = getattr(registry.declared(Company), name)
        policy(Company, **{name: value})
        assert all(message.hint for message in check_policies())
        policy(Company, **{name: before})


@pytest.mark.parametrize(
    ("model", "attributes", "name"),
    [
        (Company, {}, "members of app.Company"),
        (Company, {"role_rules": {"boss": where(seats__user=me)}}, "role_rules['boss'] of app.Company"),
        (Guild, {"subteams": "head__seats__company"}, "subteams of app.Guild"),
        (Company, {"rules": {"view": every("seats", ALWAYS)}}, "rules['view'] of app.Company"),
        (Sheet, {"rules": {"view": user_is(seats__level="admin")}}, "rules['view'] of app.Sheet"),
    ],
)
def test_membership_rows_that_a_manager_leaves_out_are_reported(policy, monkeypatch, model, attributes, name):
    leave_out(monkeypatch, Seat, ends=None)
    policy(model, **attributes)
    assert_only("W012", f"{name} leads to app.Seat")


def test_so_are_teams_and_each_parent_unless_the_column_is_tested(policy, monkeypatch):
    leave_out(monkeypatch, Company, name="")
    policy(Binder, parent=["company", "owner"])
    policy(User)
    assert all(
        f"{name} leads to app.Company" in found()["W012"] for name in ("of app.Binder", "members of app.Company")
    )
    policy(Company, members=where(seats__user=me, name=""))
    assert "members of" not in found()["W012"]


def leave_out(monkeypatch, model, **kept):
    rows = model._base_manager.filter(**kept)
    monkeypatch.setattr(model._default_manager, "all", rows.all)


def test_a_membership_table_needs_a_policy():
    with without_policy(Seat):
        assert_only("W017", "app.Seat says who has access through app.Company")


def test_tokens_must_be_hidden_from_a_superuser_whom_they_would_let_in(policy):
    policy(Binder, superuser_bypass=False, public={"view": where(sheets__token=given.share)})
    assert_only("W018", "the values in app.Sheet")
    policy(Sheet, superuser_bypass=False)
    assert found() == {}
