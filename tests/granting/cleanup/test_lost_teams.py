"""A team that is gone leaves nothing to another that takes its key."""

from io import StringIO

import pytest
from django.apps import apps
from django.contrib.auth.models import Group
from django.contrib.contenttypes.models import ContentType
from django.core.management import call_command
from django.core.serializers.base import DeserializationError
from django.db import connection, migrations
from django.db.migrations.state import ProjectState
from django.db.models.signals import post_delete

from accesscontrol import ALWAYS, InvalidInput, access, assign, grant, revoke
from accesscontrol.granting.cleanup import derived_columns, renamed_models
from accesscontrol.inspection.checks.stored_data import check_targets
from accesscontrol.models import Assignment, AuditEvent, Grant
from tests import factories
from tests.app.engine_models import DateKeyed, DecimalKeyed, SlugKeyed
from tests.app.models import Binder, Bottle, Carton, Crate, Guild, Sheet, Squad
from tests.support import allowed

type_of = ContentType.objects.get_for_model


@pytest.fixture(scope="module")
def state():
    return ProjectState.from_apps(apps)


@pytest.fixture
def t(t):
    """The squads web and ops each hold a grant and an assignment. Ann is in web."""
    t.web.users.add(t.ann)
    for squad in (t.web, t.ops):
        grant(squad, "view", on=Sheet)
        assign(squad, "reader")
    return t


def holders():
    return sorted(int(each.team_key) for model in (Grant, Assignment) for each in model.objects.exclude(team_type=None))


def sweep(*options):
    call_command("access_sweep", *options, stdout=(out := StringIO()))
    return out.getvalue()


def warnings():
    return " ".join(each.msg for each in check_targets([connection.alias]))


def old(state, row):
    return state.apps.get_model(row._meta.label).objects.get(pk=row.pk)


def delete_raw(row):
    Squad.users.through.objects.all().delete()
    with connection.cursor() as cursor:
        cursor.execute(f"DELETE FROM {row._meta.db_table} WHERE id = %s", [row.pk])


DELETES = {
    "instance": lambda t, state: t.web.delete(),
    "queryset": lambda t, state: Squad.objects.filter(company=t.acme).delete(),
    "cascade": lambda t, state: t.acme.delete(),
    "historical": lambda t, state: old(state, t.web).delete(),
    "sql": lambda t, state: (delete_raw(t.web), sweep()),
    "drop": lambda t, state: renamed_models._delete_records(type_of(Squad).pk, connection.alias, True),
}


@pytest.mark.parametrize("how", DELETES)
def test_a_teams_records_go_with_it_and_the_trail_says_so(t, state, how):
    key = t.web.pk
    DELETES[how](t, state)
    assert holders() == ([] if how == "drop" else [t.ops.pk] * 2)
    gone = [each.before["holder"] for each in AuditEvent.objects.filter(verb="deleted", before__holder__id=key)]
    name = f"squad {key}" if how in ("historical", "sql") else "squad-web"
    assert gone == [{"type": "team", "model": "app.squad", "id": key, "name": name}] * 2


def test_a_database_cascade_takes_them_too(w, policy):
    policy(Bottle, members=ALWAYS)
    bottle = Bottle.objects.create(carton=Carton.objects.create(crate=Crate.objects.create()))
    grant(bottle, "view", on=w.a1)
    bottle.carton.crate.delete()
    assert holders() == []


def test_a_soft_delete_keeps_them(t):
    post_delete.send(Squad, instance=t.web)
    assert len(holders()) == 4


def test_nothing_is_given_to_a_team_that_is_gone_and_its_records_can_be_taken(t):
    delete_raw(t.web)
    with pytest.raises(InvalidInput, match="has been deleted"):
        grant(t.web, "change", on=Sheet)
    assert revoke(t.web, "view", on=Sheet) == 1


def test_the_check_and_a_dry_run_find_what_sql_has_left(t):
    assert (warnings(), sweep()) == ("", "Nothing to sweep.\n")
    delete_raw(t.web)
    assert "grants of deleted app.Squad teams" in warnings()
    assert "Would delete 1 assignments of deleted app.Squad teams." in sweep("--dry-run")
    assert len(holders()) == 4


def test_a_model_that_has_lost_its_members(t, policy):
    policy(Squad, members=None, subteams=None)
    assert "no longer teams" in warnings()
    sweep()
    assert holders() == []


def test_a_key_that_has_changed_its_type_is_repaired(t):
    grant(guild := Guild.objects.create(name="guild", head=t.ben), "change", on=t.plan)
    Grant.objects.filter(team_type=type_of(Guild)).update(team_key=guild.pk.hex)
    assert "old type of key" in warnings()
    assert allowed(t.ben, "change", Sheet) == set()
    assert "Repaired 1 grants" in sweep()
    assert allowed(t.ben, "change", Sheet) == {t.plan}


def test_records_follow_an_update_and_a_renamed_model(t):
    Grant.objects.filter(team_key=t.web.pk).delete()
    Assignment.objects.all().delete()
    assert allowed(t.ann, "view", Sheet) == set()
    former = ContentType.objects.create(app_label="app", model="former")
    Grant.objects.filter(team_key=t.ops.pk).update(team_key=t.web.pk, team_type=former)
    assert (allowed(t.ann, "view", Sheet), sweep()) == (set(), "Nothing to sweep.\n")
    derived_columns.move_records(former.pk, type_of(Squad).pk, connection.alias)
    assert allowed(t.ann, "view", Sheet) == {t.plan, t.memo}


def test_a_historical_team_is_a_holder(t, state):
    def give(apps, editor):
        grant(old(state, t.web), "change", on=old(state, t.plan))
        assign(old(state, t.eng), "writer", on=old(state, t.inner))

    migration = migrations.Migration("data", "app")
    migration.operations = [migrations.RunPython(give)]
    migration.apply(state, connection.schema_editor(atomic=False))
    assert allowed(t.ann, "change", Sheet) == {t.plan, t.memo}


def test_a_fixture_follows_the_teams_row_or_is_refused(t, monkeypatch, tmp_path):
    monkeypatch.setattr(Squad, "natural_key", lambda row: (row.name,), raising=False)
    monkeypatch.setattr(Squad.objects, "get_by_natural_key", lambda name: Squad.objects.get(name=name), False)
    file = tmp_path / "dump.json"
    call_command("dumpdata", "accesscontrol.assignment", output=file, natural_foreign=True, natural_primary=True)
    Assignment.objects.all().delete()
    Squad.objects.filter(pk=t.web.pk).update(name="decoy")
    with pytest.raises(DeserializationError, match="squad-web"):
        call_command("loaddata", file, verbosity=0)
    moved = Squad.objects.create(name="squad-web", company=t.acme)
    call_command("loaddata", file, verbosity=0)
    assert {each.holder for each in Assignment.objects.all()} == {moved, t.ops}


@pytest.mark.parametrize(
    ("model", "key", "message"),
    [
        (Binder, "{top}", "has members"),
        (Group, "1", "has members"),
        (Squad, "999999", "deleted"),
        (Squad, "9" * 30, "deleted"),
        (Squad, "x\0", "deleted"),
        (Squad, "0{web}", "Write the key"),
    ],
)
def test_a_saved_record_must_name_a_team_exactly(t, model, key, message):
    root = access(factories.UserFactory(is_superuser=True))
    record = Grant(team_type=type_of(model), permission="accesscontrol.escalate")
    record.team_key = key.format(top=t.top.pk, web=t.web.pk)
    with pytest.raises(InvalidInput, match=message):
        root.save(record)
    record.team_type, record.team_key = type_of(Squad), str(t.web.pk)
    root.save(record)
    assert record.holder == t.web


def test_a_key_that_is_too_long_is_refused(w, policy):
    policy(SlugKeyed, members=ALWAYS)
    with pytest.raises(InvalidInput, match="at most 255"):
        revoke(SlugKeyed.from_db(connection.alias, ["slug"], ["k" * 256]), "view", on=w.a1)


@pytest.mark.parametrize(("model", "key"), [(SlugKeyed, "k" * 50), (DateKeyed, "2020-01-02"), (DecimalKeyed, "1.50")])
def test_a_team_may_have_any_type_of_key(w, policy, model, key):
    policy(model, members=ALWAYS)
    grant(model.objects.create(pk=key), "view", on=w.a1)
    assert (access(w.alice).can("view", w.a1), sweep()) == (True, "Nothing to sweep.\n")
    model.objects.all().delete()
    assert not Grant.objects.exclude(team_type=None).exists()
