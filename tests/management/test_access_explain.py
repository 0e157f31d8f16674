"""The options of `access_explain` for tenants, teams and given values."""

from io import StringIO

import pytest
from django.core.management import CommandError, call_command

from accesscontrol import access, assign, given, where
from tests.app.models import Sheet
from tests.factories import RealmFactory


def explain(row, *options):
    call_command("access_explain", "view", "app.sheet", str(row.pk), *options, stdout=(out := StringIO()))
    return out.getvalue().strip()


def test_it_takes_a_tenant_given_values_and_a_model_of_teams(t, policy):
    policy(Sheet, public={"view": where(name=given.name)})
    assign(t.web, "reader", on=t.top)
    t.web.users.add(t.ann)
    realm = RealmFactory()
    for name, tenant in [
        (f"app.company:{t.acme.pk}", t.acme),
        (f"app.company:{t.zeta.pk}", t.zeta),
        (realm.slug, realm),
    ]:
        expected = access(t.ann, realm=tenant).explain("view", t.plan)
        assert (explain(t.plan, "--user=ann", f"--realm={name}"), bool(expected)) == (str(expected), tenant == t.acme)
    assert explain(t.plan, "--given=name=sheet-plan").split() == ["ann", "ben", "zoe"]
    assert explain(t.plan, "--anonymous", "--given=name=sheet-plan") != explain(t.plan, "--anonymous")
    assert (explain(t.plan), explain(t.plan, "--holders=app.squad")) == ("ann", "squad-web")


def test_bad_options_are_named(t):
    for options, cause in [
        ("--realm=north", "needs --user"),
        ("--user=ann --realm=north", "no realm 'north'"),
        (f"--user=ann --realm=app.sheet:{t.plan.pk}", "tenant = True"),
        ("--user=ann --realm=app.company:x", "not a key"),
        ("--given=name", "NAME=VALUE"),
        ("--holders=squad", "no model 'squad'"),
        ("--holders=app.sheet", "has members"),
    ]:
        with pytest.raises(CommandError, match=cause):
            explain(t.plan, *options.split())
