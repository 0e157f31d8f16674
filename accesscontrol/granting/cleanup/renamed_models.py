"""Keeps grants, assignments and restrictions with their table while `migrate` renames, drops and creates models.

Operations are added to the plan, as Django does for content types. So the records change in the same transaction as
the table, before a later operation can give the name to another model, and not at all if the migration is faked.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from django.apps.registry import Apps
from django.contrib.contenttypes.models import ContentType
from django.core.management import CommandError
from django.db import connections, router, transaction
from django.db.backends.base.schema import BaseDatabaseSchemaEditor
from django.db.migrations import RunPython
from django.db.migrations.operations.base import Operation
from django.db.migrations.state import ProjectState
from django.db.models import Model, Q, QuerySet

from accesscontrol.granting import storage
from accesscontrol.granting.cleanup import deleted_tenants, derived_columns
from accesscontrol.internals.migrations import stored_columns
from accesscontrol.models import Assignment, Grant
from accesscontrol.models.grants import ActionBit
from accesscontrol.models.migrating import missing_columns, model_names
from accesscontrol.models.migrating.model_names import Name
from accesscontrol.models.records import migrated_database, primary_database
from accesscontrol.models.row_keys import KEYED
from accesscontrol.trail import places, recording, stored_rows


class _CallFunction(RunPython):
    """An operation that calls a function with the historical models and the database alias, whatever routers say."""

    def __init__(self, function: Callable[[Apps, str], None]) -> None:
        super().__init__(RunPython.noop, RunPython.noop)
        self.function = function

    def database_forwards(
        self, app_label: str, schema_editor: BaseDatabaseSchemaEditor, from_state: ProjectState, to_state: ProjectState
    ) -> None:
        missing_columns.forget()
        self.function(from_state.apps, schema_editor.connection.alias)

    database_backwards = database_forwards


def before_migrate(plan: Any = None, **kwargs: Any) -> None:
    """The `pre_migrate` receiver: add this module's operations to other apps' migrations in the plan."""
    for migration, backwards in plan or ():
        if migration.app_label != "accesscontrol":
            order = -1 if backwards else 1
            own = [each for each in migration.operations[::order] if not isinstance(each, _CallFunction)]
            operations = [new for each in own for new in _around(migration.app_label, each, backwards)]
            migration.operations = operations[::order]


def _around(app_label: str, operation: Operation, backwards: bool) -> list[Operation]:
    """Return the operation, between those that must run before and after it."""
    before: list[Callable[[Apps, str], None]] = []
    after: list[Callable[[Apps, str], None]] = []
    for step in list(model_names.steps_of(app_label, [operation]))[:: -1 if backwards else 1]:
        old, new = (step.new, step.old) if backwards else (step.old, step.new)
        if old and new:
            before.append(partial(_before_rename, old, new))
            after.append(partial(_rename, old, new))
        elif old and not step.state_only:
            drop = _TableDrop(old, backwards)
            before.append(drop.prepare)
            after.append(drop.finish)
        elif new and not step.state_only:
            after.append(partial(_after_create, new))
    return [*map(_CallFunction, before), operation, *map(_CallFunction, after)]


def _content_type(name: Name, using: str) -> ContentType | None:
    """Return the model's content type, or None if it has none or the database has no table of grants."""
    if not router.allow_migrate_model(using, Grant) or not missing_columns.has_table(Grant, using):
        return None
    app_label, model_name = name
    return ContentType.objects.using(using).filter(app_label=app_label, model=model_name).first()


def _before_rename(old: Name, new: Name, apps: Apps, using: str) -> None:
    if old != new and (type_id := _type_with_stale_records(new, using)) is not None:
        _require_no_records(new, _records_on(type_id, using, include_model_wide=False))


def _type_with_stale_records(name: Name, using: str) -> int | None:
    """Return the content type id of a reused model name, if records on an earlier table's rows are left on it."""
    content_type = _content_type(name, using)
    if content_type is None or not any(
        records.exists() for records in _records_on(content_type.pk, using, include_model_wide=False)
    ):
        return None
    return content_type.pk if model_names.history(using).is_reused(name) else None


def _require_no_records(name: Name, found: list[QuerySet[Model]]) -> None:
    if any(records.exists() for records in found):
        raise CommandError(
            f"{'.'.join(name)} has grants or assignments, and another model is taking its name. Its keys may mean "
            "other rows. In a RunPython before the old model is deleted, either delete these Grant and Assignment "
            "rows, or update their content_type or team_type to the other model's, and their keys if those changed."
        )


def _rename(old: Name, new: Name, apps: Apps, using: str) -> None:
    """Move the records to the model's new name.

    Django renames a content type too, but not if the new name has one, nor inside `SeparateDatabaseAndState`.
    """
    if old != new and (content_type := _content_type(old, using)) is not None:
        if (taken := _content_type(new, using)) is None:
            ContentType.objects.using(using).filter(pk=content_type.pk).update(model=new[1])
        else:
            derived_columns.move_records(content_type.pk, taken.pk, using)
    ContentType.objects.clear_cache()
    with suppress(LookupError, AttributeError):
        # Until its own migrations have run, the historical model is missing or has a plain manager.
        apps.get_model("contenttypes", "ContentType").objects.clear_cache()


def _records_on(type_id: int, using: str, include_model_wide: bool) -> list[QuerySet[Model]]:
    """Return the grants and assignments on a model's rows, and those that its rows hold as teams.

    With `include_model_wide`, also those on the model itself. The grants of default roles are left out.
    """
    grants = stored_rows.untracked(Grant, using).filter(content_type_id=type_id, from_code=False)
    assignments = stored_rows.untracked(Assignment, using).filter(content_type_id=type_id)
    held = [stored_rows.untracked(model, using).filter(team_type_id=type_id) for model in (Grant, Assignment)]
    return [grants if include_model_wide else grants.filter(KEYED), assignments, *held]


def _delete_records(type_id: int, using: str, include_model_wide: bool) -> None:
    """Delete the grants and assignments on a dropped table, and mark its audit events as about deleted rows.

    Restrictions stay: a later model of the same name may have the same default roles.
    """
    token = migrated_database.set(using)
    try:
        with transaction.atomic(using=using):
            found = _records_on(type_id, using, include_model_wide)
            with recording.remembering(recording.BeforeDelete(places.of_dropped(type_id, found, using))):
                storage.remove([(records, 0) for records in found])
                for rows in deleted_tenants.belonging(Q(tenant_type=type_id)):
                    deleted_tenants.delete(rows)
            places.mark_all_deleted(type_id, using)
            if include_model_wide:
                ActionBit.objects.using(using).filter(content_type_id=type_id).delete()
    finally:
        migrated_database.reset(token)


def _records_database(name: Name, apps: Apps, using: str) -> str | None:
    """Return the database that stores the records on this table's rows; None for no table, or for a mere copy."""
    model = apps.get_model(*name)
    if not model._meta.can_migrate(using) or not router.allow_migrate_model(using, model):
        return None
    home = router.db_for_write(model)
    if using == home or not router.allow_migrate_model(home, model):
        return primary_database()
    return None if using == primary_database() else using


class _TableDrop:
    """Deletes the records on a table that a migration drops, since its rows go without a signal."""

    def __init__(self, name: Name, backwards: bool) -> None:
        self.name, self.backwards = name, backwards
        self.table = ""
        self.clean_up: Callable[[], None] | None = None

    def prepare(self, apps: Apps, using: str) -> None:
        records_db = _records_database(self.name, apps, using)
        if records_db is None or (content_type := _content_type(self._name_in(records_db, using), records_db)) is None:
            return
        # A model whose creation is undone is expected back, unless its name is another model's too.
        include_model_wide = not self.backwards or model_names.history(using).is_reused(self.name)
        if not self.backwards and self._is_replaced(apps, using):
            _require_no_records(self.name, _records_on(content_type.pk, records_db, include_model_wide))
        self.table = apps.get_model(*self.name)._meta.db_table
        clean_up = partial(_delete_records, content_type.pk, records_db, include_model_wide)
        # No transaction spans two databases, so the records stay until the drop can no longer be undone.
        self.clean_up = clean_up if records_db == using else partial(transaction.on_commit, clean_up, using)

    def finish(self, apps: Apps, using: str) -> None:
        # A project's subclass of the operation may leave the table.
        if self.clean_up is not None and not stored_columns(connections[using], self.table):
            self.clean_up()

    def _name_in(self, records_db: str, using: str) -> Name:
        """Return the model's name in the records' database. It may differ, as each database is migrated on its own."""
        if records_db != using and self.backwards:
            with suppress(LookupError):
                if (model := model_names.current_model(self.name, using)) is not None:
                    return model_names.name_before(model, model_names.pending(records_db)) or self.name
        return self.name

    def _is_replaced(self, apps: Apps, using: str) -> bool:
        """Whether a model that exists beside this one is going to take its name."""
        successor = next((step.old for step in model_names.pending(using) if step.new == self.name), None)
        return successor is not None and successor in map(model_names.name_of, apps.get_models())


def _after_create(name: Name, apps: Apps, using: str) -> None:
    """Delete records left by an earlier table of this name, which may have been dropped unnoticed, as in `RunSQL`."""
    if (type_id := _type_with_stale_records(name, using)) is not None and _records_database(name, apps, using) == using:
        _delete_records(type_id, using, include_model_wide=False)
