"""Data migrations, run in this process on the test app's historical models. test_migrate.py has real ones."""

import gc
import weakref
from io import StringIO

import pytest
from django.apps import apps as real_apps
from django.contrib.auth.models import Group, User
from django.contrib.contenttypes.models import ContentType
from django.core.management import CommandError, call_command
from django.db import connection, migrations, models
from django.db.migrations.loader import MigrationLoader
from django.db.migrations.state import ProjectState
from django.db.models.signals import pre_delete
from django.test import override_settings

from accesscontrol import (
    ConfigurationError,
    InvalidInput,
    access,
    assign,
    grant,
    restrict,
    revoke,
    unassign,
    unrestrict,
)
from accesscontrol.granting.cleanup import derived_columns, renamed_models
from accesscontrol.models import Assignment, AuditEvent, Grant, Restriction, Role
from accesscontrol.models.migrating import missing_columns, model_names
from accesscontrol.models.trail import AuditScope
from accesscontrol.trail import places
from tests import factories
from tests.app.models import Doc, Memo, Product, Tag
from tests.granting.support import given, kind
from tests.support import allowed


@pytest.fixture(scope="module")
def state():
    state = ProjectState.from_apps(real_apps)
    assert state.apps
    return state


@pytest.fixture
def old(state):
    """old(row) is the row as a migration would load it, and old(Model) is the historical model."""

    def convert(given):
        model = state.apps.get_model(given._meta.label)
        return model if isinstance(given, type) else model._base_manager.get(pk=given.pk)

    return convert


def migrate(state, code):
    migration = migrations.Migration("data", "app")
    migration.operations = [migrations.RunPython(lambda apps, editor: code())]
    migration.apply(state, connection.schema_editor(atomic=False))


def test_historical_rows_querysets_and_models_are_targets(w, old):
    memo = Memo.objects.create(name="memo", project=w.pB)
    alice = old(w.alice)
    grant(alice, "view", on=[old(w.a1), old(memo)])
    grant(alice, "view", on=old(Doc).objects.filter(pk=w.a2.pk))
    grant(alice, "delete", on=old(Doc))
    assert {row.pk for row in allowed(w.alice, "view", Doc)} == {w.a1.pk, w.a2.pk, memo.pk}
    assert revoke(alice, "view", on=(row for row in old(Doc).objects.all())) == 3
    assert revoke(alice, "delete", on=old(Doc)) == 1
    with pytest.raises(InvalidInput, match="unsaved"):
        grant(alice, "view", on=old(Doc)(pk=10**6))


def test_historical_groups_roles_realms_and_granting_users_are_taken(shops, old, root):
    w, team, role = shops, old(shops.alice.groups.create(name="team")), old(Role.objects.create(slug="buyer"))
    grant(role, "view", on=old(Product), by=old(root))
    assign(team, role, on=old(w.north))
    assert w.north_product in allowed(w.alice, "view", Product)
    restrict(role, "view", on=old(Product), where={"name": "other"})
    assert w.north_product not in allowed(w.alice, "view", Product)
    assert unrestrict(role, "view", on=old(Product)) == unassign(team, role, on=old(w.north)) == 1


def test_a_default_role_is_made_when_a_migration_names_it(w, state, policy):
    policy(Doc, default_roles={"proofreader": ["view"], "unused": ["view"]})
    others = set(Grant.objects.all())
    migrate(state, lambda: assign(w.alice, "proofreader", on=w.pA))
    assert allowed(w.alice, "view", Doc) == {w.a1, w.a2}
    assert set(Grant.objects.all()) > others
    with pytest.raises(InvalidInput, match="migrate"):
        assign(w.alice, "unused")


def test_historical_records_are_created(w, old):
    on = {"content_type_id": kind(Doc).pk}
    old(Grant).objects.create(user_id=w.alice.pk, key_int=w.a1.pk, mask=4, **on)
    old(Grant)(user_id=w.alice.pk, key_int=w.a1.pk, mask=2, **on).save()
    old(Grant).objects.bulk_create(old(Grant)(user_id=w.bob.pk, key_int=row.pk, mask=4, **on) for row in (w.a2, w.b1))
    viewer = Role.objects.get(slug="viewer").pk
    old(w.carol).access_assignments.create(role_id=viewer)
    for pages in (1, 2):
        old(Restriction).objects.create(role_id=viewer, mask=4, condition=[{"project__in": [w.pB.pk] * pages}], **on)
    assert [allowed(user, "view", Doc) for user in (w.alice, w.bob, w.carol)] == [{w.a1}, {w.a2, w.b1}, {w.b1}]
    assert given().get(user=w.alice).actions == ["change", "view"]
    assert not any(keys for _, keys in derived_columns.misderived(connection.alias))


def by_save(records, **values):
    for record in records:
        vars(record).update(values)
        record.save()
        record.save()


def by_partial_save(records, **values):
    for record in records:
        vars(record).update(values)
        record.save(update_fields=values)


def by_bulk_update(records, **values):
    for record in records:
        vars(record).update(values)
    records.model.objects.bulk_update(records, list(values))


@pytest.mark.parametrize("move", [by_save, by_partial_save, by_bulk_update, lambda rows, **to: rows.update(**to)])
def test_historical_records_are_moved_and_merged(shops, old, move):
    w = shops
    grant(w.alice, "view", on=[w.a1, w.a2])
    grant(w.bob, "change", on=w.a1, note="kept")
    move(old(Grant).objects.filter(user=w.alice.pk), user_id=w.bob.pk)
    assert [allowed(user, "view", Doc) for user in (w.alice, w.bob)] == [set(), {w.a1, w.a2}]
    assert given().values_list("mask", "note").get(key_int=w.a1.pk) == (6, "kept")
    assign(w.alice, "viewer", on=w.north)
    move(old(Assignment).objects.all(), key_int=w.south.pk)
    assert Assignment.objects.get().realm == w.south
    assert not any(keys for _, keys in derived_columns.misderived(connection.alias))


def test_two_historical_records_may_trade_places(w, old):
    grant(w.alice, "view", on=w.a1)
    grant(w.bob, "change", on=w.a1)
    swapped = models.Case(models.When(user=w.alice.pk, then=w.bob.pk), default=w.alice.pk)
    old(Grant).objects.filter(from_code=False).update(user=swapped)
    assert set(given().values_list("user", "mask")) == {(w.alice.pk, 2), (w.bob.pk, 4)}


def test_rows_deleted_through_historical_models_leave_nothing_to_their_keys(w, old):
    team = factories.GroupFactory()
    grant(w.alice, "view", on=w.a1)
    assign(w.alice, "viewer", on=w.pA)
    grant(w.bob, "view", on=w.b1)
    grant(team, "view", on=w.b1)
    grant(w.carol, "view", on=w.b1)
    for row in (w.pA, w.bob, team):
        old(row).delete()
    assert (given().get().user, Assignment.objects.count()) == (w.carol, 0)


def test_so_do_users_and_groups_that_are_targets(w, policy):
    for model, row in [(User, w.bob), (Group, factories.GroupFactory())]:
        policy(model)
        grant(w.alice, "view", on=row)
    apps = ProjectState.from_apps(real_apps).apps
    apps.get_model("auth.User").objects.filter(pk=w.bob.pk).delete()
    apps.get_model("auth.Group").objects.all().delete()
    assert not given().exists()


def test_the_sweep_repairs_records_that_were_edited_in_sql(w):
    grant(w.alice, "view", on=w.a1)
    with connection.cursor() as cursor:
        cursor.execute("UPDATE accesscontrol_grant SET user_id = %s WHERE user_id = %s", [w.bob.pk, w.alice.pk])
    for options, said, holder in [(["--dry-run"], "Would repair 1 grants", w.alice), ([], "Repaired 1 grants", w.bob)]:
        call_command("access_sweep", *options, stdout=(out := StringIO()))
        assert out.getvalue() == f"{said} edited in SQL.\n"
        assert [user for user in (w.alice, w.bob) if allowed(user, "view", Doc)] == [holder]


def follow(state, operation):
    """Run what `migrate` adds around the operation."""
    migration = migrations.Migration("schema", "app")
    migration.operations = [operation]
    renamed_models.before_migrate([(migration, False)])
    migration.operations.remove(operation)
    migration.apply(state, connection.schema_editor(atomic=False))


def test_records_follow_a_renamed_model_that_has_two_content_types(w, state):
    earlier = ContentType.objects.create(app_label="app", model="pamphlet")
    Grant.objects.create(user=w.alice, content_type=earlier, key_int=w.a1.pk, mask=4)
    grant(w.alice, "change", on=w.a1)
    follow(state, migrations.RenameModel("Pamphlet", "Doc"))
    assert given().get().actions == ["change", "view"]
    assert {event.target_model for event in AuditEvent.objects.all()} == {Doc}


def test_a_dropped_table_takes_its_grants_and_leaves_their_events_in_place(shops, state, monkeypatch):
    w = shops
    grant(w.bob, "view", on=w.north_product)
    grant(w.bob, "view", on=Product)
    restrict("viewer", "view", on=Product, where={"name": "kept"})
    assign(w.alice, "permission-viewer", on=w.north)
    follow(state, migrations.DeleteModel("Product"))
    assert given().count() == 2
    monkeypatch.setattr(renamed_models, "stored_columns", lambda connection, table: frozenset())
    follow(state, migrations.DeleteModel("Product"))
    assert (given().count(), Restriction.objects.count()) == (0, 1)
    events = [event for event in allowed(w.alice, "view", AuditEvent) if event.kind == "grant"]
    assert {(event.verb, event.target_deleted) for event in events} == {("created", True), ("deleted", True)}


def test_records_on_a_table_that_went_unseen_reach_no_later_model(w, state, monkeypatch):
    grant(w.alice, "view", on=Tag.objects.create(name="gone"))
    grant(w.alice, "change", on=Tag)
    follow(state, migrations.CreateModel("Tag", []))
    assert given().count() == 2
    monkeypatch.setattr(model_names.History, "is_reused", lambda self, name: True)
    with pytest.raises(CommandError, match="another model is taking its name"):
        follow(state, migrations.RenameModel("NewTag", "Tag"))
    follow(state, migrations.CreateModel("Tag", []))
    assert given().get().actions == ["change"]


def test_historical_rows_are_values_in_a_condition(w, old):
    grant(w.alice, "view", on=old(Doc), where=[{"project__in": [old(w.pA), old(w.pB)]}])
    restrict("viewer", "view", on=old(Doc), where={"project": old(w.pA)})
    assert Restriction.objects.get().condition == [{"project": w.pA.pk}]
    assert revoke(w.alice, "view", on=Doc, where={"project__in": [w.pA, w.pB]}) == 1


def test_no_historical_class_stays_alive(w):
    def use():
        apps = ProjectState.from_apps(real_apps).apps
        row = apps.get_model("app.Tag").objects.create(name="tag")
        grant(apps.get_model("auth.User").objects.get(pk=w.alice.pk), "view", on=row)
        apps.get_model("accesscontrol.Grant").objects.get(from_code=False).save()
        row.delete()
        return [weakref.ref(model) for model in apps.get_models(include_auto_created=True)]

    classes, listeners = use(), len(pre_delete.receivers)
    # Django's own caches, which are bounded.
    real_apps.clear_cache()
    for cached in (models.Field.get_class_lookups, real_apps.get_swappable_settings_name):
        cached.cache_clear()
    gc.collect()
    assert [each() for each in classes if each()] == []
    pre_delete.has_listeners(type("Unseen", (), {}))
    assert len(pre_delete.receivers) < listeners


class TestBeforeOurLaterMigrations:
    @pytest.fixture(autouse=True)
    def only_0001(self, shops, state):
        if not connection.features.can_rollback_ddl:
            pytest.skip("The schema could not be put back.")
        # PostgreSQL alters no table that has deferred checks pending.
        connection.check_constraints()
        with connection.cursor() as cursor:
            cursor.execute("ALTER TABLE accesscontrol_auditscope RENAME TO hidden")
            for table, column in [("grant", "note"), ("assignment", "note"), ("role", "description")]:
                cursor.execute(f"ALTER TABLE accesscontrol_{table} DROP COLUMN {column}")
            for column in ("place", "target_deleted"):
                cursor.execute(f"ALTER TABLE accesscontrol_auditevent RENAME COLUMN {column} TO no_{column}")
        missing_columns._SchemaCache.complete.clear()

    def test_the_real_models_work(self, shops, state, root):
        w = shops

        def code():
            role = Role.objects.create(slug="buyer")
            Role.objects.filter(pk=role.pk).update(name="Buyer", description="")
            role.save(update_fields=["description"])
            grant(role, "view", on=Product, by=root)
            assign(w.alice, role, on=w.north)
            assign(w.alice, "permission-viewer", on=w.north)
            for action in ("view", "change"):
                grant(w.bob, action, on=[w.a1, w.a2])
            record = Grant.objects.create(user=w.carol, content_type=kind(Doc), mask=2)
            Grant.objects.bulk_create([Grant(user=w.carol, content_type=kind(Tag), mask=4)])
            record.mask = 4
            record.save()
            assert (record.note, given().filter(note="").count()) == ("", 5)
            assert revoke(w.bob, "view", on=w.a2) == 1
            assert allowed(w.bob, "view", Doc) == {w.a1}
            assert access(w.alice).can("view", w.north_product)
            seen = allowed(w.alice, "view", AuditEvent)
            assert {event.kind for event in seen} == {"realm", "membership", "assignment"}
            for row in (w.a1, w.carol, role, ContentType.objects.create(app_label="old", model="thing")):
                row.delete()
            assert given().get().key == w.a2.pk

        migrate(state, code)
        places.after_migrate(connection.alias)

    def test_a_value_is_never_dropped_in_silence(self, shops):
        with pytest.raises(ConfigurationError, match=r"Grant\.note.*latest migration"):
            grant(shops.bob, "view", on=Doc, note="lost")


def test_events_wait_for_their_place_until_the_parent_has_its_column(w, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(missing_columns, "has_column", lambda field, using: field is not Doc._meta.get_field("project"))
        grant(w.alice, "view", on=w.a1)
        assert (places.place_old_events(connection.alias), AuditScope.objects.count()) == (0, 0)
    assert places.place_old_events(connection.alias) == 1


def test_every_column_added_since_0001_can_be_left_out():
    with override_settings(MIGRATION_MODULES={}):
        first = MigrationLoader(None).project_state(("accesscontrol", "0001_initial"))
    for (app, name), model in first.models.items():
        for field in real_apps.get_model(app, name)._meta.concrete_fields if app == "accesscontrol" else ():
            if field.name not in model.fields:
                assert field.null or (field.has_default() and field.has_db_default()), field
                assert isinstance(field.model._base_manager.all(), missing_columns.TolerantQuerySet), field
