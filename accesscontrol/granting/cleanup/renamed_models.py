"""Keeps records with their table while `migrate` renames, drops and creates models.

Operations are added to the plan, as Django does for content types. So the records change in the same transaction as
the table, before a later operation can give the name to another model, and not at all if the migration is faked.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from django.contrib.contenttypes.models import ContentType
from django.core.management import CommandError
from django.db import connections, router, transaction
from django.db.migrations import RunPython
from django.db.models import QuerySet

from accesscontrol.granting import storage
from accesscontrol.granting.cleanup import derived_columns
from accesscontrol.internals.migrations import stored_columns
from accesscontrol.models import Assignment, Grant
from accesscontrol.models.grants import ActionBit
from accesscontrol.models.migrating import missing_columns, model_names
from accesscontrol.models.migrating.model_names import Name
from accesscontrol.models.records import migrated_database, primary
from accesscontrol.models.row_keys import KEYED
from accesscontrol.trail import places, recording, snapshots


class _Follow(RunPython):
    """Calls a function with the historical models and the database's alias, whatever the routers say."""

    def __init__(self, function: Callable[[Any, str], None]) -> None:
        super().__init__(RunPython.noop, RunPython.noop)
        self.function = function

    def database_forwards(self, app_label: str, schema_editor: Any, from_state: Any, to_state: Any) -> None:
        self.function(from_state.apps, schema_editor.connection.alias)

    database_backwards = database_forwards


def before_migrate(plan: Any = None, **kwargs: Any) -> None:
    for migration, backwards in plan or ():
        if migration.app_label != "accesscontrol":
            order = -1 if backwards else 1
            own = [each for each in migration.operations[::order] if not isinstance(each, _Follow)]
            operations = [new for each in own for new in _around(migration.app_label, each, backwards)]
            migration.operations = operations[::order]


def _around(app_label: str, operation: Any, backwards: bool) -> list[Any]:
    """The operation, between those that must run before and after it."""
    before: list[Any] = []
    after: list[Any] = []
    for step in list(model_names.steps_of(app_label, [operation]))[:: -1 if backwards else 1]:
        old, new = (step.new, step.old) if backwards else (step.old, step.new)
        if old and new:
            before.append(partial(_before_rename, old, new))
            after.append(partial(_rename, old, new))
        elif old and not step.state_only:
            drop = _Drop(old, backwards)
            before.append(drop.prepare)
            after.append(drop.finish)
        elif new and not step.state_only:
            after.append(partial(_after_create, new))
    return [*map(_Follow, before), operation, *map(_Follow, after)]


def _content_type(name: Name, using: str) -> ContentType | None:
    """None too if the database has no records."""
    if not router.allow_migrate_model(using, Grant) or not missing_columns.has_table(Grant, using):
        return None
    return ContentType.objects.using(using).filter(app_label=name[0], model=name[1]).first()


def _before_rename(old: Name, new: Name, apps: Any, using: str) -> None:
    if old != new and (kind := _with_rows_of_another(new, using)) is not None:
        _require_none(new, _held(kind, using, whole=False))


def _with_rows_of_another(name: Name, using: str) -> int | None:
    """The content type of a name that no table has now, if records on an earlier table's rows are left on it."""
    kind = _content_type(name, using)
    if kind is None or not any(records.exists() for records in _held(kind.pk, using, whole=False)):
        return None
    return kind.pk if model_names.history(using).is_reused(name) else None


def _require_none(name: Name, found: list[QuerySet[Any]]) -> None:
    if any(records.exists() for records in found):
        raise CommandError(
            f"{'.'.join(name)} has grants or assignments, and another model is taking its name. Its keys may mean "
            "other rows. In a RunPython before the old model is deleted, either delete these Grant and Assignment "
            "rows, or update their content_type to the other model's, and their keys if those changed."
        )


def _rename(old: Name, new: Name, apps: Any, using: str) -> None:
    """Django renames a content type too, but not if the new name has one, nor inside `SeparateDatabaseAndState`."""
    if old != new and (kind := _content_type(old, using)) is not None:
        if (taken := _content_type(new, using)) is None:
            ContentType.objects.using(using).filter(pk=kind.pk).update(model=new[1])
        else:
            derived_columns.move_records(kind.pk, taken.pk, using)
    ContentType.objects.clear_cache()
    with suppress(LookupError, AttributeError):
        # Until its own migrations have run, the historical model is missing or has a plain manager.
        apps.get_model("contenttypes", "ContentType").objects.clear_cache()


def _held(kind: int, using: str, whole: bool) -> list[QuerySet[Any]]:
    """The grants and assignments on a model's rows; with `whole`, also those that people made on the model."""
    grants = snapshots.plain(Grant, using).filter(content_type_id=kind, from_code=False)
    assignments = snapshots.plain(Assignment, using).filter(content_type_id=kind)
    return [grants if whole else grants.filter(KEYED), assignments]


def _forget(kind: int, using: str, whole: bool) -> None:
    """Restrictions stay: a later model of the name may have the same default roles."""
    token = migrated_database.set(using)
    try:
        with transaction.atomic(using=using):
            found = _held(kind, using, whole)
            with recording.remembering(places.of_dropped(kind, found, using)):
                storage.remove([(records, 0) for records in found])
            places.close_all(kind, using)
            if whole:
                ActionBit.objects.using(using).filter(content_type_id=kind).delete()
    finally:
        migrated_database.reset(token)


def _records_database(name: Name, apps: Any, using: str) -> str | None:
    """Where the records on the rows of this database's table are. None for no table, or for a mere copy."""
    model = apps.get_model(*name)
    if not model._meta.can_migrate(using) or not router.allow_migrate_model(using, model):
        return None
    home = router.db_for_write(model)
    if using == home or not router.allow_migrate_model(home, model):
        return primary()
    return None if using == primary() else using


class _Drop:
    """A table is dropped, and its rows go without a signal."""

    def __init__(self, name: Name, backwards: bool) -> None:
        self.name, self.backwards = name, backwards
        self.table = ""
        self.forget: Callable[[], None] | None = None

    def prepare(self, apps: Any, using: str) -> None:
        records = _records_database(self.name, apps, using)
        if records is None or (kind := _content_type(self._name_in(records, using), records)) is None:
            return
        # A model whose creation is undone is expected back, unless its name is another model's too.
        whole = not self.backwards or model_names.history(using).is_reused(self.name)
        if not self.backwards and self._is_replaced(apps, using):
            _require_none(self.name, _held(kind.pk, records, whole))
        self.table = apps.get_model(*self.name)._meta.db_table
        forget = partial(_forget, kind.pk, records, whole)
        # No transaction spans two databases, so the records stay until the drop can no longer be undone.
        self.forget = forget if records == using else partial(transaction.on_commit, forget, using)

    def finish(self, apps: Any, using: str) -> None:
        # A project's subclass of the operation may leave the table.
        if self.forget is not None and not stored_columns(connections[using], self.table):
            self.forget()

    def _name_in(self, records: str, using: str) -> Name:
        """Each database is migrated on its own, so the model may have another name in that of the records."""
        if records != using and self.backwards:
            with suppress(LookupError):
                if (model := model_names.current_model(self.name, using)) is not None:
                    return model_names.name_before(model, model_names.pending(records)) or self.name
        return self.name

    def _is_replaced(self, apps: Any, using: str) -> bool:
        """Whether a model that exists beside this one is going to take its name."""
        successor = next((step.old for step in model_names.pending(using) if step.new == self.name), None)
        return successor is not None and successor in map(model_names.name_of, apps.get_models())


def _after_create(name: Name, apps: Any, using: str) -> None:
    """An earlier table of this name may have gone unseen, as in `RunSQL`. The new one has no rows."""
    if (kind := _with_rows_of_another(name, using)) is not None and _records_database(name, apps, using) == using:
        _forget(kind, using, whole=False)
